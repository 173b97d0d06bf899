"""The way off a bound on which f is singular, as x log x is at 0.

There the curvature is so large that Newton's steps look negligible. Yet each multiplies the distance to the bound, and
leaves the slope much as it was. A search on a logarithmic scale finds how far that goes on.
"""

from collections.abc import Iterator

import numpy as np

from sparsetr.correctors.search import Search
from sparsetr.kernels.affine import mark_leaving_bounds
from sparsetr.linalg.box import Box
from sparsetr.steps.step import Step

# The first factor on a variable's distance from its bound. It is squared after a success, though only once.
FACTOR = 1e3
# The search ends when f has risen this many times.
MOST_RISES = 2


def leave_singular_bounds(search: Search, noise_level: float) -> Iterator[Step]:
    """Yield steps that move the variables which lie beside a bound and slope away from it, each as far as it slopes.

    The search's model may be that of the previous iterate. It supplies only the scaling.
    """
    model, start, space = search.model, search.start, search.model.space
    marked = np.empty(space.size, bool)
    where = start.x, start.g, model.box.lower, model.box.upper, space.weights, model.x, model.hessian.diagonal
    # A scaling from products may overestimate the curvature, hence the factor on it.
    space.each(mark_leaving_bounds, *where, model.hessian_norm / FACTOR, model.norms.typical_entry / FACTOR, marked)
    if not space.any(marked):
        return
    leaving = np.flatnonzero(marked)
    x, g, box = start.x[leaving], start.g[leaving], Box(model.box.lower[leaving], model.box.upper[leaving])
    sign, behind, farthest = -np.sign(g), box.room_downhill(x, -g) + np.spacing(np.abs(x)), box.room_downhill(x, g) / 2
    moved, factor, rises = np.zeros(x.size), np.full(x.size, FACTOR), 0
    while rises < MOST_RISES and space.any(trying := factor >= FACTOR):
        further = np.where(trying, np.minimum(factor * np.maximum(moved, behind), farthest), moved)
        s, lowest_f = space.copy(0.0), search.lowest_f
        s[leaving] = sign * further
        yield search.armijo_step(s)
        if (there := search.latest.evaluation.point()) is None:
            return
        still_downhill = trying & (sign * there.g[leaving] < 0) & (further > moved)
        if there.f <= lowest_f + noise_level:
            moved = np.where(still_downhill, further, moved)
            factor = np.where(still_downhill, FACTOR**2, np.sqrt(factor))
        else:
            factor = np.where(still_downhill, factor, np.sqrt(factor))
            rises += 1
