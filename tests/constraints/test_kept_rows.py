"""With `keep_feasible`, f may exist only inside the linear rows."""

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import LinearConstraint, NonlinearConstraint, OptimizeWarning

import sparsetr
from sparsetr import Status

ROUTES = ["hess", "hessp", "gradient", "values"]


def entropy_of_gaps(weights, route):
    """Cut [0, 1] into gaps d that minimise sum(d log(d / weights)), which are weights / sum(weights)."""
    n = weights.size - 1
    D, end = sparse.csr_array(sparse.eye_array(n + 1, n) - sparse.eye_array(n + 1, n, k=-1)), np.eye(n + 1)[-1]

    def gaps(x):
        assert np.all(D @ x + end > 0), "f was called outside the rows"
        return D @ x + end

    def hess(x):
        return D.T @ sparse.diags_array(1 / gaps(x)) @ D

    given = {"fun": lambda x: gaps(x) @ np.log(gaps(x) / weights)}
    given |= {} if route == "values" else {"jac": lambda x: np.log(gaps(x) / weights) @ D}
    given |= {"hess": {"hess": hess}, "hessp": {"hessp": lambda x, v: hess(x) @ v}}.get(route, {})
    return given | {"constraints": LinearConstraint(D, -end, keep_feasible=True)}


@pytest.mark.parametrize("start", ["inside", "on the rows", "outside"])
@pytest.mark.parametrize("route", ROUTES)
def test_f_is_never_called_outside(route, start):
    weights = np.array([1.0, 1e-3, 5.0, 0.1, 2.0])
    x0 = {"inside": [0.1, 0.6, 0.7, 0.75], "on the rows": np.zeros(4), "outside": [3.0, -1.0, 0.5, 0.2]}[start]
    result = sparsetr.minimize(x0=x0, **entropy_of_gaps(weights, route))
    assert result.success and result.x == pytest.approx(np.cumsum(weights)[:-1] / weights.sum(), abs=1e-5)


def test_many_kept_rows():
    weights = np.exp(3 * np.sin(np.arange(1500.0)))
    result = sparsetr.minimize(x0=np.zeros(1499), **entropy_of_gaps(weights, "hess"))
    assert result.success and result.fun == pytest.approx(-np.log(weights.sum()), abs=1e-8) and result.nit <= 40


@pytest.mark.parametrize("route", ["gradient", "values"])
def test_an_answer_on_a_kept_row_beside_a_curved_one(route):
    def fun(x):
        assert x[0] + x[1] <= 1
        return np.sum((x - [2, 2, 3]) ** 2)

    rows = [LinearConstraint([1, 1, 0], ub=1, keep_feasible=True), NonlinearConstraint(lambda x: x[2] ** 2, 0, 4)]
    given = {"jac": lambda x: 2 * (x - [2, 2, 3])} if route == "gradient" else {}
    result = sparsetr.minimize(fun, [0.0, -1.0, 1.0], constraints=rows, **given)
    assert result.success and result.x == pytest.approx([0.5, 0.5, 2], abs=1e-5)


def test_an_unbounded_program_stays_inside():
    def fun(x):
        assert x[1] - x[0] >= 0
        return -x[0]

    row = LinearConstraint([-1, 1], 0, keep_feasible=True)
    result = sparsetr.minimize(fun, [0.0, 1.0], jac=lambda x: [-1.0, 0.0], constraints=row, maxiter=200)
    assert result.status is Status.UNBOUNDED


def test_kept_rows_that_no_point_meets():
    rows = LinearConstraint([[1, 1], [1, 1]], [2, -np.inf], [np.inf, 1], keep_feasible=True)
    with pytest.warns(OptimizeWarning, match="no point meets"):
        result = sparsetr.minimize(lambda x: x @ x, [0.0, 0.0], jac=lambda x: 2 * x, constraints=rows)
    assert result.status is Status.INFEASIBLE
