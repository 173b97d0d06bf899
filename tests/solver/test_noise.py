"""Models that are only so accurate converge as far as they allow, and say how far that is."""

import zlib

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.sparse.linalg import cg
from support import Case, assert_solved, both_sizes, chain, every_kind, planted, solve

import sparsetr
from sparsetr import Status

matrix_free = pytest.mark.parametrize("kind", ["hessp", "gradient"])


def erratic(x, size=None):
    """Numbers in [-1, 1] that change with every bit of x."""
    return np.random.default_rng(zlib.crc32(x.tobytes())).uniform(-1, 1, size)


def nudged(x, seed):
    """x with each entry moved by at most an ulp."""
    return x + np.spacing(x) * np.random.default_rng(seed).integers(-1, 2, x.size)


@every_kind
@both_sizes
def test_single_precision_model_converges_and_reports_its_noise(kind, n):
    case = planted(n).rescaled(constant=10.0)

    def single(function):
        return lambda x: np.float32(function(x.astype(np.float32).astype(float)))

    result = solve(case.but(fun=single(case.fun), jac=single(case.jac)), kind)
    assert_solved(result, case.solution, 1e-4)
    assert 1e-7 < result.noise < 1e-4 and f"{result.noise:.1e} in f" in result.message
    assert result.njev <= 250


@every_kind
@pytest.mark.parametrize("level", [1e-9, 1e-6])
def test_reported_noise_is_the_true_one(kind, level):
    case = planted(30).rescaled(constant=1.0)
    noisy = case.but(
        fun=lambda x: case.fun(x) + level * erratic(x), jac=lambda x: case.jac(x) + level * erratic(x, x.size)
    )
    result = solve(noisy, kind, tol=0)
    assert_solved(result, case.solution, 100 * level)
    assert level <= result.noise <= 20 * level and level / 10 <= result.jac_noise <= 10 * level


@every_kind
def test_exact_model_reports_no_more_than_round_off(kind):
    result = solve(planted(30).rescaled(constant=1.0), kind)
    assert result.success and result.noise <= 1e-11 and result.jac_noise <= 1e-12


@every_kind
@both_sizes
def test_noise_that_hides_a_real_part_of_the_descent_is_no_success(kind, n):
    case = planted(n)
    noisy = case.but(fun=lambda x: case.fun(x) + erratic(x), jac=lambda x: case.jac(x) + erratic(x, x.size))
    result = solve(noisy, kind)
    assert result.status is Status.STALLED and "noise" in result.message


@every_kind
@both_sizes
@pytest.mark.parametrize("seed", range(6))
def test_verdict_and_cost_do_not_hang_on_the_last_bit(kind, n, seed):
    case = planted(n)
    noisy = case.but(x0=nudged(case.x0, seed), jac=lambda x: case.jac(x) + 1e-4 * erratic(x, x.size))
    result = solve(noisy, kind)
    assert_solved(result, case.solution, 1e-2)
    assert result.njev <= 400


def control(solve_state, n=60, price=1e-5):
    """Heat a rod towards a target. The state and the adjoint each come from `solve_state(rhs, which)`."""
    inverse, target = np.linalg.inv(chain(n, 2.0).toarray() * n * n), np.sin(np.linspace(0, 5, n)) / 20
    solve_state = solve_state or (lambda rhs, which: inverse @ rhs)

    def fun(x):
        return (np.sum((solve_state(x, "state") - target) ** 2) + price * x @ x) / 2

    def jac(x):
        return solve_state(solve_state(x, "state") - target, "adjoint") + price * x

    return Case(fun, jac, lambda x: inverse @ inverse + price * np.eye(n), np.zeros(n), -1.5, 1.5)


def assert_near_the_least_value(result, fraction):
    exact = control(None)
    least = solve(exact, "sparse").fun
    assert result.success, result.message
    assert exact.fun(result.x) - least <= fraction * (exact.fun(exact.x0) - least)


@matrix_free
def test_warm_started_inner_solves(kind):
    matrix, last = chain(60, 2.0) * 3600, {}

    def solve_state(rhs, which):
        last[which] = cg(matrix, rhs, last.get(which), rtol=1e-6, atol=0)[0]
        return last[which]

    result = solve(control(solve_state), kind)
    assert_near_the_least_value(result, 1e-7)
    assert result.njev <= 500


@matrix_free
@pytest.mark.parametrize("drifting, tol", [(False, None), (True, None), (True, 1e-3)])
def test_model_that_keeps_its_fields_for_nearby_points(kind, drifting, tol):
    inverse, held = np.linalg.inv(chain(60, 2.0).toarray() * 3600), {}

    def solve_state(rhs, which):
        if which == "adjoint":
            return inverse @ rhs
        if not held or not np.allclose(rhs, held["at"]):
            held.update(at=rhs.copy(), state=inverse @ rhs)
        if drifting:
            held["at"] = rhs.copy()
        return held["state"]

    result = solve(control(solve_state), kind, tol=tol)
    assert_near_the_least_value(result, 1e-6)
    assert result.njev <= 2000


def test_adaptive_integrator_is_fitted_by_differences():
    times, truth = np.linspace(0, 86400, 13), np.array([4e-10, 6e-6])

    def concentration(p, rtol):
        decay = solve_ivp(lambda t, c: -p[0] * c / (p[1] + c), times[[0, -1]], [2e-5], t_eval=times, rtol=rtol, atol=0)
        return decay.y[0]

    data = concentration(truth, 1e-11)
    result = sparsetr.least_squares(lambda p: concentration(p, 1e-5) - data, [1e-10, 1e-6], bounds=(0, np.inf))
    assert result.success, result.message
    np.testing.assert_allclose(result.x, truth, rtol=1e-3)
