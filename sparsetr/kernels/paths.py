"""Breakpoints (4.7), the reflective path (Fig. 8) and the step-back (4.8), for the entries `start:stop`.

The loops load every operand before they choose between them, so that the choice needs no branch.
"""

import numpy as np

from sparsetr.arrays import Vector
from sparsetr.kernels.jit import kernel

# Adding this fraction of a float to it gives the next float.
HALF_ULP = 2.0**-53 * (1 + 2.0**-52)


@kernel
def first_breakpoint(start: int, stop: int, x: Vector, d: Vector, lower: Vector, upper: Vector) -> float:
    """Return the largest t for which x + t d is in the box, which is the least entry of BR in (4.7)."""
    x, d, lower, upper = x[start:stop], d[start:stop], lower[start:stop], upper[start:stop]
    first = np.inf
    for i in range(x.size):
        above, below = upper[i] - x[i], x[i] - lower[i]
        if (above < first * d[i]) | (below < -first * d[i]):
            first = (above if d[i] > 0.0 else below) / abs(d[i])
    return first


@kernel
def fold(y: float, lower: float, upper: float) -> float:
    """Return where a ray ends that would reach y, if it is reflected at every bound that it meets."""
    below = y < lower
    excess = lower - y if below else y - upper
    period = 2.0 * (upper - lower)
    within = excess - period * np.floor(excess / period) if excess > period else excess
    within = period - within if 2.0 * within > period else within
    folded = lower + within if below else upper - within
    return folded if excess > 0.0 else y


@kernel
def step_back(y: float, x: float, lower: float, upper: float, margin: float) -> float:
    """Return y, moved just enough to keep the fraction `margin` = 1 - theta of x's distance to each bound."""
    # An infinite bound makes its limit a NaN, which no comparison selects.
    low, high = lower + margin * (x - lower), upper - margin * (upper - x)
    y = low if y < low else y
    return high if y > high else y


@kernel
def path_step(
    start: int,
    stop: int,
    x: Vector,
    d: Vector,
    t: float,
    reflect: bool,
    margin: float,
    lower: Vector,
    upper: Vector,
    step: Vector,
) -> None:
    """Form the step to the point at t of the reflective path from x along d, or of the projected path.

    The variables bounce independently, so the point needs no sorted breakpoints.
    """
    x, d, step = x[start:stop], d[start:stop], step[start:stop]
    lower, upper = lower[start:stop], upper[start:stop]
    for i in range(x.size):
        y = x[i] + t * d[i]
        y = fold(y, lower[i], upper[i]) if reflect else y
        step[i] = step_back(y, x[i], lower[i], upper[i], margin) - x[i]


@kernel
def step_limits(
    start: int, stop: int, x: Vector, margin: float, lower: Vector, upper: Vector, least: Vector, most: Vector
) -> None:
    """Form the steps from x to the two stepped-back bounds."""
    x, lower, upper = x[start:stop], lower[start:stop], upper[start:stop]
    least, most = least[start:stop], most[start:stop]
    for i in range(x.size):
        least[i] = step_back(-np.inf, x[i], lower[i], upper[i], margin) - x[i]
        most[i] = step_back(np.inf, x[i], lower[i], upper[i], margin) - x[i]


@kernel
def trial_point(
    start: int, stop: int, x: Vector, g: Vector, step: Vector, lower: Vector, upper: Vector, other: Vector, out: Vector
) -> tuple[float, float, int, int]:
    """Set out = x + step, kept within the bounds in spite of round-off.

    Return g'(out - x), the part of that which is due to the rounding, and the numbers of entries in which `out` differs
    from x and from `other`.
    """
    x, step, other, out = x[start:stop], step[start:stop], other[start:stop], out[start:stop]
    g, lower, upper = g[start:stop], lower[start:stop], upper[start:stop]
    slope, rounding, moved, different = 0.0, 0.0, 0, 0
    for i in range(x.size):
        y = x[i] + step[i]
        y = lower[i] if y < lower[i] else y
        y = upper[i] if y > upper[i] else y
        slope += g[i] * (y - x[i])
        rounding += g[i] * ((y - x[i]) - step[i])
        moved += y != x[i]
        different += y != other[i]
        out[i] = y
    return slope, rounding, moved, different


@kernel
def move_bounds_inside(lower: Vector, upper: Vector, least: float) -> None:
    """Replace each finite bound by the next float inside, or one `least` away. With no room, fix at `lower`."""
    for i in range(lower.size):
        gap = upper[i] / 4 - lower[i] / 4
        gap = least if gap > least else gap
        below, above = abs(lower[i]) * HALF_ULP, abs(upper[i]) * HALF_ULP
        low = lower[i] + (below if below > gap else gap) if below < np.inf else lower[i]
        high = upper[i] - (above if above > gap else gap) if above < np.inf else upper[i]
        lower[i], upper[i] = (low, high) if low <= high else (lower[i], lower[i])
