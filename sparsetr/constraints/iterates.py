"""Steps 1 and 4 of Fig. 4 with constraints, and the typical moves by which the constraints are scaled."""

from dataclasses import dataclass, field

import numpy as np

from sparsetr.arrays import Vector
from sparsetr.constraints.lagrangian import ConstrainedPoint, Lagrangian
from sparsetr.constraints.provider import AugmentedCurvature
from sparsetr.evaluation import Point
from sparsetr.kernels import weights as kernels
from sparsetr.linalg.box import Box
from sparsetr.linalg.space import Space
from sparsetr.scaling.typical import LEAST_FRACTION
from sparsetr.subproblems.model import ScaledModel, Subproblem
from sparsetr.trust_region.iterates import Iterates


def typical_moves(space: Space, box: Box, a: Vector, b: Vector, least: float = 0.0, cap: float = 0.0) -> Vector:
    """The greater of |a| and |b|, within the box's width. It is at least `least` units, or `cap` if that is less."""
    moves = space.vector()
    space.each(kernels.typical_moves, a, b, space.weights, float(least), float(cap), box.lower, box.upper, moves)
    return moves


@dataclass(frozen=True)
class ConstrainedIterates(Iterates):
    """Two lists each hold at most one item.

    `systems` has the model whose system was solved last, for the correction of a step among curved constraints.
    `previous` has the point from which the last step began.
    """

    objective: Lagrangian
    provider: AugmentedCurvature
    systems: list[ScaledModel] = field(default_factory=list)
    previous: list[ConstrainedPoint] = field(default_factory=list)

    @property
    def point(self) -> ConstrainedPoint:
        assert isinstance(self.state.point, ConstrainedPoint)
        return self.state.point

    def moves(self, ranges: Vector | None = None) -> Vector:
        """How far each variable typically moves, by its size or by these ranges."""
        a, b = (self.state.typical.size, self.point.x) if ranges is None else (ranges, ranges)
        return typical_moves(self.variables.space, self.variables.box, a, b, *self._least())

    def least_moves(self) -> Vector:
        least, cap = self._least()
        return np.minimum(least / np.sqrt(self.variables.space.weights), cap)

    def _least(self) -> tuple[float, float]:
        """No scaled variable moves less than a fraction of a typical one, unless that exceeds all of x."""
        space, state = self.variables.space, self.state
        cap = max(space.largest(state.typical.size), space.largest(self.point.x)) or np.inf
        return LEAST_FRACTION * state.norms.typical_entry, cap

    def change(self) -> float:
        """The change of f over a typical move."""
        return self.variables.space.dot(np.abs(self.point.plain.g), self.moves()) or self.objective.duals.scale

    def go_to(self, point: Point, reduction: float) -> None:
        self.previous[:] = [self.point]
        super().go_to(point, reduction)

    def rate_anew(self) -> None:
        """The multipliers or the penalties have changed, and with them f and g at the same x."""
        old = self.point
        self.previous.clear()
        new = self.objective.rated(old.plain, old.values, old.jacobian)
        self.state.change_objective(self.variables.space, self.variables.box, new)

    def _solved(self, model: ScaledModel) -> Subproblem:
        self.systems[:] = [] if self.objective.rows.linear else [model]
        return super()._solved(model)
