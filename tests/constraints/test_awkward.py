"""Rows that repeat, contradict each other, are in odd units, are noisy, fail, or are given wrongly."""

import numpy as np
import pytest
from constraints.programs import F71, X71, hs71, nearest, noisy, on_simplex, rising
from scipy.optimize import LinearConstraint, NonlinearConstraint

import sparsetr
from sparsetr import Status

ROUTES = ["hess", "hessp", "gradient"]


@pytest.mark.parametrize("route", ROUTES)
def test_rescaling_a_row_changes_nothing(route):
    scales = np.array([2.0**-40, 2.0**30])
    plain, scaled = sparsetr.minimize(**hs71(route)), sparsetr.minimize(**hs71(route, scales=scales))
    assert (scaled.nit, scaled.nfev) == (plain.nit, plain.nfev)
    np.testing.assert_allclose(scaled.x, plain.x, rtol=1e-12)
    np.testing.assert_allclose(scaled.v[0] * scales, plain.v[0], rtol=1e-8)


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("factor", [1e-12, 1e12])
def test_units_of_x_and_f(route, factor):
    target, units = np.array([0.7, -0.2, 0.5, 0.1]), np.array([1e-6, 1, 1e3, 1e7])
    second = {
        "hess": {"hess": lambda x: np.diag(factor / units**2)},
        "hessp": {"hessp": lambda x, v: factor * v / units**2},
    }
    result = sparsetr.minimize(
        lambda x: factor * np.sum((x / units - target) ** 2) / 2,
        units,
        jac=lambda x: factor * (x / units - target) / units,
        bounds=(0, None),
        constraints=LinearConstraint(1 / units, 1, 1),
        **second.get(route, {}),
    )
    assert result.success
    np.testing.assert_allclose(result.x / units, on_simplex(target), atol=1e-6)


@pytest.mark.parametrize("n", [4, 1000])
@pytest.mark.parametrize("route", ROUTES)
def test_repeated_dependent_and_empty_rows(route, n):
    target, first = np.random.default_rng(0).normal(size=n), np.arange(n) < n // 2
    A = np.array([first, ~first, np.ones(n), 3 * np.ones(n), np.zeros(n)])
    rows = LinearConstraint(A, [1, 2, 3, 9, 0], [1, 2, 3, 9, 0])
    result = sparsetr.minimize(**nearest(target, route), constraints=[rows, rows, LinearConstraint(np.ones(n), ub=3)])
    assert result.success
    np.testing.assert_allclose(result.x, target + np.linalg.lstsq(A, rows.lb - A @ target, rcond=None)[0], atol=1e-7)


@pytest.mark.parametrize("n", [3, 1000])
@pytest.mark.parametrize("route", ROUTES)
def test_a_row_beyond_the_bounds_ends_at_the_least_violation_and_is_named(route, n):
    rows = [LinearConstraint(np.eye(1, n), ub=5), LinearConstraint([np.eye(n)[1], np.ones(n)], [0, 2 * n])]
    result = sparsetr.minimize(**nearest(np.zeros(n), route), bounds=(0, 1), constraints=rows)
    assert result.status is Status.INFEASIBLE and not result.success
    assert "row 1 of constraints[1]" in result.message and "below its lower" in result.message
    assert result.constr_violation == pytest.approx(n, rel=1e-6)


@pytest.mark.parametrize("route", ROUTES)
def test_two_discs_that_do_not_meet(route):
    centres = np.array([[-2.0, 1], [2, 1]])
    discs = NonlinearConstraint(lambda x: np.sum((x - centres) ** 2, axis=1), 0, 1, lambda x: 2 * (x - centres))
    result = sparsetr.minimize(**nearest(np.array([5.0, 5]), route), constraints=discs)
    assert result.status is Status.INFEASIBLE and result.x == pytest.approx([0, 1], abs=0.01)


def test_many_rows_that_contradict_one_more():
    ends = LinearConstraint(np.eye(300)[0] - np.eye(300)[-1], 1)
    result = sparsetr.minimize(**nearest(np.sin(np.arange(300.0))), constraints=[rising(300), ends])
    assert result.status is Status.INFEASIBLE
    assert np.maximum(-result.constr[0], 0).sum() + 1 - result.constr[1][0] == pytest.approx(1)


def test_an_objective_without_a_floor_on_the_rows_is_unbounded():
    row = LinearConstraint([1, -1], 0, 0)
    assert sparsetr.solve_qp(np.zeros((2, 2)), [-1, -1], constraints=row).status is Status.UNBOUNDED


def test_a_constant_objective_finds_a_feasible_point():
    given = hs71("gradient") | {"fun": lambda x: 0.0, "jac": np.zeros_like}
    result = sparsetr.minimize(**given)
    assert result.success and result.constr_violation < 1e-8


@pytest.mark.parametrize("size", [1e-10, 1e-6])
@pytest.mark.parametrize("route", ["hess", "gradient"])
def test_noise_in_f_and_the_rows(route, size):
    given = hs71(route)
    rows = given["constraints"]
    rows.fun, rows.jac = noisy(rows.fun, size), noisy(rows.jac, size)
    result = sparsetr.minimize(**given | {name: noisy(given[name], size) for name in ("fun", "jac")})
    assert result.success and result.fun == pytest.approx(F71, rel=100 * size + 1e-8) and result.nfev < 300


@pytest.mark.parametrize("how", ["nan", "raise"])
def test_a_row_that_fails_now_and_then_rejects_the_step(how):
    given, calls = hs71(), []
    own = given["constraints"].fun

    def fragile(x):
        calls.append(x)
        if len(calls) in (2, 5) and how == "raise":
            raise sparsetr.EvaluationError("no mesh")
        return own(x) * (np.nan if len(calls) in (2, 5) else 1)

    given["constraints"].fun = fragile
    result = sparsetr.minimize(**given)
    assert result.success and result.x == pytest.approx(X71, abs=1e-6) and len(calls) > 5


@pytest.mark.parametrize(("budget", "status"), [("maxiter", Status.MAX_ITERATIONS), ("maxfev", Status.MAX_EVALUATIONS)])
def test_a_spent_budget_reports_the_users_own_f_and_violation(budget, status):
    given = hs71()
    result = sparsetr.minimize(**given, **{budget: 3})
    assert result.status is status and result.fun == given["fun"](result.x)
    assert result.constr_violation == pytest.approx(max(25 - result.x.prod(), abs(result.x @ result.x - 40)))


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (LinearConstraint(np.ones((2, 3)), 0, 1), "4 columns"),
        (LinearConstraint(np.ones(4), 2, 1), "constraints"),
        (LinearConstraint([1, 1, 1, np.nan], 0, 1), "finite"),
        (NonlinearConstraint(lambda x: x[:2], [0, 0, 0], 1), "constraints"),
        (NonlinearConstraint(lambda x: x[:2], 0, 1, jac=lambda x: np.ones((4, 2))), r"shape \(2, 4\)"),
        (NonlinearConstraint(lambda x: np.nan, 0, 1), "not finite at x0"),
        ([{"type": "less", "fun": sum}], r"constraints\[0\]"),
        ({"type": "eq"}, "fun"),
        (sum, "LinearConstraint"),
    ],
)
def test_a_wrong_constraint_is_refused_before_f_is_called(rows, message):
    with pytest.raises((ValueError, TypeError), match=message):
        sparsetr.minimize(lambda x: pytest.fail("f was called"), np.ones(4), constraints=rows)


@pytest.mark.parametrize(("slope", "status"), [(1.0, Status.STALLED), (0.0, Status.CONVERGED)])
def test_steps_that_cease_at_a_feasible_point_are_no_success_while_the_gradient_slopes_along_the_rows(slope, status):
    """f rises on both sides of the start, whatever its gradient says."""
    circle = NonlinearConstraint(lambda x: x @ x, 1, 1, jac=lambda x: 2 * x)
    result = sparsetr.minimize(lambda x: abs(x[0] - 0.6), [0.6, 0.8], jac=lambda x: [slope, 0.0], constraints=circle)
    assert result.status is status and result.constr_violation < 1e-12
