"""Points at which a short Newton step, or a huge x, could be mistaken for convergence."""

import numpy as np
import pytest
from support import (
    assert_solved,
    both_sizes,
    chain,
    diagonal,
    every_kind,
    planted,
    quadratic,
    separable,
    solve,
    valleys,
)

import sparsetr

pytestmark = both_sizes
with_a_matrix = pytest.mark.parametrize("kind", ["dense", "sparse"])


def shifted(case, offset):
    def moved(function):
        return lambda x: function(x - offset)

    places = {name: getattr(case, name) + offset for name in ("x0", "lower", "upper", "solution")}
    return case.but(fun=moved(case.fun), jac=moved(case.jac), hess=moved(case.hess), **places)


@pytest.mark.parametrize("offset", [1e7, 1e9])
@every_kind
def test_offset_in_every_variable_does_not_end_a_valley_early(kind, n, offset):
    case = shifted(valleys(n).but(lower=-np.inf, upper=np.inf), offset)
    result = solve(case, kind)
    assert result.success and np.abs(result.x - case.solution).max() <= 1e-2


def test_difference_steps_follow_lengths_that_shrink_from_a_vast_offset(n):
    for offset in 1e9 + 1000 * np.arange(2, 6):
        case = shifted(valleys(n).but(lower=-np.inf, upper=np.inf), offset)
        result = solve(case, "gradient")
        assert result.success and np.abs(result.x - case.solution).max() <= 1e-2


@pytest.mark.parametrize("kind", ["dense", "sparse", "hessp"])
def test_variable_that_reduces_f_little_converges_beside_one_that_reduces_it_much(kind, n):
    """The first variable makes x and the decrease of f large. The others have all of their way to go."""
    weights, solution = np.r_[1e20, np.ones(n - 1)], np.full(n, 3.0)
    case = separable(
        lambda x: weights * 2 * np.sinh((x - solution) / 2) ** 2,
        lambda x: weights * np.sinh(x - solution),
        lambda x: weights * np.cosh(x - solution),
        np.r_[2.9, np.linspace(-9, -5, n - 1)],
    )
    assert_solved(solve(case, kind), solution, 1e-4)


@pytest.mark.parametrize("tol", [1e-2, 1e-4])
@every_kind
def test_loose_tolerance_is_met_in_a_curved_valley(kind, n, tol):
    case = valleys(n)
    assert_solved(solve(case, kind, tol=tol), case.solution, 10 * tol)


@pytest.mark.parametrize("error", [1e-2, 1e-1])
@with_a_matrix
def test_wrong_gradient_whose_zero_lies_downhill_is_no_success(kind, n, error):
    case = planted(n, multiplier=0.0).but(lower=-5.0, upper=5.0)
    wrong = case.but(x0=case.solution + 1, jac=lambda x: case.jac(x) - error)
    assert not solve(wrong, kind).success


@every_kind
def test_minimiser_beyond_the_usual_mark_for_no_bound_is_found(kind, n):
    molecules = 6e23 * np.linspace(1, 2, n)
    case = quadratic(1e-23 * chain(n), -1e-23 * chain(n) @ molecules, np.zeros(n), 0.0, np.inf)
    assert_solved(solve(case, kind, x_scale=1e20 if kind == "gradient" else None), molecules)


@with_a_matrix
def test_one_curvature_that_is_far_too_large_gives_no_false_success(kind, n):
    case = planted(n)
    result = solve(case, kind, hess=lambda x: case.hess(x) + diagonal(1e16 * (np.arange(n) == 2)), maxiter=200)
    assert not result.success or np.abs(result.x - case.solution).max() <= 1e-4


@pytest.mark.parametrize("lower", [None, 0])
@pytest.mark.parametrize("route", ["hess", "hessp"])
def test_a_slope_of_round_off_on_a_flat_variable_does_not_set_its_unit_for_good(route, n, lower):
    for rng in map(np.random.default_rng, range(3)):
        p, a, tilt = np.r_[2, rng.choice([2, 2, 4, 6], n - 1)], rng.uniform(1, 10, n), 1e-14 * rng.standard_normal(n)
        given = a, p, (p == 2) * rng.uniform(1, 12, n), tilt
        second = {
            "hess": lambda x, a, p, t, tilt: np.diag(a * p * (p - 1) * (x - t) ** (p - 2)),
            "hessp": lambda x, v, a, p, t, tilt: a * p * (p - 1) * (x - t) ** (p - 2) * v,
        }
        result = sparsetr.minimize(
            lambda x, a, p, t, tilt: a @ (x - t) ** p + tilt @ x + 5,
            1.0 * (p == 2) * rng.integers(0, 2, n),
            given,
            jac=lambda x, a, p, t, tilt: a * p * (x - t) ** (p - 1) + tilt,
            bounds=(lower, None),
            **{route: second[route]},
        )
        assert result.fun < 5 + (1e-6 if result.success else 1e-2)
