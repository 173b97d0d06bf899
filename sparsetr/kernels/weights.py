"""The diagonal scaling W, for the entries `start:stop`. `scaling/diagonal.py` has the formulas.

numba's cache follows only a kernel's own file, so `lesser` and `greater` are defined here again.
"""

import numpy as np

from sparsetr.arrays import Vector
from sparsetr.kernels.jit import kernel, summing_kernel


@kernel
def lesser(a: float, b: float) -> float:
    """Return the minimum, or b if either is NaN."""
    return a if a < b else b


@kernel
def greater(a: float, b: float) -> float:
    """Return the maximum, or b if either is NaN."""
    return a if a > b else b


@summing_kernel
def own_reductions(
    start: int,
    stop: int,
    x: Vector,
    g: Vector,
    diagonal: Vector,
    lower: Vector,
    upper: Vector,
    ranges: Vector,
    remote: float,
) -> tuple[float, float]:
    """Return the sum and the number of the finite terms |g_i| min(|g_i / H_ii|, v_i, range_i).

    Each is the reduction of f that one variable predicts if it moves on its own. A `remote` bound acts as none.
    """
    x, g, diagonal, ranges = x[start:stop], g[start:stop], diagonal[start:stop], ranges[start:stop]
    lower, upper = lower[start:stop], upper[start:stop]
    total = count = 0.0
    for i in range(x.size):
        below, above = x[i] - lower[i], upper[i] - x[i]
        distance = below if g[i] > 0.0 else above
        distance = distance if distance < remote else np.inf
        term = abs(g[i]) * lesser(abs(g[i] / diagonal[i]), lesser(distance, ranges[i]))
        total += term if term < np.inf else 0.0
        count += 1.0 if term < np.inf else 0.0
    return total, count


@kernel
def typical_ranges(start: int, stop: int, size: Vector, path: Vector, out: Vector) -> None:
    """Set out = size + path, or infinity where the size is not known."""
    size, path, out = size[start:stop], path[start:stop], out[start:stop]
    for i in range(out.size):
        out[i] = size[i] + path[i] if size[i] > 0.0 else np.inf


@kernel
def raised_diagonal(
    start: int,
    stop: int,
    g: Vector,
    diagonal: Vector,
    lower: Vector,
    upper: Vector,
    earlier: Vector,
    kept: float,
    largest_lag: float,
    reduction: float,
    trusted_size: float,
    remote: float,
    ranges: Vector,
) -> None:
    """Replace each range r_i by the weight max(|H_ii|, kept * earlier_i, reduction / r_i^2).

    The second term is at most `largest_lag` times the first. A range below `trusted_size` is raised to |g_i / H_ii|.
    """
    g, diagonal, earlier, ranges = g[start:stop], diagonal[start:stop], earlier[start:stop], ranges[start:stop]
    lower, upper = lower[start:stop], upper[start:stop]
    for i in range(ranges.size):
        curvature = abs(diagonal[i])
        remembered = lesser(kept * earlier[i], largest_lag * curvature if curvature > 0.0 else np.inf)
        # A range over which the slope stays the same is no scale: a start of 1e-9 may mean zero.
        r = greater(abs(g[i]) / curvature if curvature > 0.0 and ranges[i] < trusted_size else 0.0, ranges[i])
        width = upper[i] - lower[i]
        r = lesser(r, width if width < remote else np.inf)
        ranges[i] = greater(reduction / (r * r), greater(remembered, curvature))


@summing_kernel
def count_extremes(
    start: int, stop: int, weights: Vector, diagonal: Vector, least: float, most: float
) -> tuple[float, float]:
    """Return the numbers of weights that are below `least`, and that are above `most` times a positive H_ii."""
    weights, diagonal = weights[start:stop], diagonal[start:stop]
    low = high = 0.0
    for i in range(weights.size):
        low += 1.0 if weights[i] < least else 0.0
        high += 1.0 if (diagonal[i] > 0.0) & (weights[i] > most * diagonal[i]) else 0.0
    return low, high


@kernel
def rescale(start: int, stop: int, weights: Vector, factor: float, least: float) -> None:
    """Multiply the weights by `factor`, and keep them between `least` and its reciprocal."""
    weights = weights[start:stop]
    for i in range(weights.size):
        weights[i] = greater(lesser(factor * weights[i], 1.0 / least), least)
