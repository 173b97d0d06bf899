"""The accuracy of the answer does not depend on units, offsets or the quality of the start."""

import numpy as np
import pytest
from support import Case, assert_solved, both_sizes, every_kind, planted, separable, solve

pytestmark = [every_kind, both_sizes]


@pytest.mark.parametrize("f, x", [(1e-10, 1), (1e10, 1), (1, 1e-10), (1, 1e10), (1e10, 1e-10), (1e-10, 1e10)])
def test_scaling_f_or_x_changes_neither_accuracy_nor_cost(kind, n, f, x):
    case = planted(n).rescaled(f=f, x=x)
    result = solve(case, kind)
    assert_solved(result, case.solution)
    assert result.nit <= 1.5 * solve(planted(n), kind).nit + 2


@pytest.mark.parametrize("x", [1e-10, 1e10])
def test_start_of_zero_gives_no_scale_and_needs_none(kind, n, x):
    case = planted(n, multiplier=0.0).but(x0=np.zeros(n), lower=-np.inf, upper=np.inf).rescaled(x=x)
    assert_solved(solve(case, kind), case.solution)


@pytest.mark.parametrize("constant", [1e8, -1e12, 1e18])
def test_constant_added_to_f(kind, n, constant):
    case = planted(n).rescaled(constant=constant)
    assert_solved(solve(case, kind), case.solution)


def test_offset_added_to_x(kind, n):
    base, offset = planted(n), 1e6
    functions = (lambda x, f=f: f(x - offset) for f in (base.fun, base.jac, base.hess))
    result = solve(Case(*functions, base.x0 + offset, base.lower + offset, base.upper + offset), kind)
    assert result.success, result.message
    assert np.abs(result.x - offset - base.solution).max() <= 1e-4


def random_units(n, decades, seed):
    return 10 ** np.random.default_rng(seed).uniform(-decades / 2, decades / 2, n)


def calls(result):
    return result.njev + result.nhev


@pytest.mark.parametrize("decades", [4, 12, 30])
def test_each_variable_in_its_own_unit_costs_little_more(kind, n, decades):
    cost = plain_cost = 0
    for seed in range(3):
        case, units = planted(n, seed=seed), random_units(n, decades, seed)
        result = solve(case.rescaled(x=units), kind)
        assert result.success, result.message
        assert np.abs(result.x / units - case.solution).max() <= 1e-6
        cost, plain_cost = cost + calls(result), plain_cost + calls(solve(case, kind))
    assert cost <= (1.3 if kind in ("dense", "sparse") else 2.5) * plain_cost


def test_scaling_is_found_from_a_start_of_zero_without_bounds(kind, n):
    case, units = planted(n, multiplier=0.0), random_units(n, 12, 0)
    result = solve(case.but(x0=np.zeros(n), lower=-np.inf, upper=np.inf).rescaled(x=units), kind)
    assert result.success, result.message
    assert np.abs(result.x / units - case.solution).max() <= 1e-6


@pytest.mark.parametrize("error", [1.0, 1e4])
def test_x_scale_is_only_a_hint(kind, n, error):
    case, units = planted(n), random_units(n, 12, 1)
    result = solve(case.rescaled(x=units), kind, x_scale=units * np.resize([1, error, 1 / error], n))
    assert result.success, result.message
    assert np.abs(result.x / units - case.solution).max() <= 1e-6


@pytest.mark.parametrize("quartic", [0.0, 1.0])
def test_start_that_is_zero_but_for_round_off_is_no_scale(kind, n, quartic):
    case = planted(n, quartic=quartic).but(x0=np.resize([1.0, 1e-16, 1e-16], n))
    assert_solved(solve(case, kind), case.solution)


@pytest.mark.parametrize("tiny", [1e-40, 1e-99])
@pytest.mark.parametrize("others", [0.7, 1.1, 1.3])
def test_start_beside_a_singular_bound_is_left(kind, n, tiny, others):
    x0 = np.r_[tiny, np.full(n - 1, others)]
    case = separable(lambda x: x * np.log(x) - x, np.log, lambda x: 1 / x, x0, 0.0, np.inf, np.ones(n))
    assert_solved(solve(case, kind), case.solution)


@pytest.mark.parametrize("size", [1e-300, 1e-160, 1e160, 1e300])
def test_extreme_but_finite_curvature_raises_nothing_and_gives_no_false_success(kind, n, size):
    factors = np.resize([size, 1.0], n)
    case = separable(
        lambda x: factors * (x - 1) ** 2, lambda x: 2 * factors * (x - 1), lambda x: 2 * factors, np.zeros(n)
    )
    with np.errstate(all="ignore"):
        result = solve(case, kind, maxiter=50)
    assert result.fun <= (1e-10 if result.success else 1) * case.fun(case.x0)


def test_very_bad_start(kind, n):
    case = planted(n, multiplier=0.0).but(lower=-np.inf, upper=np.inf, x0=np.linspace(1e5, 1e6, n))
    assert_solved(solve(case, kind), case.solution)
