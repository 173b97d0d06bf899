"""The sizes of the variables, the rows and f, in which a constrained run does not depend on the user's units."""

from dataclasses import dataclass

import numpy as np

from sparsetr.arrays import Indices, Vector
from sparsetr.constraints.jacobian import ConstraintJacobian
from sparsetr.constraints.program import Units
from sparsetr.evaluation import Point
from sparsetr.kernels import sizes as kernels
from sparsetr.linalg.box import Box
from sparsetr.linalg.space import Space

# The size of a variable or a row falls by at most this factor an iteration, since either may vanish in passing.
SHRINKING = 0.5
# No variable counts as smaller than this fraction of its size at the start.
LEAST_FRACTION = 0.01


@dataclass(slots=True)
class Scales:
    """The `Units` of the iterate, and what is remembered of those at the start.

    Attributes
    ----------
    first_x, first_f
        The sizes at the start, and f there. Drift is measured from these.
    first_slope, first_change
        The change of f over a move by all of those sizes: by its slope alone, and by its curvature too.
    guessed
        Whether the start was zero, so that those sizes are only a guess.
    """

    x: Vector
    rows: Vector
    f: float
    first_x: Vector
    first_slope: float
    first_change: float
    first_f: float
    guessed: bool

    @classmethod
    def at_start(
        cls, box: Box, point: Point, jacobian: ConstraintJacobian, violations: Vector, linear: Indices, size: Vector
    ) -> "Scales":
        """Return the scales for a start whose variables have this `size`, or zero where that is unknown."""
        space, width = jacobian.space, np.maximum(box.upper - box.lower, kernels.NARROWEST * size)
        guessed = not space.any(size)
        x = np.minimum(1.0, width) if guessed else _filled_in(np.minimum(size, width), jacobian, violations)
        # Linear rows that are far off show that the start says nothing of the size of x.
        reach = jacobian.reach(x)
        needed = np.max(np.abs(violations) / reach, initial=0.0, where=linear & (reach > 0))
        x = np.minimum(needed * x if needed > 1e6 else x, width)
        change = space.dot(np.abs(point.g), x) or max(space.global_size, 1.0)
        rows = _row_sizes(jacobian, x, violations, 0.0)
        return cls(x, rows, change / max(space.global_size, 1), x, change, change, point.f, guessed)

    @property
    def units(self) -> Units:
        return Units(self.x, self.rows, self.f)

    def norm(self, space: Space, s: Vector) -> float:
        """Return the root mean square of s, in the sizes of the variables."""
        return np.sqrt(space.sum(kernels.relative_square, s, self.x) / space.global_size)

    def note_diagonal(self, space: Space, diagonal: Vector, room: Vector | float) -> None:
        """Take account of the diagonal of H at the start, where the gradient may vanish. NaN stands for unknown.

        The curvature is trusted only within this `room`, since it may be singular at a bound.
        """
        change = space.dot(np.nan_to_num(np.abs(diagonal)), np.minimum(self.x, room) ** 2)
        self.first_change = max(self.first_change, change)
        self.f = max(self.f, change / space.global_size)

    def note_curvature(self, curvature: float) -> None:
        """Take account of the curvature along a step from a start that may be the answer, where g is no guide."""
        self.f = max(self.f, curvature)

    def equilibrate(self, space: Space, box: Box, units: Units) -> None:
        """Replace guessed sizes by those that equilibrate H and J, with the same geometric mean."""
        factor = np.exp(space.mean(np.log(self.x / units.x)[self.x == space.largest(self.x)]))
        self.x = self.first_x = np.minimum(factor * units.x, box.upper - box.lower)
        self.rows = factor * units.rows

    def follow(
        self, box: Box, old: Point, new: Point, jacobian: ConstraintJacobian, violations: Vector, steady: bool
    ) -> None:
        """Update the scales after a step. f and g are the user's own. If they are to be `steady`, no size falls."""
        space, n = jacobian.space, jacobian.space.global_size
        shrinking = 1.0 if steady else SHRINKING
        growth = np.sqrt(space.sum(kernels.relative_square, new.x, self.first_x) / n)
        earlier, earlier_rows, earlier_f = self.x, shrinking * self.rows, self.f
        # The variables that lag behind a growing x keep up with it to some extent.
        least = LEAST_FRACTION * np.sqrt(np.clip(growth, 1.0, 1e12))
        if self.guessed and not steady and 1e-9 < growth < 1 and np.all(np.abs(violations) <= growth * self.rows):
            least *= growth
            if (factor := growth / np.sqrt(space.sum(kernels.relative_square, self.x, self.first_x) / n)) < SHRINKING:
                earlier, earlier_rows, earlier_f = factor * earlier, factor * earlier_rows, factor**2 * earlier_f
        self.x = space.vector()
        limits = shrinking, self.first_x, least, box.lower, box.upper
        slope = space.sum(kernels.next_sizes, new.x, new.g, earlier, *limits, self.x)
        self.rows = _row_sizes(jacobian, self.x, violations, earlier_rows)

        # Where the slope of f vanishes, its curvature along the step gives it a size.
        vectors = old.x, old.g, new.x, new.g, self.x, box.lower, box.upper
        square, rise, gradient_square = space.sum(kernels.step_terms, *vectors)
        length = np.sqrt(square / n)
        measurable = length > 1e-6
        curvature = min(np.sqrt(gradient_square / square), 10 * abs(rise) / square) if measurable else 0.0
        # The size that f had is forgotten only as fast as x moves.
        self.f = max(slope / n, curvature, earlier_f / (1 + 100 * length) ** 2)


def _filled_in(size: Vector, jacobian: ConstraintJacobian, violations: Vector) -> Vector:
    """Raise each size towards the move that changes its rows as much as their other variables do."""
    space, known = jacobian.space, size > 0
    natural = np.minimum(1 / jacobian.influence(size, np.abs(violations)), space.largest(size))
    if space.any(~known):
        typical = np.exp(space.mean(np.log(size[known])))
        size = np.where(known, size, np.maximum(natural, LEAST_FRACTION * typical))
    return np.maximum(size, 0.1 * natural)


def _row_sizes(jacobian: ConstraintJacobian, x: Vector, violations: Vector, least: Vector | float) -> Vector:
    sizes = np.maximum(np.maximum(jacobian.norms(x), np.abs(violations) / 100), least)
    return np.where(sizes > 1e-150, sizes, 1.0)
