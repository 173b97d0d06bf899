"""Starts, boxes and objectives that are awkward for an interior method but common in practice."""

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
)

from sparsetr import Status

pytestmark = [every_kind, both_sizes]


@pytest.mark.parametrize("start", [-1.0, 2.0, -50.0, 1e30, -1 + 1e-15, 2 - 1e-12])
def test_start_on_outside_or_a_hair_from_a_corner(kind, n, start):
    case = planted(n)
    assert_solved(solve(case, kind, x0=np.full(n, start)), case.solution)


@pytest.mark.parametrize("start", [0.0, 1e-300, 1e-30])
def test_start_at_or_a_hair_from_a_bound_of_zero(kind, n, start):
    solution = np.linspace(1, 2, n)
    case = quadratic(chain(n), -chain(n) @ solution, np.full(n, start), 0.0, np.inf)
    assert_solved(solve(case, kind), solution)


def test_start_at_an_interior_minimiser_stays_there(kind, n):
    result = solve(quadratic(chain(n), np.zeros(n), np.zeros(n), -1.0, 1.0), kind)
    assert result.success and result.nit <= 2 and not result.x.any()


@pytest.mark.parametrize("size", [1e-12, 1e-24])
def test_minimiser_far_closer_to_the_bound_than_any_fixed_offset(kind, n, size):
    solution = size * np.linspace(1, 2, n)
    result = solve(quadratic(chain(n), -chain(n) @ solution, np.zeros(n), 0.0, 1.0), kind)
    assert_solved(result, solution, 1e-5)


def test_tiny_box_away_from_zero(kind, n):
    solution = 1 + 1e-10 * np.linspace(0.2, 0.8, n)
    case = separable(lambda x: (x - solution) ** 2, lambda x: 2 * (x - solution), lambda x: np.full(n, 2.0), np.ones(n))
    assert_solved(solve(case.but(lower=1.0, upper=1 + 1e-10), kind), solution, 1e-13)


@pytest.mark.parametrize("floats", [1, 2, 3])
def test_box_of_a_few_floats(kind, n, floats):
    case = planted(n)
    case.upper[1] = -1 + floats * 2.0**-53
    assert_solved(solve(case, kind), case.solution)


def test_all_variables_fixed(kind, n):
    case, x = planted(n), np.linspace(0, 1, n)
    result = solve(case.but(lower=x, upper=x), kind)
    assert result.success and (result.nit, result.nfev, result.nhev) == (0, 1, 0)
    assert np.array_equal(result.x, x) and result.fun == case.fun(x)


def test_some_variables_fixed(kind, n):
    case = planted(n + 4)
    case.lower[:3] = case.upper[:3] = case.solution[:3]
    result = solve(case, kind)
    assert_solved(result, case.solution)
    assert np.array_equal(result.x[:3], case.solution[:3])


@pytest.mark.parametrize("bound", [5.0, np.inf])
def test_variable_that_f_ignores_stays_where_it_was(kind, n, bound):
    used = diagonal(np.arange(n) != 2)
    matrix, solution = used @ chain(n) @ used, np.linspace(1, 2, n)
    solution[2] = 0.5
    assert_solved(solve(quadratic(matrix, -matrix @ solution, np.full(n, 0.5), -bound, bound), kind), solution)


def test_constant_objective(kind, n):
    result = solve(quadratic(diagonal(np.zeros(n)), np.zeros(n), np.full(n, 0.3), 0.0, 1.0), kind)
    assert_solved(result, np.full(n, 0.3))


@pytest.mark.parametrize("width", [1.0, 1e6])
def test_linear_objective_ends_on_a_corner(kind, n, width):
    slope = np.resize([1.0, -1.0], n) * np.logspace(-2, 1, n)
    result = solve(quadratic(diagonal(np.zeros(n)), slope, np.full(n, 0.3), -width, width), kind)
    assert_solved(result, -width * np.sign(slope))
    assert result.nit <= 60


def test_solution_with_every_variable_on_a_bound_of_zero(kind, n):
    result = solve(quadratic(chain(n), np.ones(n), np.ones(n), 0.0, np.inf), kind)
    assert_solved(result, np.zeros(n))
    assert result.nit <= 30 and np.all(result.active_mask == -1)


def test_interior_solution_at_zero(kind, n):
    case = separable(np.cosh, np.sinh, np.cosh, np.linspace(1, 2, n), -3.0, 4.0)
    assert_solved(solve(case, kind), np.zeros(n))


def test_zero_multipliers_on_active_bounds(kind, n):
    case = planted(n, multiplier=0.0)
    assert_solved(solve(case, kind), case.solution, 1e-5)


def test_hessian_that_vanishes_at_the_solution(kind, n):
    case = planted(n, multiplier=0.0, matrix=diagonal(np.zeros(n))).but(lower=-5.0, upper=5.0)
    assert_solved(solve(case, kind), case.solution, 1e-3)


def test_line_of_minimisers(kind, n):
    matrix, target = chain(n, 2.0).tolil(), np.cos(np.arange(n))
    matrix[0, 0] = matrix[-1, -1] = 1.0
    result = solve(quadratic(matrix, -(matrix @ target), np.zeros(n)), kind)
    assert result.success, result.message
    assert np.ptp(result.x - target) <= 1e-5 and np.abs(result.x).max() <= 10


@pytest.mark.parametrize("start", [0.0, 5.0])
def test_entropy_whose_slope_is_infinite_on_the_bound(kind, n, start):
    c = np.linspace(-1, 3, n)
    case = separable(lambda x: x * (np.log(x) + c), lambda x: np.log(x) + 1 + c, np.reciprocal, np.full(n, start))
    assert_solved(solve(case.but(lower=0.0), kind), np.exp(-1 - c), 1e-5)


@pytest.mark.parametrize("start", [0.0, 50.0])
def test_barrier_whose_value_is_infinite_on_the_bound(kind, n, start):
    c = np.linspace(1, 3, n)
    case = separable(lambda x: c * x - np.log(x), lambda x: c - 1 / x, lambda x: x**-2, np.full(n, start))
    assert_solved(solve(case.but(lower=0.0), kind), 1 / c, 1e-5)


def test_square_root_whose_minimum_is_at_its_singularity(kind, n):
    case = separable(np.sqrt, lambda x: 0.5 * x**-0.5, lambda x: -0.25 * x**-1.5, np.linspace(0.2, 0.8, n))
    assert_solved(solve(case.but(lower=0.0, upper=1.0), kind), np.zeros(n))


@pytest.mark.parametrize("huge", [1e20, np.finfo(float).max])
def test_huge_bound_costs_no_more_than_no_bound(kind, n, huge):
    case = planted(n, multiplier=0.0)
    written, absent = (solve(case.but(lower=-bound, upper=bound), kind) for bound in (huge, np.inf))
    assert_solved(written, case.solution)
    assert written.nfev <= absent.nfev + 2


@pytest.mark.parametrize("bound", [np.inf, 1e20])
@pytest.mark.parametrize("curvature", [0.0, -1.0])
def test_unbounded_problem_says_so(kind, n, curvature, bound):
    matrix = diagonal(np.r_[curvature, np.ones(n - 1)])
    result = solve(quadratic(matrix, -np.ones(n), np.full(n, 0.5), 0.0, bound), kind)
    assert result.status is Status.UNBOUNDED and not result.success
    assert "unbounded" in result.message


def test_logarithm_that_falls_for_ever_is_no_success(kind, n):
    case = separable(lambda x: -np.log(x), lambda x: -1 / x, lambda x: x**-2, np.linspace(2, 3, n), 1.0)
    assert solve(case, kind).status is Status.UNBOUNDED
