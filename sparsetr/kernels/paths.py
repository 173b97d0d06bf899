"""Breakpoints (4.7), the reflective path (Fig. 8) and the step-back (4.8), for the entries `start:stop`."""

import numpy as np

from sparsetr.arrays import Vector
from sparsetr.kernels.jit import kernel


@kernel
def first_breakpoint(start: int, stop: int, x: Vector, d: Vector, lower: Vector, upper: Vector) -> float:
    """The largest t for which x + t d is in the box: the least entry of BR in (4.7)."""
    x, d, lower, upper = x[start:stop], d[start:stop], lower[start:stop], upper[start:stop]
    first = np.inf
    for i in range(x.size):
        room = upper[i] - x[i] if d[i] > 0.0 else x[i] - lower[i]
        if room < first * abs(d[i]):
            first = room / abs(d[i])
    return first


@kernel
def fold(y: float, lower: float, upper: float) -> float:
    """Where a ray ends that would reach y, if it is reflected at every bound that it meets."""
    if lower <= y <= upper:
        return y
    below = y < lower
    excess = lower - y if below else y - upper
    width = upper - lower
    if excess > width:
        excess %= 2.0 * width
        excess = min(excess, 2.0 * width - excess)
    return lower + excess if below else upper - excess


@kernel
def step_back(y: float, x: float, lower: float, upper: float, margin: float) -> float:
    """y, moved as little as needed to keep the share `margin` = 1 - theta of x's distance to each bound."""
    low = lower + margin * (x - lower) if lower > -np.inf else lower
    high = upper - margin * (upper - x) if upper < np.inf else upper
    return min(max(y, low), high)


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
    """The step to the point at t of the reflective path from x along d, or of the clipped path.

    The variables bounce independently, so the point needs no sorted breakpoints.
    """
    x, d, step = x[start:stop], d[start:stop], step[start:stop]
    lower, upper = lower[start:stop], upper[start:stop]
    for i in range(x.size):
        y = x[i] + t * d[i]
        if reflect:
            y = fold(y, lower[i], upper[i])
        step[i] = step_back(y, x[i], lower[i], upper[i], margin) - x[i]


@kernel
def step_limits(
    start: int, stop: int, x: Vector, margin: float, lower: Vector, upper: Vector, low: Vector, high: Vector
) -> None:
    """The least and the greatest step that the step-back allows each variable."""
    x, lower, upper = x[start:stop], lower[start:stop], upper[start:stop]
    low, high = low[start:stop], high[start:stop]
    for i in range(x.size):
        low[i] = step_back(-np.inf, x[i], lower[i], upper[i], margin) - x[i]
        high[i] = step_back(np.inf, x[i], lower[i], upper[i], margin) - x[i]
