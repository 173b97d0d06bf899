"""What the result holds, and how the options for accuracy and the inner product act on it."""

import pickle

import numpy as np
import pytest
from scipy.optimize import Bounds, OptimizeResult
from support import (
    LARGE,
    assert_solved,
    both_sizes,
    chain,
    diagonal,
    every_kind,
    planted,
    projected_gradient,
    quadratic,
    solve,
    valleys,
)

import sparsetr


@every_kind
@both_sizes
@pytest.mark.parametrize("maxiter", [0, 2, 1000])
def test_value_gradient_and_optimality_belong_to_x(kind, n, maxiter):
    case = planted(n)
    result = solve(case, kind, maxiter=maxiter)
    assert result.fun == case.fun(result.x) and np.array_equal(result.jac, case.jac(result.x))
    expected = projected_gradient(result.x, result.jac, Bounds(case.lower, case.upper))
    assert result.optimality == pytest.approx(expected, abs=1e-15)


@every_kind
def test_history_follows_the_run(kind):
    result = solve(valleys(8), kind)
    history = result.history
    assert history["nit"].tolist() == list(range(1, result.nit + 1))
    assert (history["fun"][-1], history["optimality"][-1]) == (result.fun, result.optimality)
    changes = np.diff(history["fun"])
    assert np.all(changes <= 1e-20) and not changes[~history["accepted"][1:]].any()


def test_result_is_scipys_and_survives_pickling():
    result = pickle.loads(pickle.dumps(sparsetr.minimize(**planted(8).keywords("dense"))))
    assert type(result) is OptimizeResult and result.success is True
    assert result.status is sparsetr.Status.CONVERGED and result.status == 0
    assert "active_mask" in repr(result)


@every_kind
@both_sizes
@pytest.mark.parametrize("f, x", [(1, 1), (1e-8, 1e6), (1e8, 1e-6)])
def test_active_mask_and_multipliers_are_those_planted(kind, n, f, x):
    case = planted(n).rescaled(f=f, x=x)
    result = solve(case, kind)
    assert np.array_equal(result.active_mask, np.resize([0, -1, 0, 1], n))
    assert result.multipliers == pytest.approx(case.jac(case.solution), rel=1e-5, abs=1e-12 * f / x)


@every_kind
def test_minimum_just_inside_a_bound_is_not_active(kind):
    solution = np.array([1e-5, 1 - 1e-5, 0.5])
    result = solve(quadratic(chain(3), -chain(3) @ solution, np.full(3, 0.3), 0.0, 1.0), kind)
    assert not result.active_mask.any() and not result.multipliers.any()


def test_fixed_variable_is_active_on_the_side_that_holds_it():
    result = sparsetr.solve_qp(np.eye(3), [1, -3, 0], bounds=[(1, 1), (1, 1), (-1, 1)])
    assert result.active_mask.tolist() == [-1, 1, 0] and result.multipliers.tolist() == [2, -2, 0]


@every_kind
@both_sizes
@pytest.mark.parametrize("tol", [1e-2, 1e-5, 1e-10, 0])
def test_tol_bounds_the_error(kind, n, tol):
    case = planted(n, matrix=chain(n, 2.01))
    assert_solved(solve(case, kind, tol=tol), case.solution, max(10 * tol, 1e-12))


@every_kind
@both_sizes
@pytest.mark.parametrize("gtol", [1e-2, 1e-11])
def test_gtol_stops_at_the_first_point_that_meets_it(kind, n, gtol):
    case = planted(n)
    result = solve(case, kind, gtol=gtol)
    assert result.success and projected_gradient(result.x, case.jac(result.x), Bounds(-1, 2)) <= gtol
    assert np.all(result.history["optimality"][:-1] > gtol)


@every_kind
@both_sizes
@pytest.mark.parametrize("radius", [1e-3, 1e-12])
def test_small_initial_radius_limits_the_first_step_and_is_no_success(kind, n, radius):
    case = planted(n)
    result = solve(case, kind, initial_radius=radius)
    assert np.linalg.norm(np.frombuffer(result.watch.points("fun")[1]) - case.x0) <= 1.21 * radius
    assert_solved(result, case.solution)


@every_kind
@pytest.mark.parametrize("metric", [3.0, np.linspace(0.1, 5, LARGE), abs(chain(LARGE, 4.0)) / 6], ids=type)
def test_metric_leaves_the_answer_alone(kind, metric):
    case = planted(LARGE)
    assert_solved(solve(case, kind, metric=metric), case.solution)


@pytest.mark.parametrize("kind", ["hessp", "gradient"])
def test_metric_removes_the_cost_of_a_graded_mesh(kind):
    def calls(cells, metric):
        t = np.cumsum(cells) / cells.sum()
        weight, target = cells * (1 + t), np.sin(7 * t)
        case = quadratic(diagonal(weight), -weight * target, np.zeros(LARGE), -0.5, 0.5)
        result = solve(case, kind, metric=metric)
        assert result.success and cells @ (result.x - target.clip(-0.5, 0.5)) ** 2 <= 1e-10 * cells.sum()
        return result.njev + result.nhev

    graded = np.logspace(-5, -1, LARGE)
    assert calls(graded, graded) <= 2 * calls(np.ones(LARGE), None)
