"""The way off a bound on which f is singular, as x log x is at 0.

There the curvature is so large that Newton's steps look negligible, although each multiplies the distance to the
bound and leaves the slope much as it was. A search on a logarithmic scale finds how far that goes on.
"""

import numpy as np

from sparsetr.solver.objective import Objective, Point
from sparsetr.steps.model import ScaledModel

# The first factor on the distance. It is squared after each success, up to the second.
FIRST_FACTOR, LARGEST_FACTOR = 1e3, 1e6
# Variables that overshoot may drop out this often. Then the others are no better.
MOST_RISES = 2


def escaped(objective: Objective, model: ScaledModel, point: Point, allowance: float) -> Point | None:
    """A point lower by more than the noise, found by moving the variables beside a bound that slope away from it.

    `model` is of this point or of one close by, and gives the units.
    """
    space, box, x, rising = model.space, model.box, point.x, point.g < 0
    space.release()  # The arrays below would come on top of its spare ones.
    behind = np.where(rising, x - box.lower, box.upper - x)
    # The variable's own Newton step would take it well away. Units from products may be rather too stiff.
    stiffness = np.fmax(model.hessian.diagonal / 3, model.stiffness / FIRST_FACTOR * space.weights)
    going = (behind - np.abs(x - model.x)) * stiffness <= np.abs(point.g)
    if space.any(going):
        going &= (FIRST_FACTOR * behind * np.sqrt(space.weights) <= model.sizes.length) & (point.g != 0)
    if not space.any(going):
        return None
    sign, most = np.where(rising, 1.0, -1.0), np.where(rising, box.upper - x, x - box.lower) / 2
    gone, factor, best, rises = np.zeros(space.size), np.where(going, FIRST_FACTOR, 0.0), point, 0
    while rises < MOST_RISES and space.any(trying := factor >= FIRST_FACTOR):
        further = np.where(trying, np.minimum(factor * np.maximum(gone, behind + np.spacing(np.abs(x))), most), gone)
        trial = box.clip(x + sign * further)
        if not np.isfinite(f := objective.value(trial)) or (there := objective.point(trial, f)) is None:
            break
        falling = trying & (sign * there.g < 0) & (further > gone)
        if f <= best.f + allowance:
            best, gone = min(best, there, key=lambda at: at.f), np.where(falling, further, gone)
            factor = np.where(falling, np.minimum(factor**2, LARGEST_FACTOR), np.sqrt(factor))
        else:
            factor, rises = np.where(falling, factor, np.sqrt(factor)), rises + 1
    return best if best.f < point.f - 2 * allowance else None
