"""Curvature k / x that grows without limit towards zero, as that of an entropy x log x does.

No memory of steps can follow it, since it changes by orders of magnitude in a step. But it is easy to measure,
and the memory then has only the rest of H to learn.
"""

import numpy as np

from sparsetr.arrays import Vector
from sparsetr.scaling.point import Gradient, ScaledPoint

# Variables below this share of the largest, in units, are too small to move each other's slopes.
NEAR_ZERO = 1e-6
# At least so many of them must show the same k, to within this share.
WITNESSES, CONSENSUS = 8, 0.2


def entropy_weights(site: ScaledPoint, metric: Vector, gradient: Gradient) -> Vector | None:
    """k for each variable, as a multiple of the metric, if halving or doubling those near zero shows one."""
    space, box, x, g = site.space, site.box, site.x, site.g
    positive = box.lower >= 0
    near = (
        positive
        & (x > 2 * box.lower)
        & (2 * x < box.upper)
        & (x * np.sqrt(space.weights) < NEAR_ZERO * space.extent(x))
    )
    if space.total(near)[0] < WITNESSES:
        return None
    factors = np.where(space.random(seed=5) < 0.5, 0.5, 2.0)
    found = ((gradient(np.where(near, factors * x, x)) - g) / np.log(factors) / metric)[near]
    k = space.mean(found)
    return k * metric * positive if np.sqrt(space.mean((found - k) ** 2)) < CONSENSUS * k else None
