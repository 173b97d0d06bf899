"""The search for a kink along a step. Each function starts with a slope of -1."""

import numpy as np
import pytest

from sparsetr.noise.kinks import has_kink


@pytest.mark.parametrize("where", [1e-7, 0.013, 0.5, 0.77])
@pytest.mark.parametrize("curvature", [0.0, 2.0])
def test_kink_is_found_wherever_it_lies(where, curvature):
    assert has_kink(lambda t: abs(t - where) + curvature * t * t, -1.0, 1e-12, 1e-16)


@pytest.mark.parametrize(
    "f",
    [
        lambda t: -t + 2 * t * t,
        lambda t: -t + 1e9 * t * t,
        lambda t: -t + np.exp(40 * (t - 0.5)),
        lambda t: np.hypot(t - 0.3, 1e-6),
        lambda t: np.hypot(t - 0.3, 1e-12),
        lambda t: -t + t * t + 1e-6 * np.random.default_rng(int(t * 2**40)).standard_normal(),
        lambda t: -t + (t > 0.3),
        lambda t: t,
    ],
    ids=["parabola", "steep parabola", "wall", "smoothed kink", "barely smoothed kink", "noise", "jump", "wrong slope"],
)
def test_nothing_else_passes_for_one(f):
    assert not has_kink(f, -1.0, 1e-12, 1e-16)
