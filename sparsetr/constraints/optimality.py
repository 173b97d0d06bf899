"""How far a point is from meeting the optimality conditions. Nothing here calls the user's functions."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sparsetr.arrays import EPS, Indices, Vector
from sparsetr.constraints.duals import Duals
from sparsetr.constraints.merit import ConstrainedPoint
from sparsetr.constraints.rows import ConstraintSet
from sparsetr.kernels import sizes as kernels
from sparsetr.linalg.box import Box
from sparsetr.runs.result import NEAR

# However large x has grown, no violation may exceed what a move by this fraction of its plausible size could mend.
REAL_VIOLATION = 1e-6
# The rows cannot be met if their linearisation has no feasible point within so many typical moves.
OUT_OF_REACH = 1e6


@dataclass(frozen=True)
class Optimality:
    """The measures of one point with its multipliers, under the present scales."""

    point: ConstrainedPoint
    rows: ConstraintSet
    box: Box
    duals: Duals

    @cached_property
    def _terms(self) -> Vector:
        point, box = self.point, self.box
        vectors = point.x, point.g, point.plain.g, self.duals.scales.x, box.lower, box.upper
        return point.jacobian.space.sum(kernels.slope_terms, *vectors)

    @property
    def x_norm(self) -> float:
        """The norm of x, of which `tol` is a fraction."""
        return np.sqrt(self._terms[3] / self.point.jacobian.space.global_size)

    @property
    def f_rounding(self) -> float:
        """The change of f that the round-off of x brings."""
        return EPS * self._terms[2]

    @cached_property
    def row_rounding(self) -> Vector:
        """The same for each row."""
        return EPS * self.point.jacobian.reach(np.abs(self.point.x))

    @cached_property
    def gap(self) -> float:
        """The most that the linearised Lagrangian falls over a typical move, plus the complementarity of the rows."""
        point, (lower, upper) = self.point, self.rows.sides
        slack = np.abs(np.where(point.y > 0, upper - point.values, point.values - lower))
        slack = np.minimum(slack, self.duals.scales.rows) - self.duals.noise - 4 * self.row_rounding
        return self._terms[0] + np.abs(point.y) @ np.maximum(slack, 0.0)

    def is_balanced(self, tol: float) -> bool:
        """Return whether the multipliers cancel so nearly all the slope of f that no step is needed to show `tol`."""
        return bool(self.gap <= 1e-4 * tol * self._terms[1])

    @property
    def error(self) -> float:
        """The gap over the size of f, which stays meaningful where the slope of f itself vanishes."""
        return self.gap / (self.duals.scales.f * self.point.jacobian.space.global_size)

    def is_feasible(self, tol: float) -> bool:
        """Return whether each row is met to its noise, or could be met by a move of this fraction of the sizes."""
        point, duals, scales = self.point, self.duals, self.duals.scales
        violations = np.abs(self.rows.violations(point.values)) - duals.noise
        if np.all(violations <= 0):
            return True
        # One noisy row shakes them all.
        fraction = max(tol, 1e-13, min(np.max(duals.noise / scales.rows), 100 * tol))
        allowed = fraction * point.jacobian.reach(scales.x) + 8 * (self.row_rounding + EPS * np.abs(point.values))
        if not np.all(violations <= allowed):
            return False
        first = point.jacobian.reach(scales.first_x)
        real = max(REAL_VIOLATION, fraction) * self._plausible_growth(first) * first
        return bool(np.all(violations <= real + 8 * EPS * np.abs(point.values)))

    def has_fallen(self, fraction: float) -> bool:
        """Return whether the gap is this fraction of the slope of f, now or at the start, or is mere round-off."""
        slope = max(self._terms[1], self.duals.scales.first_slope)
        return bool(self.gap <= fraction * slope or self.error <= 100 * EPS)

    def has_drifted(self) -> bool:
        """Return whether x has grown vastly, while the slope that is left has not really fallen since the start."""
        scales, space = self.duals.scales, self.point.jacobian.space
        if not space.largest(scales.x / scales.first_x) > 1e6:
            return False
        point, box = self.point, self.box
        vectors = point.x, point.g, point.plain.g, scales.first_x, box.lower, box.upper
        fall, slope, *_ = space.sum(kernels.slope_terms, *vectors)
        return bool(fall > 1e-6 * max(slope, scales.first_change))

    def is_hopeless(self) -> bool:
        """Return whether the multipliers prove that no point within reach meets the linearised rows."""
        point, scales, space = self.point, self.duals.scales, self.point.jacobian.space
        price = point.y @ self.rows.violations(point.values)
        if not price > OUT_OF_REACH * scales.f:
            return False
        pull = point.jacobian.pulled(point.y)
        moves = np.minimum(self.box.room_downhill(point.x, pull), OUT_OF_REACH * scales.x)
        return bool(space.dot(np.abs(pull), moves) < price / 2)

    def active_mask(self) -> Indices:
        """Return -1 or 1 for a variable that is near its lower or upper bound, and whose slope would cross that."""
        point, scales = self.point, self.duals.scales
        distance = self.box.room_downhill(point.x, point.g) / scales.x
        active = distance <= np.minimum(NEAR, np.abs(point.g) * scales.x / scales.f)
        return np.where(active, np.where(point.g >= 0, -1, 1), 0)

    def _plausible_growth(self, first_reach: Vector) -> float:
        """Return the factor by which the limits, the active bounds or the change of f could have made x grow."""
        point, scales, space = self.point, self.duals.scales, self.point.jacobian.space
        limits = np.abs(np.clip(point.values, *self.rows.sides)) * (point.y != 0)
        by_rows = np.max(limits / first_reach, initial=1.0, where=first_reach > 0)
        by_bounds = space.largest(point.x * (self.active_mask() != 0) / scales.first_x)
        return max(by_rows, by_bounds, abs(point.plain.f - scales.first_f) / scales.first_change)
