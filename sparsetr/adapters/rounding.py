"""The point that a model sees, if its variables are of a type with fewer digits than the solver's float64."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sparsetr.arrays import EPS, SINGLE_EPS, Vector

# The distance kept from a bound of zero, about 1e-17. Curvature of log x and the slope of 1 / x fit in float32 there.
# A wider one would hide the k / x of an entropy from the solver.
ZERO_MARGIN = 2.0**-56
# About 1e-12, where the curvature of 1 / x fits too.
WIDER_MARGIN = 2.0**-40


@dataclass(frozen=True)
class Precision:
    """A binary floating-point type. `tiny` is its least normal number, below which XLA and GPUs may see zero."""

    name: str
    eps: float
    tiny: float
    largest: float

    @classmethod
    def of(cls, finfo: Any) -> "Precision":
        return cls(str(finfo.dtype), float(finfo.eps), float(finfo.tiny), float(finfo.max))

    def nearest(self, x: Vector) -> Vector:
        """Return the nearest numbers of this type, as float64. Those beyond its range are infinite."""
        with np.errstate(all="ignore"):
            if self.eps == SINGLE_EPS:
                return x.astype(np.float32).astype(np.float64)
            spacing = self._spacing(x)
            x = np.rint(x / spacing) * spacing
            return np.where(np.abs(x) > self.largest, np.copysign(np.inf, x), x)

    def above(self, bound: Vector) -> Vector:
        """Return the least number, not denormal, that exceeds both the bound and the model's rounding of the bound.

        float32's 0.1 is above 0.1, and yet log(x - 0.1) is infinite there.
        """
        rounded = self.nearest(np.clip(bound, -self.largest, self.largest))
        # The spacing halves above a negative power of two.
        least = rounded + self._spacing(np.nextafter(rounded, np.inf))
        least = np.where(np.abs(least) < self.tiny, np.where(rounded > -self.tiny, self.tiny, 0.0), least)
        return np.where(bound == -np.inf, bound, least)

    def _spacing(self, x: Vector) -> Vector:
        return np.ldexp(self.eps / 2, np.frexp(np.maximum(np.abs(x), self.tiny))[1])


class Rounding:
    """Maps the solver's x, which lies between `lower` and `upper`, to numbers that the model's types hold.

    Those are strictly inside the user's bounds. Where the type has no room for that, the variable is fixed at the
    number that is nearest to their middle.

    Beside a bound of zero the next number is far too close for a model with a root, a logarithm or a quotient, so
    the model sees x plus a margin. A shift, unlike clipping, keeps f consistent with its gradient. And unlike a
    moved bound it leaves the solver a zero, which says nothing of the variable's scale, and a box that does not
    depend on the start, as a checkpoint requires.

    Attributes
    ----------
    start
        The solver's x for the user's `x0`.
    """

    def __init__(
        self,
        parts: Sequence[tuple[slice, Precision]],
        x0: Vector,
        lower: Vector,
        upper: Vector,
        x_scale: Vector | None,
    ) -> None:
        self._parts = [(part, precision) for part, precision in parts if precision.eps > EPS]
        self.lower, self.upper, self._shift = lower.copy(), upper.copy(), np.zeros(x0.size)
        self._least, self._most = lower.copy(), upper.copy()
        for part, precision in self._parts:
            low, high = lower[part], upper[part]
            least, most = precision.above(low), -precision.above(-high)
            cramped = least >= most
            least[cramped] = most[cramped] = precision.nearest(low[cramped] / 2 + high[cramped] / 2)
            self._least[part], self._most[part] = least, most
            over, under = (least == precision.tiny) & ~cramped, (most == -precision.tiny) & ~cramped
            self.lower[part], self.upper[part] = np.where(over, 0.0, least), np.where(under, 0.0, most)
            size = np.abs(np.clip(x0[part], self.lower[part], self.upper[part]))
            margin = _margin(precision, size, np.minimum(most - least, np.inf if x_scale is None else x_scale[part]))
            self._shift[part] = margin * over - margin * under
        self.start = x0 - self._shift

    def seen(self, x: Vector) -> Vector:
        """Return the point at which the model is evaluated, as a new vector that converts exactly to its types."""
        point = x + self._shift
        for part, precision in self._parts:
            point[part] = precision.nearest(np.clip(point[part], self._least[part], self._most[part]))
        return point

    def cleared(self, point: Vector) -> Vector:
        """Return a copy of a `seen` point further from bounds of zero, for derivatives that overflow beside them."""
        point = point.copy()
        for part, precision in self._parts:
            clearance = np.minimum(WIDER_MARGIN, SINGLE_EPS * (self.upper[part] - self.lower[part]))
            near = (self._shift[part] != 0) & (np.abs(point[part]) < clearance)
            point[part][near] = precision.nearest(np.copysign(clearance, point[part])[near])
        return point


def _margin(precision: Precision, size: Vector, limit: Vector) -> Vector:
    """Return the distance to keep from a bound of zero: `ZERO_MARGIN`, or less for a variable of very small scale.

    A start at zero or on the margin says nothing of the scale.
    """
    scale = np.minimum(limit, np.where((size == 0) | (size == ZERO_MARGIN), np.inf, size))
    return np.maximum(np.minimum(ZERO_MARGIN, SINGLE_EPS * scale), precision.tiny)
