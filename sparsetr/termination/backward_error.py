"""Whether a start is already the answer, by its componentwise backward error (Oettli and Prager, 1964).

That is the size of g_i / (|H||x|)_i, which does not depend on the units of f or of any variable.
Products of H with x under random signs estimate the denominators, in far fewer calls than a Newton step would take.
"""

from collections.abc import Callable

import numpy as np

from sparsetr.arrays import EPS, Vector
from sparsetr.evaluation import Point
from sparsetr.linalg.box import START_OFFSET, Box
from sparsetr.linalg.space import Space

PRODUCTS = 3
# The backward error must be this fraction of `tol`, as it is after a last Newton step.
MARGIN = 1e-3
# A start with a smaller backward error than this is exact, and may be a saddle that a formula or a symmetry gave.
EXACT = 10 * EPS


def curvature_at_answer(
    space: Space, box: Box, point: Point, product: Callable[[Vector], Vector], tol: float
) -> float | None:
    """Return the mean curvature along the probes if the point meets `tol`, and otherwise None.

    No product is taken unless f would hardly change, to first order, if each variable moved by its own size.
    """
    x, g, room = point.x, point.g, box.room_downhill(point.x, point.g)
    if not 0 < space.dot(np.abs(g), np.minimum(np.abs(x), room)) <= 0.1 * tol * abs(point.f):
        return None
    free = room > 10 * START_OFFSET * space.largest(x)
    rows, curvatures = np.zeros(x.size), []
    for seed in range(PRODUCTS):
        z = free * x * (2 * space.random(seed) - 1)
        image = product(z)
        rows = np.hypot(rows, image)
        curvatures.append(space.dot(z, image) / space.dot(z, z, space.weights))
    error = np.sqrt(space.mean((g[free] / rows[free]) ** 2))
    may_be_saddle = error <= EXACT or space.any(free & (g == 0)) or not np.min(curvatures) > 0
    return float(np.mean(curvatures)) if error <= MARGIN * tol and not may_be_saddle else None
