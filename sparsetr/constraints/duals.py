"""The augmented Lagrangian's parameters, and how they follow the steps. docs/constraints.md has the reasons.

With multipliers m and penalties r, a row of value c counts as being at z = c + m / r. Its acting multiplier y is r
times the distance by which z lies outside the limits, and it adds (y^2 - m^2) / 2r to f. The gradient is g + J'y.
"""

from dataclasses import dataclass, field, replace
from typing import TypeAlias

import numpy as np

from sparsetr.arrays import Indices, Vector
from sparsetr.constraints.sqp_control import SqpControl
from sparsetr.differences.jacobian import JacobianSteps

Sides: TypeAlias = tuple[Vector, Vector]

# To begin with, moving every row by its size costs this many times what such a move of x changes f by.
FIRST_PRICE = 10.0
# The level changes by at most this factor at a time.
BOLDEST = 100.0
# A row's size falls by at most this factor at a time, since a gradient may vanish in passing.
SHRINKING = 0.3
# An early update must cut the energy of the steps to this share of the greatest of the last few.
DESCENT, REMEMBERED = 0.9, 3


@dataclass(slots=True)
class Duals:
    """The penalty of a row is the `level` over the square of its size, shared among the rows.

    Attributes
    ----------
    multipliers, estimate
        Those in the function that the loop minimises; and the latest step's, which weigh the rows' curvature.
    sizes, noise
        For each row: its change over a typical move of x, and the noise that has been measured in it.
    level, floor
        In the units of f. The level is not lowered below `floor` times the change of f over a typical move.
    scale
        The greatest such change so far.
    energies
        Of the latest steps that led to an update: their gain, plus that of the update.
    least, stuck
        The least violation at an update, and the updates since it was last halved.
    """

    multipliers: Vector
    estimate: Vector
    sizes: Vector
    noise: Vector
    level: float
    scale: float
    sqp: SqpControl
    floor: float = FIRST_PRICE
    energies: list[float] = field(default_factory=list)
    least: float = np.inf
    stuck: int = 0
    columns: list[JacobianSteps] = field(default_factory=list)

    @classmethod
    def first(cls, reach: Vector, violations: Vector, change: float, linear: bool) -> "Duals":
        """`reach` and `change` are those of the rows and of f over a typical move."""
        zero, sizes = np.zeros(reach.size), np.maximum(reach, np.abs(violations) / BOLDEST)
        sqp = SqpControl(np.inf) if linear else SqpControl()
        return cls(zero, zero, np.where(sizes > 0, sizes, 1.0), zero, FIRST_PRICE * change, change, sqp)

    @property
    def penalties(self) -> Vector:
        return self.level / self.sizes.size / self.sizes / self.sizes

    def part(self, rows: Indices) -> "Duals":
        """The multipliers and the penalties of these rows alone."""
        sizes = self.sizes[rows]
        return replace(self, multipliers=self.multipliers[rows], sizes=sizes, level=self.level * sizes.size / rows.size)

    def acting(self, values: Vector, sides: Sides) -> Vector:
        """y, formed so that a small multiplier is not lost beside a large value."""
        m, r = self.multipliers, self.penalties
        return np.maximum(m + r * (values - sides[1]), 0.0) + np.minimum(m + r * (values - sides[0]), 0.0)

    def residuals(self, values: Vector, sides: Sides) -> Vector:
        """(y - m) / r. That is a row's violation, or the slack that its multiplier says it should not have."""
        return np.clip(-self.multipliers / self.penalties, values - sides[1], values - sides[0])

    def charges(self, values: Vector, sides: Sides) -> Vector:
        """What each row adds to f."""
        residuals = self.residuals(values, sides)
        return residuals * (self.multipliers + self.penalties * residuals / 2)

    def gain(self, y: Vector) -> float:
        """What it is worth to the dual problem to take y for the multipliers."""
        return float(np.sum((y - self.multipliers) ** 2 / self.penalties) / 2)

    def hear(self, estimate: Vector) -> None:
        self.estimate = estimate

    def descends(self, energy: float) -> bool:
        return len(self.energies) < REMEMBERED or energy <= DESCENT * max(self.energies)

    def update(self, energy: float, violation: float) -> None:
        """Take the estimate for the multipliers."""
        self.multipliers, self.energies = self.estimate, [*self.energies, energy][-REMEMBERED:]
        halved = violation <= self.least / 2
        self.least, self.stuck = (violation, 0) if halved else (self.least, self.stuck + 1)

    def set_level(self, level: float) -> None:
        self.level = level

    def adopt(self) -> None:
        self.multipliers = self.estimate

    def stiffen(self, factor: float) -> None:
        self.level *= min(max(factor, 1.0), BOLDEST)

    def soften(self, change: float) -> bool:
        """Lower the level, if the `change` of f over a typical move allows. That gets harder each time."""
        if not self.level > 10 * self.floor * change:
            return False
        self.level, self.floor = max(self.level / BOLDEST, self.floor * change), 2 * self.floor
        return True

    def reweigh(self, reach: Vector, violations: Vector, change: float) -> None:
        """Follow the sizes of the rows and of f."""
        sizes = np.maximum(np.maximum(reach, np.abs(violations) / BOLDEST), SHRINKING * self.sizes)
        self.sizes = np.where(reach > 0, sizes, self.sizes)
        self.level, self.scale = max(self.level, change), max(self.scale, change)

    def know(self, noise: Vector) -> None:
        self.noise = noise

    def keep(self, columns: list[JacobianSteps]) -> None:
        self.columns = columns
