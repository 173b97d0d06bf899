"""Weights from the diagonal of H, and lengths in those units, for the entries `start:stop`.

`hessians/units.py` has the reasons.
"""

import numpy as np

from sparsetr.arrays import Vector
from sparsetr.kernels.jit import kernel, summing_kernel


@kernel
def lesser(a: float, b: float) -> float:
    """The lesser of the two, or b if a is NaN."""
    return a if a < b else b


@kernel
def greater(a: float, b: float) -> float:
    """The greater of the two, or b if a is NaN."""
    return a if a > b else b


@summing_kernel
def own_reductions(
    start: int, stop: int, x: Vector, g: Vector, diagonal: Vector, lower: Vector, upper: Vector, span: Vector
) -> tuple[float, float]:
    """The sum and the number of the finite falls of f that the variables promise, each on its own and in its span."""
    x, g, diagonal, span = x[start:stop], g[start:stop], diagonal[start:stop], span[start:stop]
    lower, upper = lower[start:stop], upper[start:stop]
    total = count = 0.0
    for i in range(x.size):
        below, above = x[i] - lower[i], upper[i] - x[i]
        gain = abs(g[i]) * lesser(abs(g[i] / diagonal[i]), lesser(below if g[i] > 0.0 else above, span[i]))
        total += gain if gain < np.inf else 0.0
        count += 1.0 if gain < np.inf else 0.0
    return total, count


@kernel
def typical_ranges(start: int, stop: int, size: Vector, path: Vector, out: Vector) -> None:
    """size + path, or infinity where the size is not known."""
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
    stalest: float,
    toll: float,
    credible: float,
    span: Vector,
) -> None:
    """Replace each span by the greatest of |H_ii|, `kept` times the earlier weight, and toll / span^2.

    A span from `credible` up is taken as it is.
    """
    g, diagonal, earlier, span = g[start:stop], diagonal[start:stop], earlier[start:stop], span[start:stop]
    lower, upper = lower[start:stop], upper[start:stop]
    for i in range(span.size):
        stiffness = abs(diagonal[i])
        remembered = lesser(kept * earlier[i], stalest * stiffness if stiffness > 0.0 else np.inf)
        # A span over which the slope stays the same is no scale: a start of 1e-9 may mean zero.
        reach = greater(abs(g[i]) / stiffness if stiffness > 0.0 and span[i] < credible else 0.0, span[i])
        reach = lesser(reach, upper[i] - lower[i])
        span[i] = greater(toll / (reach * reach), greater(remembered, stiffness))


@summing_kernel
def count_extremes(
    start: int, stop: int, weights: Vector, diagonal: Vector, least: float, most: float
) -> tuple[float, float]:
    """The numbers of weights below `least`, and above `most` times a positive H_ii."""
    weights, diagonal = weights[start:stop], diagonal[start:stop]
    low = high = 0.0
    for i in range(weights.size):
        low += 1.0 if weights[i] < least else 0.0
        high += 1.0 if (diagonal[i] > 0.0) & (weights[i] > most * diagonal[i]) else 0.0
    return low, high


@kernel
def rescale(start: int, stop: int, weights: Vector, factor: float, least: float) -> None:
    """Multiply by `factor`, and keep between `least` and its reciprocal."""
    weights = weights[start:stop]
    for i in range(weights.size):
        weights[i] = greater(lesser(factor * weights[i], 1.0 / least), least)


@kernel
def typical_moves(
    start: int,
    stop: int,
    a: Vector,
    b: Vector,
    weights: Vector,
    least: float,
    cap: float,
    lower: Vector,
    upper: Vector,
    out: Vector,
) -> None:
    """The greatest of |a|, |b| and min(least / sqrt(weight), cap), within upper - lower."""
    a, b, weights, out = a[start:stop], b[start:stop], weights[start:stop], out[start:stop]
    lower, upper = lower[start:stop], upper[start:stop]
    for i in range(out.size):
        floor = lesser(least / np.sqrt(weights[i]), cap)
        out[i] = lesser(greater(greater(abs(a[i]), abs(b[i])), floor), upper[i] - lower[i])
