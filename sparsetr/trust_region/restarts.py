"""The restarts, which are tried in turn before a verdict may end the run."""

from dataclasses import dataclass

import numpy as np

from sparsetr.correctors.search import Search
from sparsetr.correctors.singular_bounds import leave_singular_bounds
from sparsetr.noise.level import ASSUMED_NOISE
from sparsetr.subproblems.model import Direction, ScaledModel, Subproblem
from sparsetr.termination.status import REQUESTED, Ending, Status
from sparsetr.trust_region.iterates import Iterates
from sparsetr.trust_region.measures import Verdict
from sparsetr.trust_region.runaway import Runaway
from sparsetr.trust_region.state import Retry, State


@dataclass(frozen=True)
class Restarts:
    """Each restart returns whether it has given the run a way to go on."""

    iterates: Iterates
    state: State

    def settle(self, verdict: Verdict | None, last: Subproblem | None = None) -> None:
        """End the run with the verdict, if there is one and no restart applies."""
        runaway = Runaway(self.iterates, self.state)
        if verdict is None:
            runaway.after_step()
        elif verdict.ending in (Ending.UNBOUNDED, Ending.ALL_FIXED, Ending.TARGET, Ending.KINK):
            self.state.end(verdict.ending)
        elif not self.restart(verdict, last) and (ending := runaway.vetted(verdict.ending)) is not None:
            self.state.end(ending)

    def restart(self, verdict: Verdict, last: Subproblem | None) -> bool:
        if verdict.ending in REQUESTED and self.state.total_decrease:
            return last is not None and self._request_is_premature(verdict.ending, last.model)
        model = self.iterates.model() if last is None else last.model
        return (
            self._refine_gradient(verdict, model, truncated=last is not None and last.truncated)
            or self._leave_singular_bounds(model)
            or self._restrict_scaling(verdict.ending)
            or self._refine_hessian(verdict.ending)
            or self._reset_radius(verdict.ending, model)
            or self._leave_saddle(verdict.ending, model)
        )

    def _request_is_premature(self, ending: Ending, model: ScaledModel) -> bool:
        """Once a run has moved, a request ends it unless what is already known casts doubt on the point."""
        if ending is not Ending.GRADIENT and self._leave_singular_bounds(model):
            return True
        return model.hessian.surrogate is model.hessian and self._leave_saddle(ending, model)

    def _refine_gradient(self, verdict: Verdict, model: ScaledModel, truncated: bool) -> bool:
        """Take better steps for a gradient from finite differences."""
        state = self.state
        failed = verdict.ending.status is not Status.CONVERGED
        error_matters = failed or truncated or verdict.remaining > 1e-10 * abs(state.point.f)
        point = self.iterates.objective.refine_gradient(state.point, error_matters, failed)
        if point is None:
            return False
        radius = max(state.radius, model.typical_radius()) if state.optimality else np.inf
        # A slope that only a far probe has shown needs a step as far, or the rounding of f would hide its effect.
        visible = 10 * point.known_rounding(near_minimum=False) / model.space.dual_norm(point.g)
        if not state.optimality and model.typical_radius() < visible < np.inf:
            radius = visible
        self.iterates.go_to(point, 0.0)
        state.noise.forget_gradient()
        state.restart(radius)
        return True

    def _leave_singular_bounds(self, model: ScaledModel) -> bool:
        """Move to a clearly lower point, if variables that are creeping off a bound find one further out."""
        state, iterates, old = self.state, self.iterates, self.state.point
        search = Search(iterates.objective, model, old, state.radius, retry=False)
        search.follow(leave_singular_bounds(search, state.noise_level))
        if not search.lowest_f < old.f - 2 * state.noise_level or (point := search.best.evaluation.point()) is None:
            return False
        iterates.go_to(point, old.f - point.f)
        # The curvature is quite different there, so the pairs are void and the scaling needs a check.
        scaling, memory = state.persistent.scaling, state.persistent.memory
        scaling.add_step(iterates.variables.at(point), point.x - old.x, point.g)
        state.rescaling.check_next()
        if memory is not None:
            memory.forget()
            memory.reset_initial(scaling.weights)
        state.restart()
        return True

    def _restrict_scaling(self, ending: Ending) -> bool:
        """After stagnation, shorten the units that are vast for want of curvature."""
        state, persistent = self.state, self.state.persistent
        if ending in (Ending.TOLERANCE, *REQUESTED):
            return False
        if not persistent.scaling.restrict(self.iterates.variables.at(state.point)):
            return False
        persistent.product_steps.forget()
        if persistent.memory is not None:
            persistent.memory.reset_initial(persistent.scaling.weights)
        state.noise.forget()  # It was measured over moves that were far too long.
        state.restart()
        return True

    def _refine_hessian(self, ending: Ending) -> bool:
        """Change to the true Hessian or to a fresh scaling. A step within the tolerance has already had both.

        Neither gives better steps if the gradient is wrong, though the search for a saddle needs the true Hessian.
        """
        if ending is Ending.TOLERANCE or not self.iterates.provider.refine(self.state.point):
            return False
        if ending in (Ending.INEXACT_GRADIENT, Ending.WRONG_GRADIENT):
            return False
        self.state.restart()
        return True

    def _reset_radius(self, ending: Ending, model: ScaledModel) -> bool:
        """After stagnation, try a large radius if a small one has restricted every step since the last progress."""
        if ending not in (Ending.ROUND_OFF, Ending.NOISE, Ending.NO_PROGRESS) or not self.state.stagnation.restricted:
            return False
        self.state.restart(model.typical_radius())
        return True

    def _leave_saddle(self, ending: Ending, model: ScaledModel) -> bool:
        """Before a success, make negative curvature the next direction, unless the last such direction led nowhere."""
        state = self.state
        gained = state.total_decrease - state.decrease_at_saddle
        if ending.status is not Status.CONVERGED or not gained > ASSUMED_NOISE * state.total_decrease:
            return False
        # After a step that has met a tolerance, the Hessian from before that step will do for the search.
        if ending is Ending.INEXACT_GRADIENT or (
            model.x is not state.point.x and ending not in (Ending.TOLERANCE, *REQUESTED)
        ):
            model = self.iterates.model()
        if (direction := model.solver.negative_curvature(model)) is None:
            return False
        if model.x is not state.point.x:
            model = self.iterates.model()
        space, radius = model.space, model.typical_radius()
        direction = direction * np.copysign(radius / model.norm(direction), -space.dot(direction, model.g))
        curvature = space.dot(direction, model.hessian.unrecorded().product(direction) + model.c * direction)
        state.restart(radius)
        state.stay(Retry(Direction(direction, curvature, newton=False)))
        state.note_saddle()
        return True
