"""A point at which curvature is wanted."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from sparsetr.arrays import Vector
from sparsetr.linalg.box import Box
from sparsetr.linalg.space import Space
from sparsetr.scaling.typical import TypicalX

Gradient: TypeAlias = Callable[[Vector], Vector]


@dataclass(frozen=True)
class ScaledPoint:
    """x and its gradient, with all that gives a length a meaning there."""

    space: Space
    box: Box
    spans: TypicalX
    x: Vector
    g: Vector

    def weighted(self, weights: Vector) -> "ScaledPoint":
        """The same point in other units."""
        return replace(self, space=self.space.weighted(weights))

    def lengths(self) -> Vector:
        """For each variable, the length of which a difference should take a fixed share."""
        return self.spans.probe_lengths(self.space, self.x)

    def inward(self) -> Vector:
        """Each variable's length, signed towards its roomier side, so that a product costs one gradient."""
        above, below = self.box.upper - self.x, self.x - self.box.lower
        return np.where(above >= below, 1.0, -1.0) * np.minimum(self.lengths(), 1e7 * np.maximum(above, below))

    def downhill(self) -> Vector:
        """The steepest descent of the variables that have room."""
        room = np.where(self.g > 0, self.x - self.box.lower, self.box.upper - self.x)
        return -self.g / self.space.weights * (room > 1e-8 * self.lengths())
