"""Every form of constraint, by every route, reaches the known answer."""

import numpy as np
import pytest
import scipy.optimize
from constraints.programs import F71, FORMS, V71, X71, chain, hs71, nearest, on_simplex, rising
from scipy import sparse
from scipy.optimize import LinearConstraint, NonlinearConstraint
from scipy.sparse.linalg import aslinearoperator

import sparsetr
from sparsetr import problems

ROUTES = ["hess", "hessp", "gradient"]


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("route", [*ROUTES, "values"])
def test_nonlinear_rows(route, form):
    result = sparsetr.minimize(**hs71(route, form))
    assert result.success and result.fun == pytest.approx(F71, abs=1e-6) and result.constr_violation < 1e-8
    np.testing.assert_allclose(result.x, X71, atol=1e-6)
    np.testing.assert_allclose(result.v[0], V71, atol=1e-5)
    assert result.nit <= (15 if route.startswith("hess") else 50)


def test_the_multipliers_balance_the_gradient_as_those_of_trust_constr_do():
    given = hs71()
    result = sparsetr.minimize(**given)
    assert np.array_equal(result.jac, given["jac"](result.x))
    assert np.array_equal(result.constr[0], given["constraints"].fun(result.x))
    balance = result.jac + result.v[0] @ given["constraints"].jac(result.x) + result.v[1]
    assert np.abs(balance).max() < 1e-6 and result.v[1][0] < -1


def test_dicts_with_args_through_scipy():
    given = hs71("gradient")
    given["bounds"] = [(1, 5)] * 4
    given["constraints"] = [
        {"type": "ineq", "fun": lambda x, least: x.prod() - least, "args": (25,)},
        {"type": "eq", "fun": lambda x: x @ x - 40, "jac": lambda x: 2 * x},
    ]
    result = scipy.optimize.minimize(method=sparsetr.minimize, **given)
    assert result.success and np.concatenate(result.v[:2]) == pytest.approx(V71, abs=1e-5)


@pytest.mark.parametrize("route", [*ROUTES, "values"])
def test_every_callback_stays_inside_the_bounds(route):
    given, seen = hs71(route), []

    def watched(function):
        return lambda x, *more: seen.append(x.copy()) or function(x, *more)

    for name in given.keys() & {"fun", "jac", "hess", "hessp"}:
        given[name] = watched(given[name])
    for name in ("fun", "jac", "hess"):
        if callable(own := getattr(given["constraints"], name)):
            setattr(given["constraints"], name, watched(own))
    assert sparsetr.minimize(**given).success and np.min(seen) > 1 and np.max(seen) < 5


@pytest.mark.parametrize("n", [5, 3000])
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("route", ROUTES)
def test_a_budget(route, form, n):
    target = np.random.default_rng(n).normal(size=n) / n**0.5
    row = LinearConstraint(np.ones((1, n)), 1, 1)
    row.A = FORMS[form](row.A)
    result = sparsetr.minimize(**nearest(target, route), bounds=(0, None), constraints=row)
    assert result.success and abs(result.x.sum() - 1) < 1e-9
    np.testing.assert_allclose(result.x, on_simplex(target), atol=1e-8)


@pytest.mark.parametrize("route", ROUTES)
def test_many_sparse_inequalities(route):
    target = np.linspace(0, 1, 2000) + np.random.default_rng(0).normal(size=2000) / 2
    result = sparsetr.minimize(**nearest(target, route), constraints=rising(2000))
    assert result.success and result.nit <= 60
    np.testing.assert_allclose(result.x, scipy.optimize.isotonic_regression(target).x, atol=1e-6)


def test_many_rows_that_are_known_by_their_products():
    rng = np.random.default_rng(1)
    A, target, b = rng.normal(size=(60, 700)), rng.normal(size=700), rng.normal(size=60)
    rows = NonlinearConstraint(lambda x: A @ x, b, b, jac=lambda x: aslinearoperator(A))
    result = sparsetr.minimize(**nearest(target, "hessp"), constraints=rows)
    assert result.success
    np.testing.assert_allclose(result.x, target + np.linalg.lstsq(A, b - A @ target, rcond=None)[0], atol=1e-7)


@pytest.mark.parametrize("seed", range(8))
def test_linear_programs_with_ranges_and_fixed_variables(seed):
    rng = np.random.default_rng(seed)
    n = 10 * (1 + seed) ** 2
    A = sparse.random_array((n // 2, n), density=min(1, 5 / n), random_state=rng).tocsr()
    c, inside = rng.normal(size=n), rng.random(n)
    width, fixed = rng.choice([0, 0.1, np.inf], (2, n // 2)), rng.random(n) < 0.1
    rows = LinearConstraint(A, A @ inside - width[0], A @ inside + width[1])
    bounds = scipy.optimize.Bounds(np.where(fixed, inside, 0), np.where(fixed, inside, 1))
    result = sparsetr.solve_qp(sparse.csr_array((n, n)), c, bounds=bounds, constraints=rows)
    assert result.success and result.constr_violation < 1e-8
    rows.A = A.toarray()  # SciPy 1.12 refuses 64-bit indices.
    assert result.fun == pytest.approx(scipy.optimize.milp(c, constraints=rows, bounds=bounds).fun, rel=1e-7)


@pytest.mark.parametrize("links", [200, 400])
def test_many_curved_rows(links):
    result = sparsetr.minimize(**chain(links))
    a = scipy.optimize.brentq(lambda a: a * np.sinh(0.5 / a) - 1, 0.1, 1)  # The catenary of that length.
    assert result.success and result.nit <= 40
    assert result.x.min() == pytest.approx(a - a * np.cosh(0.5 / a), abs=1e-3)


def test_a_start_where_the_row_is_flat():
    ball = {"type": "ineq", "fun": lambda x: 1 - x @ x}
    result = sparsetr.minimize(lambda x: 3 * x[0] + 4 * x[1], [0, 0], constraints=ball)
    assert result.success and result.x == pytest.approx([-0.6, -0.8], abs=1e-6) and result.nfev < 1000


def test_a_maximum_on_the_rows_is_left():
    sphere = NonlinearConstraint(lambda x: x @ x, 1, 1, lambda x: 2 * x, lambda x, v: 2 * v[0] * np.eye(3))
    result = sparsetr.solve_qp(np.diag([3.0, 2, 1]), np.zeros(3), x0=[1, 0, 0], constraints=sphere)
    assert result.success and result.fun == pytest.approx(0.5)


@pytest.mark.parametrize("grid", [20, 80])
def test_a_volume_costs_few_more_iterations(grid):
    problem = problems.get("obstacle", grid=grid)
    free = problem.solve()
    mean = problem.bounds.lb.mean() + 0.9 * (free.x - problem.bounds.lb).mean()
    result = problem.solve(constraints=LinearConstraint(np.full(grid**2, grid**-2), ub=mean))
    assert result.success and abs(result.x.mean() - mean) < 1e-9 and result.nit <= 2 * free.nit + 5
    slope = result.jac + result.v[0] / grid**2
    assert np.abs(slope[result.active_mask == 0]).max() < 1e-6 * np.abs(result.jac).max()


@pytest.mark.parametrize("most_entries", [0, 1e7])
def test_stiff_rows_known_by_their_products_end_at_the_minimum(most_entries, monkeypatch):
    """Whether or not there is room to form them, once CG has taken more products than that would."""
    monkeypatch.setattr("sparsetr.constraints.forming.MOST_ENTRIES", most_entries)
    target, rows = np.sin(np.arange(40.0) ** 2) + np.arange(40) / 20, rising(40)
    rows.A = aslinearoperator(rows.A)
    result = sparsetr.minimize(**nearest(target, "hessp"), constraints=rows)
    assert result.success or not most_entries  # Without a preconditioner, CG may fail to certify the point.
    np.testing.assert_allclose(
        result.x, scipy.optimize.isotonic_regression(target).x, atol=1e-7 if most_entries else 1e-6
    )
    assert result.nit <= 50


@pytest.mark.parametrize(
    "fun, args",
    [
        (lambda x, a, b: a * x[0] + b * x[1] - 5, np.array([1.0, 2.0])),
        (lambda x, *a: np.dot(a, x) - 5, np.array([1.0, 2.0])),
        (lambda x, a, b: a * x[0] + b * x[1] - 5, range(1, 3)),
        # These can take it whole.
        (lambda x, a, b=5: a @ x - b, np.array([1.0, 2.0])),
        (lambda x, a: a[0] @ x - 5, np.array([[1.0, 2.0]])),
        (lambda x, a: a @ x - 5, np.array([1.0, 2.0])),
        (lambda x, b: x[0] + b * x[1] - 5, np.float64(2)),
        (lambda x, given: x[0] + given["b"] * x[1] - 5, {"b": 2}),
    ],
)
def test_the_args_of_a_dict_are_unpacked_as_by_scipy_unless_fun_takes_them_whole(fun, args):
    result = sparsetr.minimize(lambda x: x @ x, [3.0, 3.0], constraints={"type": "eq", "fun": fun, "args": args})
    assert result.success and result.x == pytest.approx([1, 2], abs=1e-6)
