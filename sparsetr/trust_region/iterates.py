"""Steps 1 and 4 of Fig. 4: the model at the current point, and the move to the next."""

from dataclasses import dataclass, replace

import numpy as np

from sparsetr.arrays import Vector
from sparsetr.curvature.newton import HessianSource
from sparsetr.hessians.operator import Hessian
from sparsetr.objectives.evaluation import Objective, Point
from sparsetr.quasi_newton.model import HessianApproximation
from sparsetr.scaling.point import ScaledPoint
from sparsetr.subproblems.model import ScaledModel, Subproblem
from sparsetr.subproblems.solvers import SubproblemSolver
from sparsetr.trust_region.acceptance import Trial
from sparsetr.trust_region.state import Retry, State

# In sizes of x.
FIRST_REACH = 10.0


@dataclass(frozen=True)
class Iterates:
    objective: Objective
    source: HessianSource
    planner: SubproblemSolver
    ftol: float
    state: State

    def curvature(self) -> tuple[Hessian, HessianApproximation]:
        state = self.state
        return self.source.at(state.point.x, state.point.g, state.nit, retry=state.retry is not None)

    def model(self) -> ScaledModel:
        """(4.5) at the current point. After a rejection it calls none of the user's functions."""
        state, source, x, g = self.state, self.source, self.state.point.x, self.state.point.g
        hessian, aids = self.curvature()
        site = ScaledPoint(source.space, source.box, state.spans, x, g)
        sizes, stiffness = state.measure(site.space, site.box), state.knowledge.units.stiffness
        model = state.centring.amended(ScaledModel.at(site, hessian, aids, sizes, stiffness, state.centring.slack))
        return model if state.retry is None else replace(model, products=list(state.retry.products))

    def subproblem(self) -> Subproblem:
        """The model with its linear solve. A step that may end the run comes from the true H, in true units."""
        state = self.state
        while True:
            subproblem = self._solved(self.model())
            last = subproblem.meets(self.planner.tol) or subproblem.promises_at_most(state.within(self.ftol))
            if not last or not self.source.truer(state.point.x, state.point.g):
                break
            self.start_afresh()
        if state.radius == np.inf:
            state.resize(first_radius(subproblem))
        return subproblem

    def accept(self, model: ScaledModel, point: Point, trial: Trial) -> None:
        self.go_to(point, trial.change)
        old, new = self.source.site(model.x, model.g), self.source.site(point.x, point.g)
        self.source.learn(model.aids, trial.step.vector, old, new)

    def reject(self, subproblem: Subproblem, x: Vector, trial: Trial) -> None:
        """Keep the costly work for the next try, unless the trial point x has taught the model something."""
        model = subproblem.model
        if self.taught(model, x, trial):
            self.state.stay(Retry(rejected=x))
        else:
            kept = None if self.planner.of_fit else subproblem.worth_keeping()  # A fit's turns with the radius.
            self.state.stay(Retry(kept, model.products, x))

    def taught(self, model: ScaledModel, x: Vector, trial: Trial) -> bool:
        """Whether the gradient at a rejected point has changed the model."""
        site, step, g = self.source.site, trial.step.vector, trial.gradient
        return g is not None and self.source.correct(model.aids, step, site(model.x, model.g), site(x, g))

    def widest(self, model: ScaledModel) -> float:
        """The limit on the radius. If a fit's first step fails, its length says nothing, and the start's size does."""
        return FIRST_REACH * model.natural_radius() if self.planner.of_fit and not self.state.fall else np.inf

    def go_to(self, point: Point, change: float) -> None:
        self.state.move(self.source.space, self.source.box, point, change)
        self.objective.keep(point.x)

    def start_afresh(self, radius: float = np.inf) -> None:
        """Forget the direction, and go on with this radius."""
        self.state.stay(None)
        self.state.resize(radius)
        self.state.headway.reopen()

    def _solved(self, model: ScaledModel) -> Subproblem:
        if (retry := self.state.retry) is not None and retry.direction is not None:
            return self.planner.along(model, retry.direction)
        return self.planner.prepare(model, self.state.radius)


def first_radius(subproblem: Subproblem) -> float:
    """The Newton step, with room for the longer candidates. |Ds| grows like sqrt(n), so no constant will do."""
    length = subproblem.length * (2 if subproblem.first.newton else 1)
    return length if 0 < length < np.inf else subproblem.model.natural_radius()
