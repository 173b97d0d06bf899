"""The affine scaling of Definition 4.1, for the entries `start:stop`. `steps/model.py` has the formulas."""

import numpy as np

from sparsetr.arrays import Indices, Vector
from sparsetr.kernels.jit import kernel, summing_kernel

# The least distance to a bound, as a share of |x| and outright: too small to matter, yet C and D stay finite.
UNRESOLVED, TINY = 1e-19, 1e-101
# No box counts as narrower than this share of |x|, because floats could not resolve a small part of it.
NARROWEST = 1e-8
# A variable that has not moved yet counts as spanning this share of its size. The rest may be an offset.
OFFSET = 1e-6


@kernel
def lesser(a: float, b: float) -> float:
    """`min`, without the care for NaN that keeps a loop from being vectorised."""
    return a if a < b else b


@kernel
def greater(a: float, b: float) -> float:
    return a if a > b else b


@kernel
def affine_scaling(
    start: int,
    stop: int,
    x: Vector,
    g: Vector,
    lower: Vector,
    upper: Vector,
    weights: Vector,
    length: float,
    slack: float,
    stiffness: Vector,
    d_squared: Vector,
    c: Vector,
    rhs: Vector,
) -> None:
    """Fill `d_squared` (D^2), `c` (C) and `rhs` (-g)."""
    x, g, lower, upper = x[start:stop], g[start:stop], lower[start:stop], upper[start:stop]
    weights, stiffness, d_squared = weights[start:stop], stiffness[start:stop], d_squared[start:stop]
    c, rhs = c[start:stop], rhs[start:stop]
    for i in range(x.size):
        below, above, size, weight = x[i] - lower[i], upper[i] - x[i], abs(g[i]), weights[i]
        distance, width = below if g[i] >= 0.0 else above, below + above
        eased = greater(distance, UNRESOLVED * abs(x[i]) + TINY)
        pinned = (size > distance * stiffness[i]) & (stiffness[i] >= 0.0)
        unit = 1.0 / np.sqrt(weight)
        reach = length * unit
        eased = greater(eased, lesser(slack * unit, 0.1 * width)) if pinned else eased
        d_squared[i] = weight * greater(reach / eased, 1.0)
        c[i] = size / eased
        rhs[i] = -g[i] * (distance / eased if eased > distance else 1.0)


@kernel
def scaled_descent(
    start: int,
    stop: int,
    x: Vector,
    g: Vector,
    lower: Vector,
    upper: Vector,
    weights: Vector,
    length: float,
    out: Vector,
) -> None:
    """out = -D^-2 g, with the true distances to the bounds."""
    x, g, lower, upper = x[start:stop], g[start:stop], lower[start:stop], upper[start:stop]
    weights, out = weights[start:stop], out[start:stop]
    for i in range(x.size):
        below, above, reach = x[i] - lower[i], upper[i] - x[i], length * (1.0 / np.sqrt(weights[i]))
        distance = below if g[i] >= 0.0 else above
        out[i] = -g[i] * (distance / reach if distance < reach else 1.0) / weights[i]


@kernel
def add_path_length(start: int, stop: int, old: Vector, new: Vector, path: Vector) -> None:
    old, new, path = old[start:stop], new[start:stop], path[start:stop]
    for i in range(old.size):
        path[i] += abs(new[i] - old[i])


@kernel
def residual(x: float, g: float, lower: float, upper: float, path: float) -> float:
    return g * lesser(x - lower if g >= 0.0 else upper - x, path + OFFSET * abs(x))


@summing_kernel
def squared_residuals(
    start: int, stop: int, x: Vector, g: Vector, y: Vector, h: Vector, lower: Vector, upper: Vector, path: Vector
) -> tuple[float, float]:
    """The squared norms of the residual v g of (4.2) at x and at y, with v capped at the variable's own span."""
    x, g, y, h = x[start:stop], g[start:stop], y[start:stop], h[start:stop]
    lower, upper, path = lower[start:stop], upper[start:stop], path[start:stop]
    at_x = at_y = 0.0
    for i in range(x.size):
        at_x += residual(x[i], g[i], lower[i], upper[i], path[i]) ** 2
        at_y += residual(y[i], h[i], lower[i], upper[i], path[i]) ** 2
    return at_x, at_y


@kernel
def largest_projected(start: int, stop: int, x: Vector, g: Vector, lower: Vector, upper: Vector) -> float:
    """max |x - P(x - g)|, with P the projection onto the box."""
    x, g, lower, upper = x[start:stop], g[start:stop], lower[start:stop], upper[start:stop]
    most = 0.0
    for i in range(x.size):
        below, above = x[i] - lower[i], upper[i] - x[i]
        most = greater(lesser(abs(g[i]), below if g[i] >= 0.0 else above), most)
    return most


@kernel
def largest_with_room(start: int, stop: int, x: Vector, lower: Vector, upper: Vector, factor: float) -> float:
    """max |x_i|, over the entries whose bound on the side away from zero is over `factor` times as large."""
    x, lower, upper = x[start:stop], lower[start:stop], upper[start:stop]
    most = 0.0
    for i in range(x.size):
        roomy = abs(upper[i] if x[i] > 0.0 else lower[i]) > factor * abs(x[i])
        most = greater(abs(x[i]) if roomy else 0.0, most)
    return most


@summing_kernel
def squared_norms(
    start: int, stop: int, x: Vector, path: Vector, lower: Vector, upper: Vector, weights: Vector
) -> tuple[float, float, float, float, float]:
    """The squared norms of x, of x with each entry capped at its range, and of its path.

    After these come the largest terms of the first and of the last.
    """
    x, path, weights = x[start:stop], path[start:stop], weights[start:stop]
    lower, upper = lower[start:stop], upper[start:stop]
    whole = capped = way = largest = longest = 0.0
    for i in range(x.size):
        size = lesser(abs(x[i]), greater(upper[i] - lower[i], NARROWEST * abs(x[i])))
        own, gone = x[i] * weights[i] * x[i], path[i] * weights[i] * path[i]
        whole, capped, way = whole + own, capped + size * weights[i] * size, way + gone
        largest, longest = greater(own, largest), greater(gone, longest)
    return whole, capped, way, largest, longest


@summing_kernel
def relative_to_path(
    start: int, stop: int, step: Vector, path: Vector, weights: Vector, c: Vector, stiffness: float, least: float
) -> tuple[float, float]:
    """The sum of (step / path)^2 where no bound pins the variable, and s'Cs. No path is below `least` units."""
    step, path, weights, c = step[start:stop], path[start:stop], weights[start:stop], c[start:stop]
    total = barrier = 0.0
    for i in range(step.size):
        barrier += step[i] * c[i] * step[i]
        share = step[i] * step[i] / (path[i] * path[i] + least * least / weights[i])
        total += share if (c[i] < stiffness * weights[i]) & (step[i] != 0.0) else 0.0
    return total, barrier


@kernel
def mark_leaving_bounds(
    start: int,
    stop: int,
    x: Vector,
    g: Vector,
    lower: Vector,
    upper: Vector,
    weights: Vector,
    old: Vector,
    diagonal: Vector,
    stiffness: float,
    near: float,
    mask: Indices,
) -> None:
    """Mark the variables within `near` units of a bound whose own Newton step would take them well away from it.

    The step is for a third of the `diagonal` at the `old` point, or for `stiffness` in units if that is more.
    """
    for i in range(np.uint64(start), np.uint64(stop)):
        behind = x[i] - lower[i] if g[i] < 0.0 else upper[i] - x[i]
        away = (behind - abs(x[i] - old[i])) * greater(diagonal[i] / 3, stiffness * weights[i]) <= abs(g[i])
        mask[i] = away & (behind * np.sqrt(weights[i]) <= near) & (g[i] != 0.0)


@kernel
def mark_active(
    start: int,
    stop: int,
    x: Vector,
    g: Vector,
    lower: Vector,
    upper: Vector,
    weights: Vector,
    stiffness: float,
    near: float,
    length: float,
    mask: Indices,
) -> None:
    """-1 or 1 where the variable's own Newton step would cross a bound within the share `near` of its range."""
    x, g, lower, upper = x[start:stop], g[start:stop], lower[start:stop], upper[start:stop]
    weights, mask = weights[start:stop], mask[start:stop]
    for i in range(x.size):
        below, above = x[i] - lower[i], upper[i] - x[i]
        distance, side = (below, -1) if g[i] >= 0.0 else (above, 1)
        scale = lesser(below + above, greater(length / np.sqrt(weights[i]), abs(x[i])))
        active = (distance * stiffness * weights[i] <= abs(g[i])) & (distance <= near * scale)
        mask[i] = side if active else 0
