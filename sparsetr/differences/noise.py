"""The noise in each value of a function, from its scatter about a parabola along a short line (Moré and Wild, 2011)."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sparsetr.arrays import Vector
from sparsetr.differences.quotients import Batch
from sparsetr.linalg.box import Box

# The abscissae of the samples. Their spacing is uneven, so that no period in f can hide between them.
ABSCISSAE = np.array([0.0, 0.14, 0.33, 0.46, 0.67, 0.81, 0.98])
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
    deviation = scatter(abscissae, changes, degree=2)
    if t > 1:  # The line may now be long enough to curve, but no rounding is coarser than the first change.
        deviation = np.minimum(deviation, np.where(changes[1] != 0, np.abs(changes[1]), np.inf))
    deviation = np.nan_to_num(deviation, nan=0.0, posinf=0.0)
    # A value that has not changed at all is taken to have no more digits than the best of the others.
    silent, nonzero = ~changes.any(axis=0), values != 0
    precision = np.min(deviation / np.abs(values), initial=np.inf, where=~silent & nonzero & (deviation > 0))
    return np.where(silent & (precision < 1e-3), precision * np.abs(values), deviation)


def noise_on_long_line(fun: Batch, box: Box, x: Vector, values: Vector, line: Vector) -> Vector:
    """Return the noise that only a long line shows, as when a rounded term is added to a smooth one.

    The scatter of a smooth function falls quickly with the degree of the polynomial. Then the result is zero.
    """
    changes = np.array([values, *fun(box.clip(x + a * line) for a in ABSCISSAE[1:])]) - values
    coarse, fine = (np.nan_to_num(scatter(ABSCISSAE, changes, degree), posinf=0.0) for degree in (2, 4))
    return coarse if np.linalg.norm(coarse) < 4 * np.linalg.norm(fine) else np.zeros(values.size)


def scatter(abscissae: Vector, values: ArrayLike, degree: int) -> Any:
    """Return the standard deviation of the values, or of each column, about the least-squares polynomial."""
    residuals = residual_rows(abscissae, degree) @ np.asarray(values)
    return np.hypot.reduce(np.abs(residuals), axis=0) / np.sqrt(len(residuals))


def residual_rows(abscissae: Vector, degree: int) -> Vector:
    """Return orthonormal rows that annihilate the polynomials of this degree on these abscissae."""
    return np.linalg.qr(np.vander(abscissae, degree + 1), mode="complete")[0][:, degree + 1 :].T
