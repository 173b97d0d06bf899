"""The rules for the radius, on their own."""

import numpy as np
import pytest

from sparsetr.trust_region.radius import interpolated_radius, published_radius

RATIOS = [-np.inf, -3.0, 0.0, 0.1, 0.3, 0.7, 0.75, 1.0, 5.0]


def default_radius(radius, length, ratio):
    """For a step along which the model is -t + t^2 / 2, and so predicts a reduction of 1/2."""
    return interpolated_radius(radius, length, ratio, -1.0, ratio / 2 if np.isfinite(ratio) else np.nan)


@pytest.mark.parametrize("rule", [published_radius, default_radius])
@pytest.mark.parametrize("ratio", RATIOS)
@pytest.mark.parametrize("length", [1e-3, 2.0, 3.0])
def test_new_radius_lies_in_the_interval_of_figure_4(rule, ratio, length):
    least, most = (0, 0.5) if ratio <= 0.25 else (0.5, 1) if ratio < 0.75 else (1, 2)
    new = rule(3.0, length, ratio)
    assert new > 0 and least * 3.0 <= new <= most * 3.0


@pytest.mark.parametrize("rule", [published_radius, default_radius])
def test_rejected_step_is_outside_the_next_trust_region(rule):
    assert rule(100.0, 1.0, 0.0) < 1.0


@pytest.mark.parametrize("rule", [published_radius, default_radius])
def test_only_a_step_near_the_boundary_widens_the_region(rule):
    assert (rule(3.0, 3.0, 1.0), rule(3.0, 1.0, 1.0)) == (6.0, 3.0)


@pytest.mark.parametrize("minimiser", [0.12, 0.25, 0.45])
def test_radius_shrinks_to_the_minimiser_of_a_parabola(minimiser):
    def f(t):
        return 7 * (t - minimiser) ** 2

    assert interpolated_radius(5.0, 2.0, -1.0, -14 * minimiser, f(0) - f(1)) == pytest.approx(2 * minimiser)


@pytest.mark.parametrize("reduction", [-1e300, np.nan])
def test_wild_or_failed_value_shrinks_it_tenfold(reduction):
    assert interpolated_radius(5.0, 2.0, -np.inf, -1.0, reduction) == pytest.approx(0.2)
