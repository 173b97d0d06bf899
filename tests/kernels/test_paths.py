"""The compiled path against Fig. 8 of the paper, followed one breakpoint at a time."""

import numpy as np
import pytest

from sparsetr.kernels import paths

N = 30
every_seed = pytest.mark.parametrize("seed", range(10))


def random_ray(seed):
    """x, d and a box with widths from 0.03 to 3. Some bounds are infinite, and some of d is zero."""
    rng = np.random.default_rng(seed)
    lower, width = rng.uniform(-2, 2, N), 3 * 10 ** rng.uniform(-2, 0, N)
    x, upper, d = lower + width * rng.uniform(0.01, 0.99, N), lower + width, rng.standard_normal(N)
    lower[rng.random(N) < 0.2], upper[rng.random(N) < 0.2], d[rng.random(N) < 0.2] = -np.inf, np.inf, 0.0
    return x, d, lower, upper


def breakpoints(x, d, lower, upper):
    """BR of (4.7)."""
    with np.errstate(divide="ignore"):
        return np.maximum((lower - x) / d, (upper - x) / d)


def figure_8(x, d, lower, upper, t):
    """The point at t of the reflection path, and the number of bounces on the way."""
    ahead, point, d, beta, bounces = breakpoints(x, d, lower, upper), x.copy(), d.copy(), 0.0, 0
    while (nearest := ahead.min()) < t:
        point += (nearest - beta) * d
        hit, beta, bounces = ahead == nearest, nearest, bounces + 1
        ahead[hit] += np.abs((upper - lower)[hit] / d[hit])
        d[hit] = -d[hit]
    return point + (t - beta) * d, bounces


def path_point(x, d, lower, upper, t, reflect=True, margin=0.0):
    step = np.full_like(x, np.nan)
    paths.path_step(0, x.size, x, d, t, reflect, margin, lower, upper, step)
    return x + step


@every_seed
def test_first_breakpoint_is_the_least_entry_of_br(seed):
    ray = random_ray(seed)
    assert paths.first_breakpoint(0, N, *ray) == pytest.approx(breakpoints(*ray).min(), rel=1e-14)
    assert paths.first_breakpoint(7, 19, *ray) == pytest.approx(breakpoints(*ray)[7:19].min(), rel=1e-14)


def test_ray_that_meets_no_bound_has_no_breakpoint():
    lower, upper = np.array([-1, -np.inf, -1]), np.array([np.inf, 1, 1])
    assert paths.first_breakpoint(0, 3, np.zeros(3), np.array([1.0, -1, 0]), lower, upper) == np.inf


@every_seed
def test_folding_gives_the_point_of_figure_8(seed):
    ray = random_ray(seed)
    for t in (0.0, 1e-3, 0.1, 1.0, 20.0):
        expected, bounces = figure_8(*ray, t)
        assert path_point(*ray, t) == pytest.approx(expected, abs=1e-10)
    assert bounces > 100


def test_variables_that_reach_a_corner_together_all_bounce():
    ray = np.full(2, 0.5), np.array([1.0, -1.0]), np.zeros(2), np.ones(2)
    points = [path_point(*ray, t).tolist() for t in (0.5, 0.75, 1.5, 2.0, 2.5)]
    assert points == [[1, 0], [0.75, 0.25], [0, 1], [0.5, 0.5], [1, 0]]


@every_seed
def test_projected_path_is_the_projection_of_the_ray(seed):
    x, d, lower, upper = ray = random_ray(seed)
    assert path_point(*ray, 0.7, reflect=False) == pytest.approx(np.clip(x + 0.7 * d, lower, upper), abs=1e-14)


@every_seed
@pytest.mark.parametrize("theta", [0.95, 1 - 1e-6])
def test_step_back_lets_each_variable_go_at_most_theta_of_its_way(seed, theta):
    x, d, lower, upper = ray = random_ray(seed)
    limits = x + theta * (lower - x), x + theta * (upper - x)
    for reflect, target in ((True, figure_8(*ray, 2.0)[0]), (False, x + 2 * d)):
        point = path_point(*ray, 2.0, reflect, 1 - theta)
        assert point == pytest.approx(np.clip(target, *limits), abs=1e-11)
        assert np.all((lower < point) & (point < upper))


@every_seed
@pytest.mark.parametrize("t", [1e18, 1e300])
def test_more_bounces_than_a_float_can_count_still_end_inside(seed, t):
    *_, lower, upper = ray = random_ray(seed)
    point = path_point(*ray, t, margin=0.05)
    assert np.all((lower < point) & (point < upper))


def test_kernel_writes_only_its_chunk():
    x, d, lower, upper = ray = random_ray(0)
    step = np.full(N, np.nan)
    paths.path_step(7, 19, x, d, 1.0, True, 0.0, lower, upper, step)
    assert np.array_equal((x + step)[7:19], path_point(*ray, 1.0)[7:19])
    assert np.isnan(step[:7]).all() and np.isnan(step[19:]).all()
