"""A point together with the scaling, the bounds and the typical sizes that give a length its meaning there."""

from dataclasses import dataclass, replace

import numpy as np

from sparsetr.arrays import Vector
from sparsetr.linalg.box import Box
from sparsetr.linalg.space import Space
from sparsetr.scaling.typical import TypicalX


@dataclass(frozen=True)
class ScaledPoint:
    """The point x and its gradient. The weights of `space` are the diagonal scaling."""

    space: Space
    box: Box
    typical: TypicalX
    x: Vector
    g: Vector

    def weighted(self, weights: Vector) -> "ScaledPoint":
        """Return the same point under another scaling."""
        return replace(self, space=self.space.weighted(weights))

    def difference_lengths(self) -> Vector:
        """Return, for each variable, the length of which a finite difference should take a fixed fraction."""
        return self.typical.difference_lengths(self.space, self.x)

    def inward(self) -> Vector:
        """Return those lengths, each signed towards the farther bound, so that a forward difference has room."""
        above, below = self.box.upper - self.x, self.x - self.box.lower
        lengths = np.minimum(self.difference_lengths(), 1e7 * np.maximum(above, below))
        return np.where(above >= below, lengths, -lengths)

    def steepest_descent(self) -> Vector:
        """Return the direction of steepest descent in the scaled variables, without those that are on a bound."""
        has_room = self.box.room_downhill(self.x, self.g) > 1e-8 * self.difference_lengths()
        return -self.g / self.space.weights * has_room
