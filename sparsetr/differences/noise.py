"""The noise in each value of a function, from its scatter about a parabola along a short line (Moré and Wild, 2011)."""

import numpy as np

from sparsetr.arrays import Vector
from sparsetr.differences.quotients import Batch
from sparsetr.linalg.box import Box
from sparsetr.noise.estimation import ABSCISSAE, residual_rows

# A line on which the values do not change is lengthened by this factor at a time.
LENGTHENING = 20.0
# With this many values at each point, one degree of freedom for each is enough.
MANY_VALUES = 8


def measure_noise(fun: Batch, box: Box, x: Vector, values: Vector, line: Vector, longest: float) -> Vector:
    """Return the standard deviation of the noise in each value, from samples between x and x + line.

    Values that are rounded to a few digits do not change on a short line. So the line grows until most of them do,
    by a factor of at most `longest`.
    """
    abscissae, t = ABSCISSAE[: 4 if values.size >= MANY_VALUES else 6], 1.0
    while True:
        (first,) = fun([box.clip(x + t * abscissae[1] * line)])
        unchanged = np.count_nonzero((first == values) & (values != 0))
        if 2 * unchanged <= np.count_nonzero(values) or t >= longest:
            break
        t = min(LENGTHENING * t, longest)
    changes = np.array([values, first, *fun(box.clip(x + t * a * line) for a in abscissae[2:])]) - values
    deviation = _scatter(abscissae, changes, degree=2)
    if t > 1:  # The line may now be long enough to curve, but no rounding is coarser than the first change.
        deviation = np.minimum(deviation, np.where(changes[1] != 0, np.abs(changes[1]), np.inf))
    return np.nan_to_num(deviation, nan=0.0, posinf=0.0)


def noise_on_long_line(fun: Batch, box: Box, x: Vector, values: Vector, line: Vector) -> Vector:
    """Return the noise that only a long line shows, as when a rounded term is added to a smooth one.

    The scatter of a smooth function falls quickly with the degree of the polynomial. Then the result is zero.
    """
    changes = np.array([values, *fun(box.clip(x + a * line) for a in ABSCISSAE[1:])]) - values
    coarse, fine = (np.nan_to_num(_scatter(ABSCISSAE, changes, degree), posinf=0.0) for degree in (2, 4))
    return coarse if np.linalg.norm(coarse) < 4 * np.linalg.norm(fine) else np.zeros(values.size)


def _scatter(abscissae: Vector, changes: Vector, degree: int) -> Vector:
    residuals = residual_rows(abscissae, degree) @ changes
    return np.hypot.reduce(np.abs(residuals), axis=0) / np.sqrt(len(residuals))
