"""Larger problems with constraints, from many fields. Each function gives the keywords of `minimize`."""

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

from sparsetr import problems


def _quadratic(H, c, x0, bounds, constraints):
    H = sparse.csr_array(H)
    calls = {"fun": lambda x: x @ (H @ x / 2 + c), "jac": lambda x: H @ x + c, "hess": lambda x: H}
    return calls | {"x0": x0, "bounds": bounds, "constraints": constraints}


def _gallery(problem, constraints=None):
    own = {name: getattr(problem, name) for name in ("fun", "jac", "x0", "bounds", "metric", "hess_approx")}
    second = {"hess": problem.hess} if problem.hess else {"hessp": problem.hessp}
    return own | second | {"constraints": constraints or problem.constraints}


def _without_hessians(keywords):
    def plain(each):
        return NonlinearConstraint(each.fun, each.lb, each.ub, each.jac) if hasattr(each, "fun") else each

    given = keywords["constraints"]
    return keywords | {"hess": None, "constraints": [*map(plain, given if isinstance(given, list) else [given])]}


def _differences(n):
    return sparse.csr_array(sparse.diags_array([-np.ones(n - 1), np.ones(n - 1)], offsets=[0, 1], shape=(n - 1, n)))


def _laplacian(m):
    line = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(m, m))
    return sparse.csr_array(sparse.kronsum(line, line))


def with_volume(problem, share=0.9):
    """A row that holds the mean of x to this share of the way from its least value to that of the free solution."""
    free, least = problem.solve(tol=1e-3).x.mean(), problem.bounds.lb.mean()
    return LinearConstraint(np.full(problem.x0.size, 1 / problem.x0.size), ub=least + share * (free - least))


def volume(size=200):
    problem = problems.get("obstacle", grid=size)
    return _gallery(problem, with_volume(problem))


def volume_by_products(size=100):
    keywords = volume(size)
    H = keywords.pop("hess")(keywords["x0"])
    return keywords | {"hessp": lambda x, v: H @ v}


def volume_by_gradients(size=100):
    return volume(size) | {"hess": None}


def bearing(size=200):
    problem = problems.get("bearing", grid=size)
    return _gallery(problem, with_volume(problem, 0.5))


def topology(size=20):
    return _gallery(problems.get("topology", grid=size))


def phases(size=100):
    return _gallery(problems.get("conserved_phases", grid=size))


def state_limit(size=32):
    return _gallery(problems.get("limited_control", grid=size))


def portfolio(size=2000):
    """Long only, with a budget, a least return and limits on ten sectors."""
    rng = np.random.default_rng(0)
    F, own, gains = rng.normal(size=(size, 10)) / 10, rng.uniform(0.01, 0.1, size), rng.normal(0.05, 0.03, size)
    sectors = np.arange(size) % 10 == np.arange(10)[:, None]
    rows = [LinearConstraint(np.ones(size), 1, 1), LinearConstraint(gains, 0.1), LinearConstraint(sectors, ub=0.12)]

    def product(x, v):
        return F @ (v @ F) + own * v

    calls = {"fun": lambda x: x @ product(x, x) / 2, "jac": lambda x: product(x, x), "hessp": product}
    return calls | {"x0": np.zeros(size), "bounds": Bounds(0, 1), "constraints": rows}


def isotonic(size=5000):
    data = np.sqrt(np.linspace(0, 1, size)) + np.random.default_rng(1).normal(0, 0.1, size)
    return _quadratic(
        sparse.eye_array(size), -data, np.zeros(size), Bounds(0, 1), LinearConstraint(_differences(size), 0)
    )


def convex_fit(size=500):
    t = np.linspace(-1, 1, size)
    rows = LinearConstraint(_differences(size - 1) @ _differences(size), 0)
    data = np.abs(t) ** 1.5 + np.random.default_rng(2).normal(0, 0.05, size)
    return _quadratic(sparse.eye_array(size), -data, np.zeros(size), None, rows)


def slopes(size=60):
    """A membrane whose slopes are limited, as a heap of sand."""
    along, same = _differences(size + 2)[:, 1:-1], sparse.eye_array(size)
    rows = sparse.vstack([sparse.kron(along, same), sparse.kron(same, along)]) * (size + 1)
    load = np.full(size**2, -10 / (size + 1) ** 2)
    return _quadratic(_laplacian(size), load, np.zeros(size**2), None, LinearConstraint(rows, -1, 1))


def _margins(size):
    rng, ones, same = np.random.default_rng(3), np.ones((1, size)), sparse.eye_array(size)
    masses, (a, b) = rng.dirichlet(np.full(size, 5.0), 2).ravel(), rng.random((2, size, 2))
    rows = sparse.vstack([sparse.kron(same, ones), sparse.kron(ones, same)])
    return LinearConstraint(rows, masses, masses), ((a[:, None] - b) ** 2).sum(axis=2).ravel()


def transport(size=100):
    rows, cost = _margins(size)
    return _quadratic(10 * sparse.eye_array(size**2), cost, np.zeros(size**2), Bounds(0), rows)


def entropic_transport(size=60):
    rows, cost = _margins(size)
    return {
        "fun": lambda x: x @ (cost + 0.05 * np.log(x)),
        "jac": lambda x: cost + 0.05 * (np.log(x) + 1),
        "hess": lambda x: sparse.diags_array(0.05 / x),
    } | {"x0": np.full(size**2, size**-2.0), "bounds": Bounds(0), "constraints": rows}


def linear_program(size=1000):
    rng = np.random.default_rng(4)
    A = sparse.random_array((size // 2, size), density=5 / size, rng=rng)
    rows = LinearConstraint(A, ub=A @ rng.random(size))
    return _quadratic(sparse.csr_array((size, size)), -rng.random(size), np.zeros(size), Bounds(0, 2), rows)


def full_system(size=40, ceiling=np.inf):
    """Poisson control, with the state among the unknowns and its equation as rows."""
    n, t = size**2, np.sin(np.pi * np.arange(1, size + 1) / (size + 1))
    rows = LinearConstraint(sparse.hstack([_laplacian(size) * (size + 1) ** 2, -sparse.eye_array(n)]), 0, 0)
    H, c = sparse.diags_array(np.repeat([1.0, 1e-4], n) / n), np.r_[-np.outer(t, t).ravel(), np.zeros(n)] / n
    return _quadratic(H, c, np.zeros(2 * n), Bounds(np.repeat([-np.inf, 0], n), np.repeat([ceiling, 15], n)), rows)


def full_system_limited(size=40):
    return full_system(size, 0.5)


def chain(size=200):
    """A hanging chain of rigid links, of length 2, between points that are 1 apart."""
    along, t = _differences(size + 1)[:, 1:-1], np.arange(1, size) / size
    end, gram = np.eye(size)[-1], sparse.eye_array(2)

    def links(x):
        return along @ x[: size - 1] + end, along @ x[size - 1 :]

    rows = NonlinearConstraint(
        lambda x: np.hypot(*links(x)) ** 2,
        4 / size**2,
        4 / size**2,
        lambda x: sparse.hstack([sparse.diags_array(2 * part) @ along for part in links(x)]),
        lambda x, v: sparse.kron(gram, along.T @ sparse.diags_array(2 * v) @ along),
    )
    weight, n = np.repeat([0, 1 / size], size - 1), 2 * size - 2
    return _quadratic(sparse.csr_array((n, n)), weight, np.r_[t, -2 * t * (1 - t)], None, rows)


def chain_by_gradients(size=50):
    return _without_hessians(chain(size))


def ground_state(size=60):
    """The lowest mode of a membrane in a well, on the unit sphere."""
    n, t = size**2, np.linspace(-1, 1, size) ** 2
    H = _laplacian(size) * size**2 + sparse.diags_array(200 * np.add.outer(t, t).ravel())
    sphere = NonlinearConstraint(lambda x: x @ x, 1, 1, lambda x: 2 * x, lambda x, v: 2 * v[0] * sparse.eye_array(n))
    return _quadratic(H, np.zeros(n), np.ones(n), None, sphere)


def pendulum(size=200):
    """A swing up with the least effort. The unknowns are the angles, the speeds and the torques."""
    step, rate, zero = 8 / size, _differences(size + 1), sparse.csr_array((size, size + 1))
    mean, n = abs(rate) * step / 2, size + 1
    linear = sparse.block_array([[rate, -mean, zero], [zero, rate, -mean]], format="csr")
    pull, blank = sparse.vstack([zero, mean]), sparse.csr_array((2 * size, 2 * n))
    rows = NonlinearConstraint(
        lambda x: linear @ x + pull @ np.sin(x[:n]),
        0,
        0,
        lambda x: linear + sparse.hstack([pull @ sparse.diags_array(np.cos(x[:n])), blank]),
        lambda x, v: sparse.diags_array(np.r_[-(v @ pull) * np.sin(x[:n]), np.zeros(2 * n)]),
    )
    upper = np.repeat([np.inf, np.inf, 0.8], n)
    lower, ends = -upper, [0, n - 1, n, 2 * n - 1]
    lower[ends] = upper[ends] = 0, np.pi, 0, 0
    H, x0 = sparse.diags_array(np.repeat([0, 0, step], n)), np.r_[np.linspace(0, np.pi, n), np.zeros(2 * n)]
    return _quadratic(H, np.zeros(3 * n), x0, Bounds(lower, upper), rows)


def pendulum_by_gradients(size=50):
    return _without_hessians(pendulum(size))


PROGRAMS = [
    *(volume, volume_by_products, volume_by_gradients, bearing, topology, phases, state_limit, portfolio, isotonic),
    *(convex_fit, slopes, transport, entropic_transport, linear_program, full_system, full_system_limited),
    *(chain, chain_by_gradients, ground_state, pendulum, pendulum_by_gradients),
]
