"""The interior trust-region method: Algorithm 1 of the paper (Fig. 4)."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from sparsetr.arrays import Vector
from sparsetr.correctors.search import Search
from sparsetr.evaluation import Objective, Point
from sparsetr.hessians.operator import BadHessian
from sparsetr.kernels.paths import trial_point
from sparsetr.subproblems.model import ScaledModel, Subproblem
from sparsetr.termination.requests import Tolerances
from sparsetr.termination.status import Ending, Stop
from sparsetr.trust_region.acceptance import Outcome
from sparsetr.trust_region.measures import Verdict
from sparsetr.trust_region.method import Method
from sparsetr.trust_region.state import State

# The correctors act only on a step whose predicted reduction is this many times the noise level.
ABOVE_NOISE = 1e3


class IterateSource(Protocol):
    """What the loop minimises, how it models that at the iterate, and how it moves on."""

    @property
    def objective(self) -> Objective: ...

    @property
    def tolerances(self) -> Tolerances: ...

    def subproblem(self) -> Subproblem: ...

    def may_be_last(self, subproblem: Subproblem) -> bool: ...

    def accept(self, model: ScaledModel, step: Vector, point: Point, reduction: float) -> None: ...

    def reject(self, subproblem: Subproblem, x: Vector) -> None: ...

    def go_to(self, point: Point, reduction: float) -> None: ...


class Stopping(Protocol):
    """The verdicts on a point and on an iteration. None says that the run should go on."""

    def at_point(self) -> Verdict | None: ...

    def after_iteration(self, start: Point, subproblem: Subproblem, outcome: Outcome | None) -> Verdict | None: ...


class Settling(Protocol):
    def settle(self, verdict: Verdict | None, last: Subproblem | None = None) -> None:
        """End the run with the verdict, if there is one and no restart applies. `last` is the latest subproblem."""


@dataclass(frozen=True)
class Solver:
    """One run. All that changes is in `state`."""

    state: State
    iterates: IterateSource
    method: Method
    stopping: Stopping
    restarts: Settling

    def run(self, maxiter: int, report: Callable[[], None]) -> Ending:
        """Iterate to the end, and call `report` after each iteration."""
        state = self.state
        try:
            while state.ending is None:
                nit = state.nit
                try:
                    if (verdict := self.stopping.at_point()) is not None:
                        self.restarts.settle(verdict)
                    elif nit >= maxiter:
                        return Ending.ITERATIONS
                    else:
                        self.iterate()
                except BadHessian:
                    state.stay(None)
                    if not state.hessian.fall_back():
                        state.end(Ending.FAILED_HESSIAN)
                if state.nit > nit:
                    report()
        except Stop as stop:
            stop.with_traceback(None)  # Its frames refer to it, and would keep every vector until a collection.
            return stop.ending
        return state.ending

    def iterate(self) -> None:
        """Make one pass through Fig. 4, whose steps the numbers are."""
        state, method = self.state, self.method

        # 1. Form the model (4.5), and do its linear algebra.
        subproblem = self.iterates.subproblem()
        start = state.point
        if state.radius == np.inf:
            state.set_radius(method.first_radius(subproblem))

        # 2. Find a strictly feasible step, evaluate f there, and let the correctors try to do better.
        search = self._try_step(subproblem)
        if search is None:
            verdict = self.stopping.after_iteration(start, subproblem, None)
            self.restarts.settle(verdict or Verdict(Ending.NO_PROGRESS), subproblem)
            return
        self._correct(search, subproblem)

        # 3. Compute the ratio.
        outcome = method.outcome(search)

        # 4. Move, or stay.
        if outcome.point is not None:
            self.iterates.accept(subproblem.model, outcome.step.vector, outcome.point, outcome.reduction)
        else:
            self.iterates.reject(subproblem, search.first.evaluation.x)

        # 5. Update the radius. D is formed anew in the next step 1.
        radius = method.next_radius(search, outcome)
        state.set_radius(radius)

        try:
            self.restarts.settle(self.stopping.after_iteration(start, subproblem, outcome), subproblem)
        finally:
            state.record(subproblem.relative_step, radius, outcome.ratio, outcome.accepted)

    def _try_step(self, subproblem: Subproblem) -> Search | None:
        """Evaluate f at the end of the step. Return None if the step predicts no reduction, or rounds to no move."""
        state, model, radius = self.state, subproblem.model, self.state.radius
        rejected = state.retry.rejected if state.retry is not None else None
        while True:
            step, x = self.method.step(subproblem, radius), model.space.vector()
            vectors = model.x, model.g, step.vector, model.box.lower, model.box.upper
            slope, rounding, moved, new = model.space.sum(
                trial_point, *vectors, model.x if rejected is None else rejected, x
            )
            step = replace(step, predicted=step.predicted - rounding)  # The prediction is for the step as rounded.
            state.stagnation.note_radius(restricted=not step.full and state.radius < model.typical_radius())
            if not (0 < step.predicted < np.inf and moved):
                return None
            if new:
                search = Search(self.iterates.objective, model, state.point, state.radius, state.retry is not None)
                search.evaluate(step, x, slope)
                return search
            radius = min(radius, step.length) / 2  # The smaller radius has led to the rejected point again.

    def _correct(self, search: Search, subproblem: Subproblem) -> None:
        """Evaluate the steps that the correctors propose. The search keeps the best."""
        state = self.state
        noise = max(state.noise_level, state.noise.spurious_reduction)
        if search.first.evaluation.failed or not search.first.step.predicted > ABOVE_NOISE * noise:
            return
        if self.iterates.may_be_last(subproblem) or self.iterates.tolerances.target_met(search.first.evaluation.f):
            return
        try:
            for corrector in self.method.correctors:
                search.follow(corrector(search, subproblem))
        except Stop:  # The result gets the best point, but the checkpoint stays at the last whole iteration.
            if search.best.reduction > 0 and (point := search.best.evaluation.point()) is not None:
                self.iterates.go_to(point, search.best.reduction)
            raise
