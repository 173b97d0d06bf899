"""Steps 1 and 4 of Fig. 4 with rows: the model has their penalty, and the memory learns without it."""

from dataclasses import dataclass, field, replace

import numpy as np

from sparsetr.arrays import Vector
from sparsetr.constraints.curvature import LagrangianSource
from sparsetr.constraints.lagrangian import ConstrainedPoint
from sparsetr.constraints.penalty import Penalty, PenaltyApproximation, penalised
from sparsetr.hessians.operator import Hessian
from sparsetr.kernels import units as kernels
from sparsetr.linalg.box import Box
from sparsetr.linalg.space import Space
from sparsetr.objectives.evaluation import Point
from sparsetr.quasi_newton.model import HessianApproximation
from sparsetr.scaling.typical import LEAST_SHARE
from sparsetr.subproblems.model import ScaledModel, Subproblem
from sparsetr.trust_region.acceptance import Trial
from sparsetr.trust_region.iterates import Iterates


def typical_moves(space: Space, box: Box, a: Vector, b: Vector, least: float = 0.0, cap: float = 0.0) -> Vector:
    """The greater of |a| and |b|, within the box's width. It is at least `least` units, or `cap` if that is less."""
    moves = space.vector()
    space.each(kernels.typical_moves, a, b, space.weights, float(least), float(cap), box.lower, box.upper, moves)
    return moves


@dataclass(frozen=True)
class ConstrainedIterates(Iterates):
    """`systems` holds the model whose system was solved last, for the correction of a step among curved rows."""

    source: LagrangianSource
    systems: list[ScaledModel] = field(default_factory=list)

    @property
    def point(self) -> ConstrainedPoint:
        return self.source.points[-1]

    def moves(self, spans: Vector | None = None) -> Vector:
        """How far each variable typically moves, by its size or by these spans."""
        source = self.source
        sizes = (self.state.spans.size, self.point.x) if spans is None else (spans, spans)
        return typical_moves(source.space, source.box, *sizes, *self._least())

    def least_moves(self) -> Vector:
        least, cap = self._least()
        return np.minimum(least / np.sqrt(self.source.space.weights), cap)

    def _least(self) -> tuple[float, float]:
        """No variable's move is less than a share of the typical one, in units, unless that exceeds all of x."""
        space, state = self.source.space, self.state
        cap = max(space.largest(state.spans.size), space.largest(self.point.x)) or np.inf
        return LEAST_SHARE * state.sizes.length, cap

    def curvature(self) -> tuple[Hessian, HessianApproximation]:
        return self.penalised(*super().curvature(), self.acting_weights(self.point.y))

    def acting_weights(self, y: Vector) -> Vector:
        """The penalties of the equalities, and of the rows that these multipliers show to be acting."""
        lagrangian = self.source.lagrangian
        lower, upper = lagrangian.rows.sides
        return lagrangian.duals.penalties * ((y != 0) | (lower == upper))

    def penalised(
        self, hessian: Hessian, aids: HessianApproximation, weights: Vector
    ) -> tuple[Hessian, PenaltyApproximation]:
        units, penalty = self.state.knowledge.units, Penalty(self.point.jacobian, weights)

        def stiffness() -> Vector:
            if aids.recall is not None and aids.recall.memory.scaled:
                return aids.recall.diagonal()
            return np.nan_to_num(units.stiffness) * units.weights + 1e-9 * penalty.diagonal

        whole, own = penalised(hessian, aids, penalty, self.planner.is_exact(hessian.space), stiffness)
        if penalty.jacobian.preconditioned or not weights[penalty.jacobian.implicit].any():
            return whole, own
        # CG takes the penalty's part of the gradient first, and must not stop before it has come to that of f.
        return whole, replace(
            own, tightness=min(1.0, float(np.sqrt(self.change() / self.source.lagrangian.duals.level)))
        )

    def change(self) -> float:
        """That of f over a typical move."""
        return self.source.space.dot(np.abs(self.point.plain.g), self.moves()) or self.source.lagrangian.duals.scale

    def accept(self, model: ScaledModel, point: Point, trial: Trial) -> None:
        assert isinstance(model.aids, PenaltyApproximation)
        super().accept(replace(model, aids=model.aids.plain), point, trial)

    def taught(self, model: ScaledModel, x: Vector, trial: Trial) -> bool:
        assert isinstance(model.aids, PenaltyApproximation)
        newest = self.source.lagrangian.newest  # A corrected step has ended elsewhere than at x.
        return newest is not None and super().taught(replace(model, aids=model.aids.plain), newest.x, trial)

    def go_to(self, point: Point, change: float) -> None:
        assert isinstance(point, ConstrainedPoint)
        self.source.points[:] = self.point, point
        super().go_to(point, change)

    def rate_anew(self) -> None:
        """The multipliers or the penalties have changed, and with them f and g at the same x."""
        old, source = self.point, self.source
        source.points[:] = [source.lagrangian.rated(old.plain, old.values, old.jacobian)]
        self.state.change_objective(source.space, source.box, self.point)

    def _solved(self, model: ScaledModel) -> Subproblem:
        self.systems[:] = [] if self.source.lagrangian.rows.linear else [model]
        return super()._solved(model)
