"""The detection of a term k x log x in f, whose curvature k / x grows without limit towards zero.

No quasi-Newton update can follow that curvature, since it changes by orders of magnitude in one step.
But one gradient measures k, and the updates then have only the rest of H to learn.
"""

import numpy as np

from sparsetr.arrays import Vector
from sparsetr.differences.hessian import Gradient
from sparsetr.scaling.point import ScaledPoint

# Scaled variables below this fraction of the largest are too small to change each other's slopes.
NEAR_ZERO = 1e-6
# There must be at least this many of them.
LEAST_SAMPLE = 8
# Their estimates of k must have a standard deviation below this fraction of their mean.
AGREEMENT = 0.2


def entropy_weights(point: ScaledPoint, metric: Vector, gradient: Gradient) -> Vector | None:
    """Return k for each variable, as a multiple of the metric, or None if f shows no such term.

    The variables near zero are halved or doubled at random, which changes each slope by k log 2.
    """
    space, box, x = point.space, point.box, point.x
    positive = box.lower >= 0
    has_room = (x > 2 * box.lower) & (2 * x < box.upper)
    sample = positive & has_room & (x * np.sqrt(space.weights) < NEAR_ZERO * space.max_norm(x))
    if space.total(sample)[0] < LEAST_SAMPLE:
        return None
    factors = np.where(space.random(seed=5) < 0.5, 0.5, 2.0)
    change = gradient(np.where(sample, factors * x, x)) - point.g
    estimates = (change / np.log(factors) / metric)[sample]
    k = space.mean(estimates)
    return k * metric * positive if np.sqrt(space.mean((estimates - k) ** 2)) < AGREEMENT * k else None
