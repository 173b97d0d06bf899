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
from sparsetr.subproblems.box_qp import BoxQP
from sparsetr.subproblems.model import ScaledModel, Subproblem

# The level for the Newton steps that follow, in changes of f over a typical move.
HIGH_PRICE = 1e7
# If less than this share of the step is within reach, the linearised rows are no guide.
SLIVER = 0.01
# The level is raised tenfold at most this often to make the step lead downhill.
MOST_RAISES = 12


class SqpStep(BoxQP):
    """A `share` of the solution's step, along which the piecewise model changes by `value`."""

    def __init__(self, model: ScaledModel, solution: Solution, share: float, value: float) -> None:
        slope, newton = share * model.space.dot(model.g, solution.s), share == 1 and not solution.damping
        super().__init__(model, share * solution.s, slope, 2 * (value - slope))
        self.first, self._step = replace(self.first, newton=newton), replace(self._step, whole=newton)
        self.solution = solution


@dataclass(frozen=True)
class SqpIterates(ConstrainedIterates):
    def subproblem(self) -> Subproblem:
        inroads = self.source.lagrangian.duals.inroads
        if inroads.due:
            if (found := self._from_inside()) is not None:
                self.state.resize(max(self.state.radius, found.size))
                return found
            inroads.fail()
            self.harden()
        return super().subproblem()

    def harden(self) -> None:
        duals = self.source.lagrangian.duals
        duals.set_level(max(duals.level, HIGH_PRICE * self.change()))
        self.rate_anew()

    def temper(self) -> None:
        """Shrink the estimate if that balances the gradient better. A wild one would bend the model, and breed more."""
        point, space, box, duals = self.point, self.source.space, self.source.box, self.source.lagrangian.duals
        free = np.minimum(self.moves(), np.minimum(point.x - box.lower, box.upper - point.x))
        pull = free * point.jacobian.pulled(duals.estimate)
        if 2 * (along := -space.dot(free * point.plain.g, pull)) < (square := space.dot(pull, pull)):
            duals.hear(max(along, 0.0) / square * duals.estimate)

    def _from_inside(self) -> SqpStep | None:
        self.temper()
        model, point, lagrangian = self.model(), self.point, self.source.lagrangian
        duals, aids, inroads = lagrangian.duals, model.aids, lagrangian.duals.inroads
        assert isinstance(aids, PenaltyApproximation) and aids.hessian is not None
        plain = replace(model, g=point.plain.g, hessian=aids.hessian, aids=aids.plain)
        interior = PrimalDualQP(plain, point, lagrangian.rows.sides, duals, self.moves())
        if (solution := interior.solve(partial(self._solver, plain), inroads)) is None or not solution.span > 0:
            return None
        if (share := min(1.0, inroads.reach / solution.span)) < SLIVER:
            inroads.judge(solution.span, solution.damping, 0.5, again=False)
            return None
        estimate = duals.estimate + share * (solution.y - duals.estimate)
        duals.hear(solution.y)
        duals.adopt()
        value = self._downhill(plain, share * solution.s, share)
        self.rate_anew()
        duals.hear(estimate)
        return SqpStep(replace(model, g=self.point.g), solution, share, value) if value < 0 else None

    def _solver(self, plain: ScaledModel, shift: Vector, weights: Vector) -> Solve:
        hessian, aids = self.penalised(plain.hessian, plain.aids, weights)
        self.systems[:] = [replace(plain, hessian=hessian, aids=aids, shift=shift)]
        return partial(self.planner.solution, self.systems[0])

    def _downhill(self, plain: ScaledModel, s: Vector, share: float) -> float:
        """Set the lowest level at which the step gains a fair part of the penalty. Return the model's value."""
        duals, sides, start = self.source.lagrangian.duals, self.source.lagrangian.rows.sides, self.point.values
        end, (slope, curvature) = start + self.point.jacobian.times(s), plain.hessian.terms(plain.g, s)
        duals.set_level(FIRST_PRICE * self.change())
        for _ in range(MOST_RAISES):
            value = slope + curvature / 2 + float(np.sum(duals.charges(end, sides) - duals.charges(start, sides)))
            if value < -share * duals.gain(duals.acting(start, sides)) / 4:
                return value
            duals.stiffen(10.0)
        duals.set_level(FIRST_PRICE * self.change())
        return 0.0
