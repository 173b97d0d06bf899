"""Steps 1 and 4 of Fig. 4 with rows: the model has their penalty, and the memory learns without it."""

from dataclasses import dataclass, field, replace

from functools import partial

import numpy as np
from sparsetr.constraints.interior import Inside, Interior
from sparsetr.steps.central import Solve
from sparsetr.linalg.box import Box
from sparsetr.linalg.spans import LEAST_SHARE

from sparsetr.arrays import Vector
from sparsetr.constraints.curvature import LagrangianSource
from sparsetr.constraints.damping import damped_step
from sparsetr.constraints.lagrangian import RowPoint
from sparsetr.constraints.penalty import LOW_RANK, Penalty, RowAids, penalised
from sparsetr.hessians.curvature import Curvature
from sparsetr.hessians.recall import Aids
from sparsetr.solver.iterates import Iterates
from sparsetr.solver.objective import Point
from sparsetr.solver.referee import Trial
from sparsetr.steps.model import Direction, ScaledModel, Subproblem


def typical_moves(box: Box, spans: Vector, least: Vector | float) -> Vector:
    return np.minimum(np.maximum(spans, least), box.upper - box.lower)


@dataclass(frozen=True)
class RowIterates(Iterates):
    source: LagrangianSource
    systems: list[ScaledModel] = field(default_factory=list)

    @property
    def point(self) -> RowPoint:
        return self.source.points[-1]

    def subproblem(self) -> Subproblem:
        """Where Newton's steps keep running into rows, an interior method finds which of them act."""
        duals = self.source.lagrangian.duals
        if duals.blocked and self.point.jacobian.preconditioned:
            found = self._from_inside()
            duals.unblock(found is not None)
            if found is not None:
                self.state.resize(max(self.state.radius, found.size))
                return found
        return super().subproblem()

    def moves(self) -> Vector:
        """How far each variable typically moves."""
        return typical_moves(self.source.box, np.maximum(self.state.spans.size, np.abs(self.point.x)), self.least_moves())

    def least_moves(self) -> Vector:
        """No variable's move is less than a share of the typical one, in units."""
        return LEAST_SHARE * self.state.sizes.length * self.source.space.weights**-0.5

    def curvature(self) -> tuple[Curvature, Aids]:
        return self.penalised(*super().curvature(), self.acting_weights(self.point.y))

    def acting_weights(self, y: Vector) -> Vector:
        """The penalties of the equalities, and of the rows that these multipliers show to be acting."""
        lagrangian = self.source.lagrangian
        lower, upper = lagrangian.rows.sides
        return lagrangian.duals.penalties * ((y != 0) | (lower == upper))

    def penalised(self, hessian: Curvature, aids: Aids, weights: Vector) -> tuple[Curvature, RowAids]:
        units, penalty = self.state.knowledge.units, Penalty(self.point.jacobian, weights)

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

    def _solved(self, model: ScaledModel) -> Subproblem:
        subproblem, radius, duals = super()._solved(model), self.state.radius, self.source.lagrangian.duals
        self.systems[:] = [model]
        crowded = np.count_nonzero(self.acting_weights(self.point.y)) > LOW_RANK and self.point.jacobian.preconditioned
        if not crowded or subproblem.exact or subproblem.ready() is not None:
            return subproblem
        if subproblem.first.newton and subproblem.length <= radius:
            return subproblem
        radius = radius if radius < np.inf else model.natural_radius()
        guess = (duals.pull or duals.scale / model.natural_radius()) / radius
        if (found := damped_step(model, radius, guess, self.planner.solution)) is None:
            return subproblem
        self.systems[0], s, shift = found
        duals.damp(shift * radius)
        curvature = model.hessian.terms(model.g, s)[1] + model.space.dot(s, s, model.shift)
        return self.planner.along(model, Direction(s, curvature, newton=False))

    def _from_inside(self) -> Inside | None:
        """The least of the model under the linearised rows, whose multipliers then become the run's."""
        model, point, lagrangian = self.model(), self.point, self.source.lagrangian
        duals, sides, aids = lagrangian.duals, lagrangian.rows.sides, model.aids
        assert isinstance(aids, RowAids) and aids.hessian is not None
        plain = replace(model, g=point.plain.g, hessian=aids.hessian, aids=aids.plain)

        def solver_for(shift: Vector, weights: Vector) -> Solve:
            hessian, aids = self.penalised(plain.hessian, plain.aids, weights)
            return partial(self.planner.solution, replace(plain, hessian=hessian, aids=aids, shift=shift))

        found = Interior(plain, point.jacobian, point.values, sides, duals, self.moves()).solve(solver_for)
        if found is None:
            return None
        duals.hear(found[1])
        duals.adopt()
        self.rate_anew()
        s, model = found[0], self.model()
        self.systems[:] = [model]
        values = point.values + point.jacobian.times(s)
        slope, curvature = plain.hessian.terms(plain.g, s)
        value = slope + curvature / 2 + np.sum(duals.charges(values, sides) - duals.charges(point.values, sides))
        slope = model.space.dot(model.g, s)
        return Inside(model, s, slope, 2 * (value - slope)) if slope < 0 and value < 0 else None
