"""A second opinion on a derivative that short differences contradict: does it integrate to the change over a long line?

Single precision, or an inner solve that stops at a tolerance, gives a function a fine ripple with slopes of its own.
A right derivative ignores the ripple, so its error over the pieces of a long line is mere scatter. A mistake adds up.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.polynomial import Legendre

from sparsetr.arrays import Vector

# The line has this many pieces, each of this fraction of the size of x.
PIECES, PIECE_LENGTH = 8, 0.04
# An error is put down to an inexact model up to this many times its scatter, but never beyond the second figure.
SCATTERS, GROSS = 2.0, 0.05
# An adaptive integrator is smooth between changes of its steps, so its error is up to this many times the largest
# scatter on any line. That excuses no more than the second figure, a few times the usual default tolerance.
KINKED, ADAPTIVE = 30.0, 3e-3
# A stationary iteration leaves no scatter. This error is put down to one, unless it is this fraction of a single entry.
SMOOTH_ERROR, ONE_ENTRY = 1e-4, 0.01


@dataclass(frozen=True)
class Balance:
    """The claimed slopes at the ends of the pieces, and their error over each piece. Both are relative."""

    slopes: Vector
    errors: Vector

    @classmethod
    def of(cls, values: Vector, slopes: Vector, terms: Vector) -> "Balance":
        """Compare the claimed slopes with the differences of the values over each piece.

        Each slope is a sum whose terms have the 2-norm in `terms`.
        """
        size = max(terms.mean(), np.abs(slopes).mean())
        return cls(slopes / size, (np.diff(values) / PIECE_LENGTH - _means() @ slopes) / size)

    @property
    def scatter(self) -> float:
        """The deviation of the errors from a smooth course."""
        return float(np.sqrt(np.mean(np.diff(self.errors, 3) ** 2) / 20))

    @property
    def accuracy(self) -> float:
        return float(max(abs(self.errors.mean()), self.scatter / PIECES))

    def is_scatter(self, slight: float) -> bool:
        return bool(self.accuracy <= min(SCATTERS * self.scatter + slight, GROSS))

    @property
    def drifts(self) -> bool:
        """Whether both the claim and its error clearly change along the line."""
        least = 10 * self.scatter + SMOOTH_ERROR * self.accuracy
        return bool(np.ptp(self.slopes) > least and np.ptp(self.errors) > least)


def adaptive_error(balances: list[Balance]) -> float:
    """Return the relative error that a model with this much scatter may owe to steps or a mesh that adapt to x."""
    return min(KINKED * max(balance.scatter for balance in balances), ADAPTIVE)


def slight_error(n: int) -> float:
    """Return the relative error that is tolerated without any sign of an inexact model, for n variables."""
    return min(SMOOTH_ERROR, ONE_ENTRY / n**0.5)


@cache
def _means() -> Vector:
    """Return the matrix that maps a polynomial's values at the ends of the pieces to its means over them."""
    ends = np.arange(PIECES + 1)
    return np.transpose([np.diff(Legendre.fit(ends, unit, PIECES).integ()(ends)) for unit in np.eye(PIECES + 1)])
