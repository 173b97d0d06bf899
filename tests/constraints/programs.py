"""Small programs whose answers are known, and ways to hand them over."""

import zlib

import numpy as np
from scipy import sparse
from scipy.optimize import LinearConstraint, NonlinearConstraint
from scipy.sparse.linalg import aslinearoperator

# Problem 71 of Hock and Schittkowski, with its published solution. The multipliers have trust-constr's signs.
X71, F71, V71 = [1.0, 4.74299963, 3.82114998, 1.37940829], 17.0140173, [-0.55229366, 0.16146857]
FORMS = {"dense": np.asarray, "sparse": sparse.csr_array, "operator": aslinearoperator}


def hs71(route="hess", form="dense", scales=(1.0, 1.0)):
    """The keywords of `minimize`. The `route` says which derivatives are given."""
    scales = np.array(scales)

    def jac(x):
        return np.array([x[3] * (x[0] + x[:3].sum()), x[0] * x[3], x[0] * x[3] + 1, x[0] * x[:3].sum()])

    def hess(x):
        a, d, s = x[0], x[3], x[0] + x[:3].sum()
        return np.array([[2 * d, d, d, s], [d, 0, 0, a], [d, 0, 0, a], [s, a, a, 0]])

    def curvature(x, v):
        return v[0] * scales[0] * x.prod() / np.outer(x, x) * (1 - np.eye(4)) + 2 * v[1] * scales[1] * np.eye(4)

    given = {} if route == "values" else {"jac": lambda x: FORMS[form](scales[:, None] * [x.prod() / x, 2 * x])}
    given |= {"hess": curvature} if route in ("hess", "hessp") else {}
    rows = NonlinearConstraint(lambda x: scales * [x.prod(), x @ x], scales * [25, 40], scales * [np.inf, 40], **given)
    own = {"hess": {"hess": hess}, "hessp": {"hessp": lambda x, v: hess(x) @ v}}.get(route, {})
    own |= {} if route == "values" else {"jac": jac}
    start = {"x0": [1.0, 5, 5, 1], "bounds": (1, 5), "constraints": rows}
    return {"fun": lambda x: x[0] * x[3] * x[:3].sum() + x[2], **own, **start}


def nearest(target, route="hess"):
    """The keywords for the point that is nearest to `target`."""
    second = {"hess": {"hess": lambda x: sparse.eye_array(x.size, format="csr")}, "hessp": {"hessp": lambda x, v: v}}
    calls = {"fun": lambda x: np.sum((x - target) ** 2) / 2, "jac": lambda x: x - target}
    return calls | {"x0": np.zeros(len(target)), **second.get(route, {})}


def on_simplex(target):
    """The nearest point whose entries are at least 0 and add up to 1, by sorting."""
    levels = (np.cumsum(np.sort(target)[::-1]) - 1) / np.arange(1, target.size + 1)
    return np.maximum(target - levels.max(), 0)


def rising(n):
    return LinearConstraint(sparse.eye_array(n - 1, n, k=1) - sparse.eye_array(n - 1, n), 0)


def chain(links):
    """Rigid links of length 2 in all, hung between points 1 apart. f is the mean height of the joints."""
    along = (sparse.eye_array(links, links - 1) - sparse.eye_array(links, links - 1, k=-1)).tocsr()
    t, end = np.arange(1, links) / links, np.eye(links)[-1]

    def sides(x):
        return along @ x[: links - 1] + end, along @ x[links - 1 :]

    rows = NonlinearConstraint(
        lambda x: np.hypot(*sides(x)) ** 2,
        4 / links**2,
        4 / links**2,
        lambda x: sparse.hstack([sparse.diags_array(2 * side) @ along for side in sides(x)]),
        lambda x, v: sparse.kron(sparse.eye_array(2), along.T @ sparse.diags_array(2 * v) @ along),
    )
    weight, flat = np.repeat([0, 1 / links], links - 1), sparse.csr_array((2 * links - 2,) * 2)
    calls = {"fun": lambda x: weight @ x, "jac": lambda x: weight, "hess": lambda x: flat}
    return calls | {"x0": np.r_[t, -2 * t * (1 - t)], "constraints": rows}


def noisy(function, size):
    """With an error that depends on x alone."""

    def called(x):
        value = np.asarray(function(x))
        return value + size * (1 + abs(value)) * np.random.default_rng(zlib.crc32(x)).uniform(-1, 1, value.shape)

    return called
