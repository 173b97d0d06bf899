"""What a run knows of each variable's scale without any curvature: its size, and the way that it has come."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from sparsetr.arrays import EPS, Vector
from sparsetr.kernels.scaling import add_travel, squared_sizes
from sparsetr.linalg.box import LEAST_DISTANCE, Box
from sparsetr.linalg.space import Space

# No variable's length is less than this share of the typical one, in units,
LEAST_SHARE = 0.01
# nor less than this share of its own size, which is as large an offset as differences allow for.
LEAST_RELATIVE = 1e-6
# An x below the first multiple of its travel is on its way to zero, and one above the second is mostly an offset.
SHRUNK, MOSTLY_OFFSET = 1e-3, 1e2
# An x this much smaller than its travel counts as zero, where no relative accuracy can be had.
VANISHED = 1e-13
# A start below this size may stand for zero, if f bears that out.
CREDIBLE = 1e-6


@dataclass(frozen=True)
class Norms:
    """How large x is, in units.

    Attributes
    ----------
    whole, capped, travel
        The norms of x, of x with each entry capped at its range, and of the way that x has come.
    length
        The typical entry that distances to the bounds are measured against.
    """

    whole: float = 0.0
    capped: float = 0.0
    travel: float = 0.0
    length: float = 1.0

    @property
    def scale(self) -> float:
        """The norm that the tolerance is a share of."""
        return max(self.capped, VANISHED * self.travel)


@dataclass(frozen=True)
class TypicalX:
    """Both vectors change with a variable's unit as x does.

    Attributes
    ----------
    size
        |x| at the start, or `x_scale` if that is larger. Zero where neither says anything.
    travel
        The sum of the lengths of the variable's steps. Unlike its size, this ignores an offset.
    """

    size: Vector
    travel: Vector

    @classmethod
    def at_start(cls, box: Box, x0: Vector, hint: Vector | None) -> "TypicalX":
        size = np.abs(box.clip(x0.copy()))
        size *= size > 10 * LEAST_DISTANCE
        return cls(size if hint is None else np.maximum(size, hint), np.zeros(x0.size))

    def felt(
        self, space: Space, box: Box, x: Vector, f: float, g: Vector, value: Callable[[Vector], float]
    ) -> "TypicalX":
        """Without the small sizes that f cannot feel, as in a start of 1e-30. It takes a `value` if there may be any.

        The slope alone cannot tell, since it also vanishes at a minimum.
        """
        unfelt = (self.size > 0) & (self.size < CREDIBLE) & (np.abs(g) * self.size <= EPS * abs(f))
        if not space.any(unfelt):
            return self
        change = value(box.clip(x + unfelt * np.where(box.upper - x > x - box.lower, 0.5, -0.5) * self.size)) - f
        return replace(self, size=self.size * ~unfelt) if abs(change) <= 100 * EPS * abs(f) else self

    def cautious_sizes(self, space: Space) -> Vector:
        """The sizes, with the least of them for one that is unknown: too short a move costs little."""
        known = self.size > 0
        return np.where(known, self.size, -space.ranks.max(-self.size.min(initial=1.0, where=known)))

    def add(self, space: Space, old: Vector, new: Vector) -> None:
        """Hear of a move."""
        space.each(add_travel, old, new, self.travel)

    def sizes(self, space: Space, box: Box, x: Vector, most_travel: float) -> Norms:
        squares = space.sums_and_maxima(squared_sizes, 3, x, self.travel, box.lower, box.upper, space.weights)
        whole, capped, travel, length, longest = np.sqrt(squares)
        if travel:
            length = min(max(length, SHRUNK * longest), MOSTLY_OFFSET * longest)
        elif not space.any(self.size):
            length = space.extent(np.minimum(box.upper - box.lower, space.weights**-0.5))
        else:
            length = max(length, space.extent(self.size))  # `x_scale` gives a start of zero a size.
        return Norms(whole, capped, np.fmin(travel, most_travel), length)

    def probe_lengths(self, space: Space, x: Vector) -> Vector:
        """For each variable, the length of which a difference should take a fixed share.

        The best difference step is the geometric mean of the round-off in x and the distance over which f
        bends. That distance is taken to be the variable's span, or the typical travel in units if that is less.
        """
        unit, span = space.weights**-0.5, self.size + self.travel
        known = next((a / unit for a in (self.travel, self.size) if space.any(a > 0)), None)
        if known is None:
            return unit / space.largest(unit)
        # Variables that have stayed at a bound say nothing, and would dominate a mean of logarithms.
        known = known[known > 1e-8 * space.largest(known)]
        typical = unit * np.exp(space.mean(np.log(known)))
        bend = np.maximum(np.clip(span, LEAST_SHARE * typical, typical), LEAST_RELATIVE * np.abs(x))
        return np.sqrt(bend) * np.sqrt(np.maximum(bend, np.abs(x)))
