"""The stochastic equilibration of a Hessian that is known only by its products (Bradley and Murray, 2011).

Let U = W^(-1/2), and let z be random. The entries of U H U z are about as large as the row norms of U H U.
Multiplying W by them halves the spread of their logarithms in each sweep.
"""

from collections.abc import Callable

import numpy as np

from sparsetr.arrays import Vector
from sparsetr.linalg.space import Space

# Rows of equal norm give estimates whose logarithms have a standard deviation of 0.64. More than this is a real spread.
EQUAL_ROWS = 1.1
# These sweeps are enough to bring a spread of 200 decades down to that.
MOST_SWEEPS = 12
# The last estimate takes this many products, since its sampling error stays in the weights.
LAST_PRODUCTS = 6
# The weights stay between this and its reciprocal, so that their products with squares of x stay finite.
LEAST_WEIGHT = 1e-250


def log_spread(space: Space, values: Vector) -> float:
    """Return the standard deviation of the logarithms of the entries that are not zero."""
    logs = np.log(np.abs(values[values != 0]))
    return np.sqrt(space.mean((logs - space.mean(logs)) ** 2))


def equilibrate(space: Space, product_in: Callable[[Space], Callable[[Vector], Vector]], g: Vector) -> Vector | None:
    """Return better weights than those of `space`, or None if they will do. It takes two products to see that.

    `product_in(space)` is the product with H. It depends on the scaling if it comes from finite differences.
    """
    scaled, seed = space, 10
    for _ in range(MOST_SWEEPS):
        excess, _ = _log_row_norms(scaled, product_in(scaled), g, range(seed, seed + 2))
        seed += 2
        if _equal_by_chance(space, excess):
            break
        scaled = _reweighted(scaled, excess)
    if scaled is space:
        return None
    excess, cosine = _log_row_norms(scaled, product_in(scaled), g, range(seed, seed + LAST_PRODUCTS))
    change = np.log(scaled.weights / space.weights) + excess
    change -= space.mean(change)
    # Soft thresholding removes the sampling error. If z is nearly orthogonal to its image, a few smooth modes make up
    # the rows. Scaling by those would break up a cluster of eigenvalues, so the threshold is then far higher.
    threshold = 0.6 if cosine > 0.25 else 4.6
    change = np.sign(change) * np.maximum(np.abs(change) - threshold, 0)
    return _reweighted(space, change).weights if space.largest(change) > 2 * EQUAL_ROWS else None


def _log_row_norms(space: Space, product: Callable[[Vector], Vector], g: Vector, seeds: range) -> tuple[Vector, float]:
    """Estimate the logarithm of each scaled row's norm, less their mean, and the cosine between z and its image."""
    unit, rows, dots = space.weights**-0.5, np.zeros(space.size), []
    for seed in seeds:
        z = space.random(seed) - 0.5
        z = 2 * z + np.copysign(0.5, z)  # Its entries lie between 0.5 and 1.5 in size, so no stencil cancels exactly.
        image = unit * product(unit * z)
        rows = np.hypot(rows, image)
        dots += [z @ image, z @ z, image @ image]
    curved, sloped = rows > 0, g != 0
    log_rows = np.log(rows, out=np.zeros(space.size), where=curved)
    slopes = np.abs(g) * unit
    log_slopes = np.log(slopes, out=np.zeros(space.size), where=slopes > 0)
    row_sum, row_count, slope_sum, slope_count, *dots = space.total(log_rows, curved, log_slopes, sloped, *dots)
    overlaps, z_squares, image_squares = np.reshape(dots, (-1, 3)).T
    cosine = float(np.mean(overlaps / np.sqrt(z_squares * image_squares)))
    # A variable without curvature gets the weight under which its slope is like the others'.
    by_slope = np.where(sloped, 2 * (log_slopes - slope_sum / slope_count), 0.0)
    return np.where(curved, log_rows - row_sum / row_count, by_slope), cosine


def _equal_by_chance(space: Space, excess: Vector) -> bool:
    """Return whether these logarithms of row norms scatter no more than random probes would give for equal rows.

    Of n equal rows, one comes out about 1 / sqrt(n) times too small.
    """
    outliers = (excess > 3 * EQUAL_ROWS) | (excess < -3 - np.log(space.global_size) / 2)
    squares, count = space.total(excess**2, outliers)
    return squares <= EQUAL_ROWS**2 * space.global_size and not count


def _reweighted(space: Space, excess: Vector) -> Space:
    weights = space.weights * np.exp(np.clip(excess, -100, 100))
    return space.weighted(np.clip(weights, LEAST_WEIGHT, 1 / LEAST_WEIGHT))
