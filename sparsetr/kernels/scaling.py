"""The affine scaling of Definition 4.1, for the entries `start:stop`. `steps/model.py` has the formulas."""

from sparsetr.arrays import Indices, Vector
from sparsetr.kernels.jit import kernel, summing_kernel

# The least distance to a bound, as a share of |x| and outright: too small to matter, yet C and D stay finite.
UNRESOLVED, TINY = 1e-19, 1e-101
# No box counts as narrower than this share of |x|, because floats could not resolve a small part of it.
NARROWEST = 1e-8


@kernel
def lesser(a: float, b: float) -> float:
    """`min`, without the care for NaN that keeps a loop from being vectorised."""
    return a if a < b else b


@kernel
def greater(a: float, b: float) -> float:
    return a if a > b else b


@kernel
def scale_variables(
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
    region: Vector,
    shift: Vector,
    force: Vector,
    descent: Vector,
) -> None:
    """Fill `region` (D^2), `shift` (C), `force` (-g) and `descent` (-D^-2 g)."""
    x, g, lower, upper = x[start:stop], g[start:stop], lower[start:stop], upper[start:stop]
    weights, stiffness, region = weights[start:stop], stiffness[start:stop], region[start:stop]
    shift, force, descent = shift[start:stop], force[start:stop], descent[start:stop]
    for i in range(x.size):
        below, above, size, weight = x[i] - lower[i], upper[i] - x[i], abs(g[i]), weights[i]
        distance, width = below if g[i] >= 0.0 else above, below + above
        eased = greater(distance, UNRESOLVED * abs(x[i]) + TINY)
        pinned = (size > distance * stiffness[i]) & (stiffness[i] >= 0.0)
        eased = greater(eased, lesser(slack, 0.1 * width)) if pinned else eased
        region[i] = weight * greater(length / eased, 1.0)
        shift[i] = size / eased
        force[i] = -g[i] * (distance / eased if eased > distance else 1.0)
        descent[i] = -g[i] * lesser(distance / length, 1.0) / weight


@summing_kernel
def first_order_residuals(
    start: int,
    stop: int,
    x: Vector,
    g: Vector,
    lower: Vector,
    upper: Vector,
    weights: Vector,
    length: float,
    out: Vector,
) -> tuple[float, float]:
    """The squared norms of v g, which is the residual of (4.2), and of x with each entry capped at its range.

    `out` gets |x - P(x - g)|, with P the projection onto the box.
    """
    x, g, weights, out = x[start:stop], g[start:stop], weights[start:stop], out[start:stop]
    lower, upper = lower[start:stop], upper[start:stop]
    residuals = sizes = 0.0
    for i in range(x.size):
        below, above = x[i] - lower[i], upper[i] - x[i]
        distance = below if g[i] >= 0.0 else above
        residual = g[i] * lesser(distance / length, 1.0)
        residuals += residual * residual / weights[i]
        size = lesser(abs(x[i]), greater(below + above, NARROWEST * abs(x[i])))
        sizes += size * size * weights[i]
    for i in range(x.size):
        below, above = x[i] - lower[i], upper[i] - x[i]
        out[i] = lesser(abs(g[i]), below if g[i] >= 0.0 else above)
    return residuals, sizes


@kernel
def mark_active(
    start: int,
    stop: int,
    x: Vector,
    g: Vector,
    lower: Vector,
    upper: Vector,
    stiffness: Vector,
    near: float,
    length: float,
    mask: Indices,
) -> None:
    """-1 or 1 where -g_i / stiffness_i would cross a bound that is within the share `near` of the variable's range."""
    x, g, lower, upper = x[start:stop], g[start:stop], lower[start:stop], upper[start:stop]
    stiffness, mask = stiffness[start:stop], mask[start:stop]
    for i in range(x.size):
        below, above = x[i] - lower[i], upper[i] - x[i]
        distance, side = (below, -1) if g[i] >= 0.0 else (above, 1)
        active = (distance * abs(stiffness[i]) <= abs(g[i])) & (distance <= near * lesser(below + above, length))
        mask[i] = side if active else 0
