"""Starts, budgets and rows at the edge of what a problem can be."""

import numpy as np
import pytest
import scipy.optimize
from constraints.programs import F71, X71, hs71, nearest, rising
from scipy import sparse
from scipy.optimize import LinearConstraint, NonlinearConstraint

import sparsetr
from sparsetr import Status

ROUTES = ["hess", "hessp", "gradient"]


@pytest.mark.parametrize("row", [[[1.0, 0.0]], [[1.0, 1.0]], [[1.0, 1.0], [2.0, 1.0]]])
def test_a_start_and_an_answer_at_the_origin(row):
    result = sparsetr.solve_qp(2 * np.eye(2), 2 * np.array(row[0]), constraints=LinearConstraint(row, 0))
    assert result.success and np.abs(result.x).max() < 1e-8 and result.v[0][0] == pytest.approx(-2)


@pytest.mark.parametrize("route", ROUTES)
def test_a_start_at_the_answer_is_soon_confirmed(route):
    first = sparsetr.minimize(**hs71(route))
    again = sparsetr.minimize(**hs71(route) | {"x0": first.x})
    assert again.success and again.nit <= 3 and again.fun == pytest.approx(F71, abs=1e-6)


@pytest.mark.parametrize("n", [30, 31, 32])
def test_a_linear_program_from_gradients_on_both_sides_of_thirty_variables(n):
    rng = np.random.default_rng(n)
    c, rows = rng.normal(size=n), LinearConstraint(rng.random((n // 2, n)), ub=1)
    result = sparsetr.minimize(lambda x: c @ x, np.zeros(n), jac=lambda x: c, bounds=(0, 1), constraints=rows)
    best = scipy.optimize.linprog(c, rows.A, rows.ub, bounds=(0, 1))
    assert result.success and result.fun == pytest.approx(best.fun, rel=1e-7)


EMPTY = {
    "dense": LinearConstraint(np.empty((0, 4)), np.empty(0), np.empty(0)),
    "sparse": LinearConstraint(sparse.csr_array((0, 4)), 0, 1),
    "function": NonlinearConstraint(lambda x: x[:0], 0, 1),
    "with a Jacobian": NonlinearConstraint(lambda x: x[:0], 0, 1, jac=lambda x: np.empty((0, 4))),
    "dict": {"type": "eq", "fun": lambda x: []},
}


@pytest.mark.parametrize("kind", EMPTY)
@pytest.mark.parametrize("route", ROUTES)
def test_a_constraint_with_no_rows(kind, route):
    target = np.array([-1.0, 0.5, 2.0, 0.25])
    alone = sparsetr.minimize(**nearest(target, route), bounds=(0, 1), constraints=EMPTY[kind])
    assert alone.success and alone.x == pytest.approx([0, 0.5, 1, 0.25], abs=1e-6)
    assert alone.v[0].size == 0 and alone.constr_violation == 0
    given = hs71(route)
    beside = sparsetr.minimize(**given | {"constraints": [EMPTY[kind], given["constraints"]]})
    assert beside.success and beside.x == pytest.approx(X71, abs=1e-6) and beside.constr[0].size == 0


@pytest.mark.parametrize("disorder", ["reversed", "repeated"])
def test_the_order_of_a_pattern_does_not_matter(disorder):
    n, A = 20, rising(20).A.tocsr()
    columns = A.indices.reshape(-1, 2)
    columns = columns[:, ::-1] if disorder == "reversed" else np.c_[columns, columns[:, 0]]
    pattern = sparse.csr_array((np.ones(columns.size), columns.ravel(), columns.shape[1] * np.arange(n)), A.shape)
    rows = NonlinearConstraint(lambda x: A @ x, 0, np.inf, finite_diff_jac_sparsity=pattern)
    target = np.sin(np.arange(n))
    result = sparsetr.minimize(**nearest(target), constraints=rows)
    assert result.success and result.x == pytest.approx(scipy.optimize.isotonic_regression(target).x, abs=1e-6)


@pytest.mark.parametrize("maxfev", [12, 17, 25])
def test_maxfev_bounds_the_calls_of_a_constraint_without_a_jacobian(maxfev):
    given, calls = hs71("gradient"), []
    rows = given["constraints"]
    counted = NonlinearConstraint(lambda x: calls.append(x) or rows.fun(x), rows.lb, rows.ub)
    result = sparsetr.minimize(**given | {"constraints": counted}, maxfev=maxfev)
    assert result.status is Status.MAX_EVALUATIONS and result.constr_nfev == [len(calls)] == [maxfev]


def test_a_small_budget_is_spent_on_steps():
    target, budget = np.linspace(0, 1, 500), LinearConstraint(np.ones(500), 100, 100)
    given = nearest(target, "gradient") | {"x0": np.full(500, 0.2), "bounds": (0, 1), "constraints": budget}
    result = sparsetr.minimize(**given, maxfev=4)
    assert result.fun < 0.8 * given["fun"](given["x0"]) and result.constr_violation < 1e-6


@pytest.mark.parametrize("route", [*ROUTES, "values"])
def test_the_rows_of_a_stateful_model_are_called_where_it_stands(route):
    given, latest, strays = hs71(route), [None], []
    fun, rows = given["fun"], given["constraints"]

    def moving(x):
        latest[0] = x.copy()
        return fun(x)

    def standing(function):
        return lambda x, *more: strays.append(not np.array_equal(x, latest[0])) or function(x, *more)

    for name in ("fun", "jac", "hess"):
        if callable(own := getattr(rows, name)):
            setattr(rows, name, standing(own))
    result = sparsetr.minimize(**given | {"fun": moving}, stateful=True)
    assert result.success and result.fun == pytest.approx(F71, abs=1e-6)
    assert strays and not any(strays)
