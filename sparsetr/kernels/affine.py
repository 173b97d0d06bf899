"""The affine scaling of Definition 4.1, for the entries `start:stop`. `subproblems/model.py` has the formulas."""

import numpy as np

from sparsetr.arrays import Indices, Vector
from sparsetr.kernels.jit import kernel, summing_kernel, unsigned

# No distance to a bound counts as less than this fraction of |x|, which is far below round-off.
UNRESOLVED = 1e-19
# Nor does any count as less than this, so that C and D stay finite at a bound of zero.
TINY = 1e-101
# A bound that is this far away, and a million times |x|, stands for none, as 1e20 does in many codes.
REMOTE = 1e19
# No box counts as narrower than this fraction of |x|, because floats could not resolve a small part of it.
NARROWEST = 1e-8
# A variable that has not moved yet counts as having a path of this fraction of |x|. The rest of x may be an offset.
OFFSET = 1e-6


@kernel
def lesser(a: float, b: float) -> float:
    """Return the minimum, or b if either is NaN. Unlike `min`, this lets a loop be vectorised."""
    return a if a < b else b


@kernel
def greater(a: float, b: float) -> float:
    """Return the maximum, or b if either is NaN."""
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
    diagonal: Vector,
    d_squared: Vector,
    c: Vector,
    rhs: Vector,
) -> None:
    """Fill D^2 = W max(L / v, 1), C = |g| / v and the right-hand side -g, where `length` is L in the scaled variables.

    Where C_ii exceeds the `diagonal` of H, v is raised to the `slack`, and the right-hand side is scaled down to match.
    """
    x, g, lower, upper = x[start:stop], g[start:stop], lower[start:stop], upper[start:stop]
    weights, diagonal, d_squared = weights[start:stop], diagonal[start:stop], d_squared[start:stop]
    c, rhs = c[start:stop], rhs[start:stop]
    for i in range(x.size):
        below, above = x[i] - lower[i], upper[i] - x[i]
        distance = below if g[i] >= 0.0 else above
        distance = np.inf if distance > greater(REMOTE, 1e6 * abs(x[i])) else distance
        slope, weight, width = abs(g[i]), weights[i], below + above
        v = greater(distance, UNRESOLVED * abs(x[i]) + TINY)
        pinned = (slope > distance * diagonal[i]) & (diagonal[i] >= 0.0)
        unit = 1.0 / np.sqrt(weight)
        v = greater(v, lesser(slack * unit, 0.1 * width)) if pinned else v
        d_squared[i] = weight * greater(length * unit / v, 1.0)
        c[i] = slope / v
        rhs[i] = -g[i] * (distance / v if v > distance else 1.0)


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
    """Set out = -D^-2 g, with the true distances to the bounds."""
    x, g, lower, upper = x[start:stop], g[start:stop], lower[start:stop], upper[start:stop]
    weights, out = weights[start:stop], out[start:stop]
    for i in range(x.size):
        below, above = x[i] - lower[i], upper[i] - x[i]
        typical = length * (1.0 / np.sqrt(weights[i]))
        distance = below if g[i] >= 0.0 else above
        out[i] = -g[i] * (distance / typical if distance < typical else 1.0) / weights[i]


@kernel
def add_path_length(start: int, stop: int, old: Vector, new: Vector, path: Vector) -> None:
    old, new, path = old[start:stop], new[start:stop], path[start:stop]
    for i in range(old.size):
        path[i] += abs(new[i] - old[i])


@kernel
def residual(x: float, g: float, lower: float, upper: float, path: float) -> float:
    """Return v g for one variable. Its path length caps v, so that a far bound acts as none."""
    return g * lesser(x - lower if g >= 0.0 else upper - x, path + OFFSET * abs(x))


@summing_kernel
def squared_residuals(
    start: int, stop: int, x: Vector, g: Vector, y: Vector, h: Vector, lower: Vector, upper: Vector, path: Vector
) -> tuple[float, float]:
    """Return the squared norms of the residual (4.2) at x, where the gradient is g, and at y, where it is h."""
    x, g, y, h = x[start:stop], g[start:stop], y[start:stop], h[start:stop]
    lower, upper, path = lower[start:stop], upper[start:stop], path[start:stop]
    at_x = at_y = 0.0
    for i in range(x.size):
        first = residual(x[i], g[i], lower[i], upper[i], path[i])
        second = residual(y[i], h[i], lower[i], upper[i], path[i])
        at_x, at_y = at_x + first * first, at_y + second * second
    return at_x, at_y


@kernel
def largest_projected(start: int, stop: int, x: Vector, g: Vector, lower: Vector, upper: Vector) -> float:
    """Return max |x - P(x - g)|, with P the projection onto the box."""
    x, g, lower, upper = x[start:stop], g[start:stop], lower[start:stop], upper[start:stop]
    most = 0.0
    for i in range(x.size):
        below, above = x[i] - lower[i], upper[i] - x[i]
        most = greater(lesser(abs(g[i]), below if g[i] >= 0.0 else above), most)
    return most


@kernel
def largest_with_room(start: int, stop: int, x: Vector, lower: Vector, upper: Vector, factor: float) -> float:
    """Return max |x_i| over the entries whose bound on the side away from zero is over `factor` times as large."""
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
    """Return the squared norms of x, of x with each entry capped at the width of its bounds, and of the path lengths.

    After these come the largest terms of the first sum and of the last.
    """
    x, path, weights = x[start:stop], path[start:stop], weights[start:stop]
    lower, upper = lower[start:stop], upper[start:stop]
    whole = capped = path_sum = largest = longest = 0.0
    for i in range(x.size):
        size = lesser(abs(x[i]), greater(upper[i] - lower[i], NARROWEST * abs(x[i])))
        x_term, path_term = x[i] * weights[i] * x[i], path[i] * weights[i] * path[i]
        whole += x_term
        capped += size * weights[i] * size
        path_sum += path_term
        largest, longest = greater(x_term, largest), greater(path_term, longest)
    return whole, capped, path_sum, largest, longest


@summing_kernel
def relative_to_path(
    start: int, stop: int, step: Vector, path: Vector, weights: Vector, c: Vector, hessian_norm: float, least: float
) -> tuple[float, float]:
    """Return the sum of (s_i / path_i)^2 over the variables with C_ii < |H| W_ii, and s'Cs.

    In the scaled variables, no path counts as shorter than `least`.
    """
    step, path, weights, c = step[start:stop], path[start:stop], weights[start:stop], c[start:stop]
    total = bound_term = 0.0
    for i in range(step.size):
        bound_term += step[i] * c[i] * step[i]
        square = step[i] * step[i] / (path[i] * path[i] + least * least / weights[i])
        total += square if (c[i] < hessian_norm * weights[i]) & (step[i] != 0.0) else 0.0
    return total, bound_term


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
    hessian_norm: float,
    near: float,
    mask: Indices,
) -> None:
    """Mark the variables that are within the scaled distance `near` of a bound, and that -g_i / H_ii takes well away.

    H_ii is taken as a third of the `diagonal` at the `old` point, or as `hessian_norm` times W_ii if that is more.
    """
    for i in range(unsigned(start), unsigned(stop)):
        behind = x[i] - lower[i] if g[i] < 0.0 else upper[i] - x[i]
        away = (behind - abs(x[i] - old[i])) * greater(diagonal[i] / 3, hessian_norm * weights[i]) <= abs(g[i])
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
    hessian_norm: float,
    near: float,
    length: float,
    mask: Indices,
) -> None:
    """Set the mask to -1 or 1 where -g_i / H_ii would cross a bound that is within the fraction `near` of its scale."""
    x, g, lower, upper = x[start:stop], g[start:stop], lower[start:stop], upper[start:stop]
    weights, mask = weights[start:stop], mask[start:stop]
    for i in range(x.size):
        below, above = x[i] - lower[i], upper[i] - x[i]
        distance, side = (below, -1) if g[i] >= 0.0 else (above, 1)
        scale = lesser(below + above, greater(length / np.sqrt(weights[i]), abs(x[i])))
        active = (distance * hessian_norm * weights[i] <= abs(g[i])) & (distance <= near * scale)
        mask[i] = side if active else 0
