"""Unbounded problems end as such, bounded ones never do, and huge bounds act as none."""

import numpy as np
import pytest
from support import assert_solved, both_sizes, chain, every_kind, quadratic, separable, solve
from support import planted as ordinary

import sparsetr
from perf.inputs.disguises import ROUTES, Disguise
from perf.inputs.planted import SHAPES, planted
from sparsetr import Status
from sparsetr.termination.drift import is_credible

every_route = pytest.mark.parametrize("route", ROUTES)
every_shape = pytest.mark.parametrize("shape", SHAPES)


@every_route
@every_shape
def test_planted_rays_are_found_and_never_end_in_success(route, shape):
    results = [Disguise(planted(seed, False, shape), "plain").solve(route, maxiter=200) for seed in range(25)]
    assert not any(result.success for result in results)
    assert sum(result.status is Status.UNBOUNDED for result in results) >= 23
    assert np.median([result.nit for result in results]) <= 40


@every_route
@every_shape
def test_planted_minima_are_found_without_wandering_along_their_flat_directions(route, shape):
    for problem in (planted(seed, True, shape) for seed in range(25)):
        result = Disguise(problem, "plain").solve(route)
        assert result.success and result.fun <= problem.fun(problem.centre) + 1e-7, problem.name
        assert np.abs(result.x).max() <= 1e4, problem.name


@pytest.mark.parametrize(
    "matrix, linear", [(np.outer([3, 2, 1], [3, 2, 1]), [-2, 2, -3]), ([[1, -1], [-1, 1]], [-1, -1])]
)
def test_singular_program_with_a_slope_in_its_null_space(matrix, linear):
    result = sparsetr.solve_qp(np.array(matrix, float), linear)
    assert result.status is Status.UNBOUNDED and result.nit <= 40


@every_kind
def test_string_with_free_ends_that_is_pushed_off_its_obstacle(kind):
    matrix = chain(100, middle=2.0).tolil()
    matrix[0, 0] = matrix[-1, -1] = 1.0
    result = solve(quadratic(matrix, -np.ones(100), np.zeros(100), 0.0, np.inf), kind)
    assert result.status is Status.UNBOUNDED and result.nit <= 60


@every_kind
@pytest.mark.parametrize("far", [1e4, 1e9, 1e14])
def test_long_straight_slope_with_a_minimum_at_its_end_is_bounded(kind, far):
    def f(x):
        return np.maximum(x / far - 1, 0) ** 3 * far - x

    case = separable(
        f, lambda x: 3 * np.maximum(x / far - 1, 0) ** 2 - 1, lambda x: 6 * np.maximum(x / far - 1, 0) / far, np.ones(3)
    )
    assert_solved(solve(case, kind), np.full(3, far * (1 + 3**-0.5)))


@every_kind
@pytest.mark.parametrize("size", [1.0, 1e8, 1e15])
def test_double_well_from_beside_its_saddle_is_bounded(kind, size):
    case = separable(
        lambda x: (x / size) ** 4 / 4 - (x / size) ** 2 / 2,
        lambda x: ((x / size) ** 3 - x / size) / size,
        lambda x: (3 * (x / size) ** 2 - 1) / size**2,
        np.full(2, 1e-12 * size),
    )
    assert_solved(solve(case, kind), np.full(2, size))


def test_fine_mesh_in_large_units_is_not_taken_for_a_drift():
    n = 200_000
    result = sparsetr.solve_qp(chain(n, middle=2.0), np.full(n, -8e9 / (n + 1) ** 2))
    assert result.success and result.x.max() == pytest.approx(1e9, rel=1e-4)


def test_check_refuses_a_slope_that_is_left_or_round_off_that_could_hide_one():
    assert is_credible(total_decrease=1e9, slope=-1e3, round_off=1e3)
    assert not is_credible(total_decrease=1e9, slope=-1e9, round_off=1e3)
    assert not is_credible(total_decrease=1e9, slope=0.0, round_off=1e9)


@every_kind
@both_sizes
def test_bounds_of_1e20_cost_nothing(kind, n):
    free, boxed = (solve(ordinary(n).but(lower=-huge, upper=huge), kind) for huge in (np.inf, 1e20))
    assert boxed.success and boxed.nit <= free.nit + 1 and boxed.x == pytest.approx(free.x, abs=1e-7)


@pytest.mark.parametrize("huge", [1e20, 1e30, 1e300])
def test_fit_with_a_zero_column_at_the_start_ignores_huge_bounds(huge):
    t = np.linspace(0, 1, 20)
    fit = sparsetr.least_squares(lambda p: p[0] * np.exp(p[1] * t) - 2 * np.exp(-t), [0, 0], bounds=(-huge, huge))
    assert fit.success and fit.x == pytest.approx([2, -1])


def test_huge_bound_still_holds_a_variable_that_reaches_it():
    result = sparsetr.minimize(
        lambda x: (x[0] / 1e25 - 3) ** 2, [1e18], jac=lambda x: 2e-25 * (x / 1e25 - 3), bounds=[(0, 1e25)]
    )
    assert result.success and result.x[0] == pytest.approx(1e25)


@pytest.mark.parametrize("ceiling, accuracy", [(1e9, 1e-6), (1e12, 1e-2)])
def test_one_distant_bound_is_enough_to_stop_a_ray(ceiling, accuracy):
    """At 1e12, round-off in x hides the slope of f, and decides how near the bound the run stalls."""
    n, matrix = 200, chain(200, middle=2.0).tolil()
    matrix[0, 0] = matrix[-1, -1] = 1.0
    case = quadratic(2 * matrix, np.full(n, -1 / n), np.zeros(n), -np.inf, np.r_[ceiling, np.full(n - 1, np.inf)])
    result = solve(case.but(fun=lambda x: np.sum(np.diff(x) ** 2) - x.mean()), "gradient")
    assert result.status is not Status.UNBOUNDED and result.fun == pytest.approx(-ceiling, rel=accuracy)


@pytest.mark.parametrize("maxfev", range(10, 24))
def test_budget_that_ends_on_a_ray_keeps_the_best_point(maxfev):
    case = quadratic([[2.0, -2], [-2, 2]], np.array([-1.0, 0]), np.array([0.1, 2]), 0.0, np.array([1e7, np.inf]))
    result = solve(case, "dense", maxfev=maxfev)
    assert result.fun <= 0.99 * min(case.fun(np.frombuffer(x)) for x in result.watch.points("fun"))
