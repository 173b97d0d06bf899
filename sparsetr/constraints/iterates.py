"""Steps 1 and 4 of Fig. 4 with rows: the model has their penalty, and the memory learns without it."""

from dataclasses import dataclass, replace

import numpy as np

from sparsetr.arrays import Vector
from sparsetr.constraints.curvature import LagrangianSource
from sparsetr.constraints.lagrangian import RowPoint
from sparsetr.constraints.penalty import Penalty, RowAids, penalised
from sparsetr.hessians.curvature import Curvature
from sparsetr.hessians.recall import Aids
from sparsetr.solver.iterates import Iterates
from sparsetr.solver.objective import Point
from sparsetr.solver.referee import Trial
from sparsetr.steps.model import ScaledModel


@dataclass(frozen=True)
class RowIterates(Iterates):
    source: LagrangianSource

    @property
    def point(self) -> RowPoint:
        return self.source.points[-1]

    def curvature(self) -> tuple[Curvature, Aids]:
        return self.penalised(*super().curvature(), self.point.y)

    def penalised(self, hessian: Curvature, aids: Aids, y: Vector) -> tuple[Curvature, RowAids]:
        """With the penalty of the equalities, and of the rows that these multipliers show to be acting."""
        lagrangian, units = self.source.lagrangian, self.state.knowledge.units
        lower, upper = lagrangian.rows.sides
        penalty = Penalty(self.point.jacobian, lagrangian.duals.penalties * ((y != 0) | (lower == upper)))

        def stiffness() -> Vector:
            if aids.recall is not None and aids.recall.memory.scaled:
                return aids.recall.diagonal()
            return np.nan_to_num(units.stiffness) * units.weights + 1e-9 * penalty.diagonal

        return penalised(hessian, aids, penalty, self.planner.is_exact(hessian.space), stiffness)

    def accept(self, model: ScaledModel, point: Point, trial: Trial) -> None:
        assert isinstance(model.aids, RowAids)
        super().accept(replace(model, aids=model.aids.plain), point, trial)

    def taught(self, model: ScaledModel, x: Vector, trial: Trial) -> bool:
        assert isinstance(model.aids, RowAids)
        newest = self.source.lagrangian.newest  # A corrected step has ended elsewhere than at x.
        return newest is not None and super().taught(replace(model, aids=model.aids.plain), newest.x, trial)

    def go_to(self, point: Point, change: float) -> None:
        assert isinstance(point, RowPoint)
        self.source.points[:] = self.point, point
        super().go_to(point, change)

    def rate_anew(self) -> None:
        """The multipliers or the penalties have changed, and with them f and g at the same x."""
        old, source = self.point, self.source
        source.points[:] = [source.lagrangian.rated(old.plain, old.values, old.jacobian)]
        self.state.change_objective(source.space, source.box, self.point)
