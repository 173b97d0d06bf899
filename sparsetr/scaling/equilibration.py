"""Units for a Hessian that is known only by its products, after Bradley and Murray (2011).

With u the units and z random, the entries of u H (u z) are about as large as the rows of the scaled matrix.
Dividing u by their square roots halves the spread, on a logarithmic scale, in each round.
"""

from collections.abc import Callable

import numpy as np

from sparsetr.arrays import Vector
from sparsetr.linalg.space import Space

# Rows that are alike give estimates whose logarithms have a deviation of 0.64. More than this is a real spread.
ALIKE = 1.1
# Enough to halve a spread of 200 decades down to that.
MOST_SWEEPS = 12
# Products for the last estimate, whose scatter stays in the units.
LAST_PROBES = 6
# The logarithm of a unit changes only as far as it is off by more than the scatter of that estimate,
SCATTER = 0.3
# or by this much if a few smooth modes make up the rows. Scaling by those would break up a cluster of eigenvalues.
SMOOTHING = 2.3
# Below this cosine between z and its image, the rows owe little to the diagonal.
DIAGONAL_COSINE = 0.25
# Weights stay between this and its reciprocal, so that their products with squares of x stay finite.
LEAST_WEIGHT = 1e-250


def log_spread(space: Space, values: Vector) -> float:
    """The standard deviation of the logarithms of the entries that are not zero."""
    logs = np.log(np.abs(values[values != 0]))
    return np.sqrt(space.mean((logs - space.mean(logs)) ** 2))


def equilibrate(space: Space, product_in: Callable[[Space], Callable[[Vector], Vector]], g: Vector) -> Vector | None:
    """Better weights than those of `space`, or None if they will do. That takes two products to see."""
    scaled, seed = space, 10
    for _ in range(MOST_SWEEPS):
        excess, _ = _row_excess(scaled, product_in(scaled), g, range(seed, seed := seed + 2))
        if _alike(space, excess):
            break
        scaled = _reweighted(scaled, excess)
    if scaled is space:
        return None
    excess, cosine = _row_excess(scaled, product_in(scaled), g, range(seed, seed + LAST_PROBES))
    change = np.log(scaled.weights / space.weights) + excess
    change -= space.mean(change)
    change = np.sign(change) * np.maximum(np.abs(change) - 2 * (SCATTER if cosine > DIAGONAL_COSINE else SMOOTHING), 0)
    return _reweighted(space, change).weights if space.largest(change) > 2 * ALIKE else None


def _row_excess(space: Space, product: Callable[[Vector], Vector], g: Vector, seeds: range) -> tuple[Vector, float]:
    """The logarithm of each scaled row's size over the typical one, and the cosine between z and its image."""
    unit, rows, dots = space.weights**-0.5, np.zeros(space.size), []
    for seed in seeds:
        z = space.random(seed) - 0.5
        z = 2 * z + np.copysign(0.5, z)  # From 0.5 to 1.5 in size, so that no stencil cancels exactly.
        image = unit * product(unit * z)
        rows = np.hypot(rows, image)
        dots += [z @ image, z @ z, image @ image]
    # A variable without curvature gets the unit in which its slope is like the others'.
    logs = [np.log(sizes, out=np.zeros(space.size), where=sizes > 0) for sizes in (rows, np.abs(g) * unit)]
    seen, sloped = rows > 0, g != 0
    row_sum, row_count, slope_sum, slope_count, *dots = space.total(logs[0], seen, logs[1], sloped, *dots)
    excess = np.where(sloped, 2 * (logs[1] - slope_sum / slope_count), 0.0)
    overlaps, zz, images = np.reshape(dots, (-1, 3)).T
    return np.where(seen, logs[0] - row_sum / row_count, excess), float(np.mean(overlaps / np.sqrt(zz * images)))


def _alike(space: Space, excess: Vector) -> bool:
    """Whether chance explains the estimates. Of n rows alike, one comes out 1 / sqrt(n) times too small."""
    outliers = (excess > 3 * ALIKE) | (excess < -3 - np.log(space.global_size) / 2)
    squares, count = space.total(excess**2, outliers)
    return squares <= ALIKE**2 * space.global_size and not count


def _reweighted(space: Space, excess: Vector) -> Space:
    return space.weighted(np.clip(space.weights * np.exp(np.clip(excess, -100, 100)), LEAST_WEIGHT, 1 / LEAST_WEIGHT))
