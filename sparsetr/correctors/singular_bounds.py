"""The way off a bound on which f is singular, as x log x is at 0.

There the curvature is so large that Newton's steps look negligible, although each multiplies the distance to the
bound and leaves the slope much as it was. A search on a logarithmic scale finds how far that goes on.
"""

import numpy as np

from sparsetr.kernels.scaling import mark_held_back
from sparsetr.objectives.evaluation import Objective, Point
from sparsetr.subproblems.model import ScaledModel

# The first factor on the distance. It is squared after each success, up to the second.
FIRST_FACTOR, LARGEST_FACTOR = 1e3, 1e6
# Variables that overshoot may drop out this often. Then the others are no better.
MOST_RISES = 2


def escaped(objective: Objective, model: ScaledModel, point: Point, allowance: float) -> Point | None:
    """A point lower by more than the noise, found by moving the variables beside a bound that slope away from it.

    `model` is of this point or of one close by, and gives the units.
    """
    space, box, marked = model.space, model.box, np.empty(model.space.size, bool)
    at = point.x, point.g, box.lower, box.upper, space.weights, model.x, model.hessian.diagonal
    # Units from products may be rather too stiff.
    space.each(mark_held_back, *at, model.stiffness / FIRST_FACTOR, model.sizes.length / FIRST_FACTOR, marked)
    if not space.any(marked):
        return None
    going = np.flatnonzero(marked)
    x, lower, upper, rising = point.x[going], box.lower[going], box.upper[going], point.g[going] < 0
    behind, most = np.where(rising, x - lower, upper - x), np.where(rising, upper - x, x - lower) / 2
    sign = np.where(rising, 1.0, -1.0)
    gone, factor, best, rises = np.zeros(x.size), np.full(x.size, FIRST_FACTOR), point, 0
    while rises < MOST_RISES and space.any(trying := factor >= FIRST_FACTOR):
        further = np.where(trying, np.minimum(factor * np.maximum(gone, behind + np.spacing(np.abs(x))), most), gone)
        (trial := space.copy(point.x))[going] = np.clip(x + sign * further, lower, upper)
        if not np.isfinite(f := objective.value(trial)) or (there := objective.point(trial, f)) is None:
            break
        falling = trying & (sign * there.g[going] < 0) & (further > gone)
        if f <= best.f + allowance:
            best, gone = min(best, there, key=lambda at: at.f), np.where(falling, further, gone)
            factor = np.where(falling, np.minimum(factor**2, LARGEST_FACTOR), np.sqrt(factor))
        else:
            factor, rises = np.where(falling, factor, np.sqrt(factor)), rises + 1
    return best if best.f < point.f - 2 * allowance else None
