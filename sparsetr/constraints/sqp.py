"""The step of an interior solve, in the place of Newton's. Its multipliers become the run's before it is tried.

It meets the linearised rows whatever the level is, so it is judged under a low one, which forgives their bends.
Newton's steps then go on under a high one, which keeps them near the rows.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from sparsetr.arrays import Vector
from sparsetr.constraints.duals import FIRST_PRICE
from sparsetr.constraints.iterates import ConstrainedIterates
from sparsetr.constraints.penalty import PenaltyApproximation
from sparsetr.constraints.primal_dual import PrimalDualQP, Solution
from sparsetr.steps.interior_qp import Solve
from sparsetr.steps.step import Step
from sparsetr.subproblems.box_qp import BoxQP
from sparsetr.subproblems.model import Direction, ScaledModel, Subproblem

# The level for the Newton steps that follow, in changes of f over a typical move.
HIGH_PRICE = 1e7
# If less than this share of the step is within reach, the linearised rows are no guide.
SLIVER = 0.01
# The level is raised tenfold at most this often to make the step lead downhill.
MOST_RAISES = 12


class SqpStep(BoxQP):
    """A `share` of the solution's step, for which the piecewise model predicts this reduction."""

    def __init__(self, model: ScaledModel, solution: Solution, share: float, predicted: float) -> None:
        s, newton = share * solution.s, share == 1 and not solution.damping
        super().__init__(model, Direction(s, model.hessian.slope_and_curvature(model.g, s)[1], newton), predicted)
        self.solution, self.step = solution, Step(s, predicted, model.space.norm(s), full=newton)


@dataclass(frozen=True)
class SqpIterates(ConstrainedIterates):
    def subproblem(self) -> Subproblem:
        sqp = self.objective.duals.sqp
        if sqp.due:
            if (found := self._from_inside()) is not None:
                self.state.set_radius(max(self.state.radius, found.newton_norm))
                return found
            sqp.fail()
            self.harden()
        return super().subproblem()

    def harden(self) -> None:
        duals = self.objective.duals
        duals.set_level(max(duals.level, HIGH_PRICE * self.change()))
        self.rate_anew()

    def temper(self) -> None:
        """Shrink the estimate if that balances the gradient better. A wild one would bend the model, and breed more."""
        point, space, box, duals = self.point, self.variables.space, self.variables.box, self.objective.duals
        free = np.minimum(self.moves(), np.minimum(point.x - box.lower, box.upper - point.x))
        pull = free * point.jacobian.pulled(duals.estimate)
        if 2 * (along := -space.dot(free * point.plain.g, pull)) < (square := space.dot(pull, pull)):
            duals.hear(max(along, 0.0) / square * duals.estimate)

    def _from_inside(self) -> SqpStep | None:
        self.temper()
        model, point, lagrangian = self.model(), self.point, self.objective
        duals, approximation, sqp = lagrangian.duals, model.approximation, lagrangian.duals.sqp
        assert isinstance(approximation, PenaltyApproximation) and approximation.hessian is not None
        plain = replace(model, g=point.plain.g, hessian=approximation.hessian, approximation=approximation.plain)
        interior = PrimalDualQP(plain, point, lagrangian.rows.sides, duals, self.moves())
        if (solution := interior.solve(partial(self._solver, plain), sqp)) is None or not solution.span > 0:
            return None
        if (share := min(1.0, sqp.reach / solution.span)) < SLIVER:
            sqp.judge(solution.span, solution.damping, 0.5, again=False)
            return None
        estimate = duals.estimate + share * (solution.y - duals.estimate)
        duals.hear(solution.y)
        duals.adopt()
        value = self._downhill(plain, share * solution.s, share)
        self.rate_anew()
        duals.hear(estimate)
        return SqpStep(replace(model, g=self.point.g), solution, share, -value) if value < 0 else None

    def _solver(self, plain: ScaledModel, shift: Vector, weights: Vector) -> Solve:
        whole = self.provider.penalised(self.point, plain.hessian, plain.approximation, weights)
        self.systems[:] = [replace(plain, hessian=whole.hessian, approximation=whole.approximation, c=shift)]
        return partial(self.newton_cg.accurate_solution, self.systems[0])

    def _downhill(self, plain: ScaledModel, s: Vector, share: float) -> float:
        """Set the lowest level at which the step gains a fair part of the penalty. Return the model's value."""
        duals, sides, start = self.objective.duals, self.objective.rows.sides, self.point.values
        end, (slope, curvature) = start + self.point.jacobian.times(s), plain.hessian.slope_and_curvature(plain.g, s)
        duals.set_level(FIRST_PRICE * self.change())
        for _ in range(MOST_RAISES):
            value = slope + curvature / 2 + float(np.sum(duals.charges(end, sides) - duals.charges(start, sides)))
            if value < -share * duals.gain(duals.acting(start, sides)) / 4:
                return value
            duals.stiffen(10.0)
        duals.set_level(FIRST_PRICE * self.change())
        return 0.0
