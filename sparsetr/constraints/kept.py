"""The linear rows with `keep_feasible`, outside which the user's functions are not called."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import coo_array

from sparsetr.arrays import EPS, Indices, Vector
from sparsetr.constraints.jacobian import ConstraintJacobian
from sparsetr.linalg.box import Box

# The steps aim this fraction of a row's terms inside its limits, so that round-off cannot take them outside.
MARGIN = 1e-13


@dataclass(frozen=True)
class KeptRows:
    """The inequalities lower <= Jx <= upper in the free variables, which hold strictly at the `anchor`.

    The rows are those of the constraints that `places` marks. One that is not kept, or has no interior, has infinite
    limits.
    """

    jacobian: ConstraintJacobian
    lower: Vector
    upper: Vector
    places: Indices
    anchor: Vector
    box: Box

    @classmethod
    def around(
        cls, x: Vector, box: Box, jacobian: ConstraintJacobian, values: Vector, sides: Vector, places: Indices
    ) -> "KeptRows":
        """Return those rows that are clearly inside their `sides` at x, where they have these values."""
        offset = values - jacobian.times(x)
        # Round-off in the user's own sum must not take a point outside either.
        rounding = 4 * EPS * (jacobian.reach(np.abs(x)) + np.abs(offset))
        guard = np.where(np.minimum(values - sides[0], sides[1] - values) > 1e3 * rounding, rounding, -np.inf)
        return cls(jacobian, sides[0] - offset + guard, sides[1] - offset - guard, places, x, box)

    def admit(self, x: Vector) -> bool:
        return bool(np.all(self._slacks(x) >= 0))

    def first_breakpoint(self, x: Vector, s: Vector) -> float:
        """Return the largest t for which x + ts meets the rows."""
        change = self.jacobian.times(s)
        return 1 / np.max(np.array([-change, change]) / self._slacks(x), initial=0.0, where=change != 0)

    def tightened(
        self, sides: tuple[Vector, Vector], slices: tuple[slice, ...], sizes: Vector
    ) -> tuple[Vector, Vector]:
        """Return the limits of all rows as a step should aim at them, for variables of these sizes."""
        margins = np.minimum(MARGIN * self.jacobian.reach(sizes), self._slacks(self.anchor))
        places = np.repeat(self.places, [rows.stop - rows.start for rows in slices])
        lower, upper = sides[0].copy(), sides[1].copy()
        lower[places] += np.where(np.isfinite(self.lower), margins[0], 0.0)
        upper[places] -= np.where(np.isfinite(self.upper), margins[1], 0.0)
        return lower, upper

    def shift_inside(self, x: Vector) -> Vector:
        """Return a short move towards the anchor that takes x inside the rows."""
        slacks = self._slacks(x)
        needed = np.max(slacks / (slacks - self._slacks(self.anchor)), initial=0.0, where=slacks < 0)
        return min(2 * needed, 1.0) * (self.anchor - x)

    def room_around(self, x: Vector) -> Box:
        """Return a box around x that is inside the rows, for the probes of finite differences.

        A variable that active rows block on both sides keeps its own bounds, since a difference must have some room.
        """
        box, explicit = self.box, ~self.jacobian.implicit
        entries, slacks = coo_array(self.jacobian.entries(explicit)), self._slacks(x)[:, explicit]
        # Each variable of a row may use an equal part of half its slack.
        parts = slacks[:, entries.row] / np.abs(entries.data) / (2 * np.bincount(entries.row)[entries.row])
        down, up = x - box.lower, box.upper - x
        np.minimum.at(down, entries.col, np.where(entries.data > 0, parts[0], parts[1]))
        np.minimum.at(up, entries.col, np.where(entries.data > 0, parts[1], parts[0]))
        free = np.maximum(down, up) > 1e-7 * np.maximum(np.abs(x), np.abs(self.anchor))
        return Box(np.where(free, box.clip(x - down), box.lower), np.where(free, box.clip(x + up), box.upper))

    def _slacks(self, x: Vector) -> Vector:
        values = self.jacobian.times(x)
        return np.array([values - self.lower, self.upper - values])
