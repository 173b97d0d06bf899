"""The typical size of each variable, as far as it is known without any curvature (Dennis and Schnabel's typx)."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from sparsetr.arrays import EPS, Vector
from sparsetr.kernels.affine import add_path_length, squared_norms
from sparsetr.linalg.box import LEAST_DISTANCE, Box
from sparsetr.linalg.space import Space

# In the scaled variables, none counts as smaller than this fraction of a typical one.
LEAST_FRACTION = 0.01
# An x that is this much smaller than its path counts as zero, where no relative accuracy can be had.
VANISHED = 1e-13
# A starting value below this may stand for zero, if f bears that out.
NEARLY_ZERO = 1e-6


@dataclass(frozen=True)
class Norms:
    """How large x is in the scaled variables.

    Attributes
    ----------
    x, capped_x, path
        The norms of x, of x with each entry capped at the width of its bounds, and of the path lengths.
    typical_entry
        The length L against which the distances to the bounds are measured.
    """

    x: float = 0.0
    capped_x: float = 0.0
    path: float = 0.0
    typical_entry: float = 1.0

    @property
    def reference(self) -> float:
        """The norm of which `tol` is a fraction."""
        return max(self.capped_x, VANISHED * self.path)


@dataclass(frozen=True)
class TypicalX:
    """Two measures of each variable. Both change with its unit as x does.

    Attributes
    ----------
    size
        The value |x_i| at the start, or `x_scale` if that is larger. It is zero where neither says anything.
    path_length
        The sum of the lengths of the variable's steps. Unlike its size, this ignores an offset.
    """

    size: Vector
    path_length: Vector

    @classmethod
    def at_start(cls, box: Box, x0: Vector, x_scale: Vector | None) -> "TypicalX":
        size = np.abs(box.clip(x0.copy()))
        size *= size > 10 * LEAST_DISTANCE
        return cls(size if x_scale is None else np.maximum(size, x_scale), np.zeros(x0.size))

    def without_negligible(
        self, space: Space, box: Box, x: Vector, f: float, g: Vector, value: Callable[[Vector], float]
    ) -> "TypicalX":
        """Forget the sizes that are too small to change f, as in a start of 1e-30. It takes a value if there are any.

        The gradient alone cannot tell, since it also vanishes at a minimum.
        """
        suspect = (self.size > 0) & (self.size < NEARLY_ZERO) & (np.abs(g) * self.size <= EPS * abs(f))
        if not space.any(suspect):
            return self
        inward = np.where(box.upper - x > x - box.lower, 0.5, -0.5)
        change = value(box.clip(x + suspect * inward * self.size)) - f
        return replace(self, size=self.size * ~suspect) if abs(change) <= 100 * EPS * abs(f) else self

    def filled_in(self, space: Space) -> "TypicalX":
        """Give each variable of unknown size the least known size, since a move that is too short costs little."""
        known = self.size > 0
        least = -space.ranks.max(-self.size.min(initial=1.0, where=known))
        return replace(self, size=np.where(known, self.size, least))

    def add_step(self, space: Space, old: Vector, new: Vector) -> None:
        space.each(add_path_length, old, new, self.path_length)

    def norms(self, space: Space, box: Box, x: Vector, longest_path: float) -> Norms:
        """Measure x in the norm of this space. The norm of the path counts for at most `longest_path`."""
        squares = space.sums_and_maxima(squared_norms, 3, x, self.path_length, box.lower, box.upper, space.weights)
        whole, capped, path, entry, longest = np.sqrt(squares)
        if path:  # An x far below its path is on its way to zero, and one far above it is mostly an offset.
            entry = min(max(entry, 1e-3 * longest), 1e2 * longest)
        elif space.any(self.size):  # `x_scale` can give a start of zero a size.
            entry = max(entry, space.max_norm(self.size))
        else:
            entry = space.max_norm(np.minimum(box.upper - box.lower, space.weights**-0.5))
        return Norms(whole, capped, np.fmin(path, longest_path), entry)

    def difference_lengths(self, space: Space, x: Vector) -> Vector:
        """Return, for each variable, the length of which a finite difference should take a fixed fraction.

        The best step is the geometric mean of the round-off in x and the distance over which f is nonlinear.
        That distance is taken to be size plus path length, but no more than a typical path in the scaled variables.
        """
        unit = space.weights**-0.5
        if space.any(self.path_length > 0):
            known = self.path_length / unit
        elif space.any(self.size > 0):
            known = self.size / unit
        else:
            return unit / space.largest(unit)
        # Variables that have stayed at a bound say nothing, and would dominate a geometric mean.
        known = known[known > 1e-8 * space.largest(known)]
        typical = unit * np.exp(space.mean(np.log(known)))
        nonlinear = np.clip(self.size + self.path_length, LEAST_FRACTION * typical, typical)
        nonlinear = np.maximum(nonlinear, 1e-6 * np.abs(x))  # Differences allow for no larger an offset than this.
        return np.sqrt(nonlinear) * np.sqrt(np.maximum(nonlinear, np.abs(x)))
