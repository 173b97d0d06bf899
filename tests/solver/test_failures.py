"""Callbacks that fail, lie or raise."""

import itertools
import zlib

import numpy as np
import pytest
from support import LARGE, assert_solved, both_sizes, every_kind, planted, solve, valleys

from sparsetr import EvaluationError, Status


def failing(function, calls, failure):
    """`function`, with `failure` raised or returned at the calls whose numbers, from 1, are in `calls`."""
    counter = itertools.count(1)

    def call(*arguments):
        answer = function(*arguments)
        if next(counter) not in calls:
            return answer
        if isinstance(failure, BaseException):
            raise failure
        return np.full_like(answer, failure) if isinstance(answer, np.ndarray | float) else answer * failure

    return call


def noise(x):
    """A number in [-1, 1] that changes erratically with x."""
    return zlib.crc32(x.tobytes()) / 2**31 - 1


@every_kind
@both_sizes
@pytest.mark.parametrize("name", ["fun", "jac"])
@pytest.mark.parametrize("failure", [np.nan, np.inf, -np.inf, EvaluationError("diverged")], ids=str)
def test_failed_trials_are_survived(kind, n, name, failure):
    case = planted(n)
    result = solve(case, kind, **{name: failing(getattr(case, name), {3, 4, 6}, failure)})
    assert_solved(result, case.solution)
    assert (result.nfev, result.njev, result.nhev) == result.watch.counts


@every_kind
def test_failed_trial_is_followed_by_a_shorter_step(kind):
    case = planted(LARGE)
    result = solve(case, kind, fun=failing(case.fun, {2}, np.nan))
    start, failed, retried = map(np.frombuffer, result.watch.points("fun")[:3])
    assert not result.history["accepted"][0]
    assert np.linalg.norm(retried - start) < 0.8 * np.linalg.norm(failed - start)


@every_kind
def test_one_failed_gradient_is_survived_wherever_it_falls(kind):
    case = planted(8)
    for call in range(2, solve(case, kind).njev + 1):
        result = solve(case, kind, jac=failing(case.jac, {call}, EvaluationError()))
        assert result.success, f"call {call}: {result.message}"
        assert_solved(result, case.solution)


@every_kind
@both_sizes
def test_model_that_fails_everywhere_but_at_the_start(kind, n):
    case = planted(n)
    result = solve(case, kind, fun=failing(case.fun, range(2, 10**6), EvaluationError()))
    assert result.status is Status.EVALUATION_FAILED and not result.success
    assert np.array_equal(result.x, case.x0) and result.nfev <= 40


@every_kind
@both_sizes
def test_wall_of_failures_before_the_minimum_is_no_success(kind, n):
    case = planted(n)
    result = solve(case, kind, fun=lambda x: case.fun(x) if x.max() < 1 else np.nan)
    assert result.status is Status.EVALUATION_FAILED
    assert result.fun < case.fun(case.x0) and result.nfev <= 300


@both_sizes
@pytest.mark.parametrize("kind, name", [("dense", "hess"), ("sparse", "hess"), ("hessp", "hessp")])
@pytest.mark.parametrize("calls", [{2}, range(2, 10**6)], ids=["once", "always"])
@pytest.mark.parametrize("failure", [np.nan, EvaluationError("diverged")], ids=str)
def test_failed_hessian_falls_back_on_gradients(kind, name, n, calls, failure):
    case = planted(n)
    result = solve(case, kind, **{name: failing(case.keywords(kind)[name], calls, failure)})
    assert_solved(result, case.solution)


@both_sizes
@pytest.mark.parametrize("kind", ["dense", "sparse", "hessp"])
@pytest.mark.parametrize("factor", [0.0, -1.0, 0.1, 1e3, 1e12])
def test_wrong_hessian_gives_no_false_success(kind, n, factor):
    case = planted(n)
    result = solve(case.but(hess=lambda x: factor * case.hess(x)), kind, maxiter=60)
    assert not result.success or np.abs(result.x - case.solution).max() <= 1e-3


@every_kind
@both_sizes
@pytest.mark.parametrize("error", [lambda g: -g, lambda g: g + 1, lambda g: g[::-1]], ids=["sign", "offset", "order"])
def test_wrong_gradient_ends_promptly_and_is_named(kind, n, error):
    case = planted(n)
    result = solve(case, kind, jac=lambda x: error(case.jac(x)))
    assert result.status is Status.STALLED, result.message
    assert "gradient is probably wrong" in result.message and result.nfev <= 150


@every_kind
@both_sizes
@pytest.mark.parametrize("level", [1e-8, 1e-4, 1e-1])
def test_noise_in_f_ends_promptly_at_the_solution_or_is_named(kind, n, level):
    case = planted(n)
    result = solve(case, kind, fun=lambda x: case.fun(x) + level * noise(x))
    assert result.nfev <= 150 and case.fun(result.x) <= 100 * level
    if result.success:
        assert_solved(result, case.solution)
    else:
        assert result.status is Status.STALLED and "noise" in result.message


@every_kind
@both_sizes
def test_noise_in_the_gradient_ends_promptly(kind, n):
    case = planted(n)
    result = solve(case, kind, jac=lambda x: case.jac(x) + 1e-4 * np.sin(1e4 * noise(x) * np.arange(1, n + 1)))
    assert result.status in (Status.STALLED, Status.CONVERGED) and result.njev <= 500
    assert np.abs(result.x - case.solution).max() <= 1e-2


@both_sizes
@pytest.mark.parametrize("error", [ZeroDivisionError, KeyboardInterrupt, StopIteration])
@pytest.mark.parametrize("kind, name", [("dense", "fun"), ("sparse", "hess"), ("hessp", "hessp"), ("gradient", "jac")])
def test_other_exceptions_reach_the_caller_with_the_best_point(kind, name, n, error):
    case, raised, seen = valleys(n), error(), []
    with pytest.raises(error) as caught:
        broken = failing(case.keywords(kind)[name], {9}, raised)
        solve(case, kind, callback=lambda x: seen.append(x), **{name: broken})
    best = caught.value.sparsetr_result
    assert caught.value is raised and best.status is Status.INTERRUPTED and not best.success
    assert np.array_equal(best.x, seen[-1]) and best.fun == case.fun(best.x) < case.fun(case.x0)
    assert np.array_equal(best.jac, case.jac(best.x))


@every_kind
def test_callbacks_run_under_the_callers_floating_point_settings(kind):
    case, seen = planted(8), []

    def fun(x):
        seen.append(np.geterr())
        return case.fun(x)

    with np.errstate(all="raise"):
        assert_solved(solve(case, kind, fun=fun), case.solution)
        assert all(settings == np.geterr() for settings in seen)
        assert set(np.geterr().values()) == {"raise"}


@every_kind
def test_failures_all_around_a_start_of_zero_end_soon(kind):
    case = planted(8).but(x0=np.zeros(8))
    result = solve(case, kind, fun=lambda x: np.nan if x.any() else case.fun(x))
    assert result.status is Status.EVALUATION_FAILED and result.nfev <= 60
