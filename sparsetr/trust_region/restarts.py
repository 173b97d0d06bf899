"""What is tried before a verdict may end the run."""

from dataclasses import dataclass

import numpy as np

from sparsetr.correctors.singular_bounds import escaped
from sparsetr.curvature.newton import HessianSource
from sparsetr.noise.level import TRIFLING
from sparsetr.objectives.evaluation import Objective
from sparsetr.subproblems.model import Direction, ScaledModel, Subproblem
from sparsetr.subproblems.solvers import SubproblemSolver
from sparsetr.termination.status import Ending, Status
from sparsetr.trust_region.acceptance import Trial
from sparsetr.trust_region.iterates import Iterates
from sparsetr.trust_region.state import Retry, State

# A gradient from differences is refined before a success if its error may hide this share of f.
REFINED_FROM = 1e-10


@dataclass(frozen=True)
class Restarts:
    """Each remedy returns whether it has given the run a way to go on."""

    objective: Objective
    source: HessianSource
    planner: SubproblemSolver
    iterates: Iterates
    state: State

    def settle(self, verdict: Ending | None, last: Subproblem | None = None, trial: Trial | None = None) -> None:
        """End the run with the verdict, unless a remedy is found. `last` and `trial` are of the step just tried."""
        if verdict is None:
            return
        if verdict in (Ending.UNBOUNDED, Ending.ALL_FIXED) or not self._found(verdict, last):
            self.state.end(verdict)

    def replace_hessian(self) -> None:
        """H is not finite. Go on with differences of the gradient, unless those are what failed."""
        self.state.stay(None)
        if not self.source.fall_back():
            self.state.end(Ending.FAILED_HESSIAN)

    def _found(self, verdict: Ending, last: Subproblem | None) -> bool:
        model = self.iterates.model() if last is None else last.model
        if self._better_gradient(verdict.status is not Status.CONVERGED or (last is not None and last.partial)):
            self.iterates.start_afresh(max(self.state.radius, model.natural_radius()))
        elif self._off_singular_bounds(model) or self._truer_curvature(verdict):
            self.iterates.start_afresh()  # The radius is void with the units.
        elif self._radius_to_blame(verdict):
            self.iterates.start_afresh(model.natural_radius())
        else:
            return verdict.status is Status.CONVERGED and self._down_from_saddle(verdict, model)
        return True

    def _better_gradient(self, wanting: bool) -> bool:
        """Better steps for a gradient from differences. `wanting` says that its error is known to matter."""
        state = self.state
        wanting = wanting or state.headway.left > REFINED_FROM * abs(state.point.f)
        if (point := self.objective.sharpen(state.point, wanting, state.noise.deviation)) is None:
            return False
        self.iterates.go_to(point, 0.0)
        state.noise.forget_gradient()
        state.headway.note_left(0.0)
        return True

    def _off_singular_bounds(self, model: ScaledModel) -> bool:
        """Variables that are creeping off a bound may reach a clearly lower point further out."""
        before = self.state.point
        if (point := escaped(self.objective, model, before, self.state.allowance)) is None:
            return False
        self.iterates.go_to(point, point.f - before.f)
        self.source.leap(point.x - before.x, self.source.site(point.x, point.g))
        return True

    def _truer_curvature(self, verdict: Ending) -> bool:
        """The true H in place of secants, or truer units. A step within the tolerance has had both."""
        point, source = self.state.point, self.source
        if verdict is Ending.TOLERANCE:
            return False
        if verdict not in (Ending.GRADIENT, Ending.VALUE) and source.warier(point.x, point.g):
            self.state.noise.forget()  # It was measured over moves that were far too long.
            return True
        return source.truer(point.x, point.g)

    def _radius_to_blame(self, verdict: Ending) -> bool:
        """The radius has collapsed, and no step has been tried without it since the last progress."""
        return verdict in (Ending.ROUND_OFF, Ending.NOISE, Ending.NO_PROGRESS) and not self.state.headway.unhindered

    def _down_from_saddle(self, verdict: Ending, model: ScaledModel) -> bool:
        """Negative curvature becomes the next direction, unless the last such direction led nowhere."""
        state = self.state
        if not state.headway.since_saddle > TRIFLING * state.fall:
            return False
        # After a step within the tolerance, the Hessian from before it will do for looking.
        if model.x is not state.point.x and verdict is not Ending.TOLERANCE:
            model = self.iterates.model()
        if (down := self.planner.negative_curvature(model, state.knowledge.secants.steps)) is None:
            return False
        if model.x is not state.point.x:
            model = self.iterates.model()
        space, radius = model.space, model.natural_radius()
        down = down * np.copysign(radius / model.norm(down), -space.dot(down, model.g))
        curvature = space.dot(down, model.hessian.unrecorded().product(down) + model.shift * down)
        self.iterates.start_afresh(radius)
        state.stay(Retry(Direction(down, curvature, newton=False)))
        state.headway.note_saddle()
        return True
