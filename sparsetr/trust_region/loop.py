"""Algorithm 1 of the paper (Fig. 4)."""

from collections.abc import Callable
from dataclasses import dataclass

from sparsetr.correctors.line_search import Backtracking
from sparsetr.correctors.second_order import SecondOrderCorrection
from sparsetr.hessians.operator import BadHessian
from sparsetr.steps.selection import StepSelection
from sparsetr.termination.status import Ending, Stop
from sparsetr.trust_region.acceptance import StepAcceptance
from sparsetr.trust_region.iterates import Iterates
from sparsetr.trust_region.radius import next_radius
from sparsetr.trust_region.restarts import Restarts
from sparsetr.trust_region.state import State
from sparsetr.trust_region.stopping import Stopping


@dataclass(frozen=True)
class Solver:
    """One run. All that changes is in `state`."""

    state: State
    iterates: Iterates
    stepper: StepSelection
    backtracking: Backtracking
    bending: SecondOrderCorrection
    referee: StepAcceptance
    stopping: Stopping
    remedies: Restarts

    def iterate(self) -> None:
        """One pass through Fig. 4, whose steps the numbers are."""
        state = self.state

        subproblem = self.iterates.subproblem()  # 1. The model (4.5), and its linear solve.
        model, start = subproblem.model, state.point

        proposal = self.stepper.propose(subproblem, state.radius, state.rejected)  # 2. A step that stays inside.
        self.stopping.note(model, proposal.step)
        if not proposal.useful:
            self.remedies.settle(self.stopping.without_step(start, subproblem), subproblem)
            return

        sample = self.bending.improved(subproblem, self.backtracking.sample(subproblem, proposal))
        trial = self.referee.judge(model, sample)  # 3. The ratio.

        if trial.point is not None:  # 4. Move, or stay.
            self.iterates.accept(model, trial.point, trial)
        else:
            self.iterates.reject(subproblem, proposal.x, trial)

        radius = min(next_radius(state.radius, trial, state.headway.setbacks), self.iterates.widest(model))
        state.resize(radius)  # 5. The radius.
        self.stepper.observe(model, trial.step, trial.ratio, accepted=trial.point is not None)

        try:
            self.remedies.settle(self.stopping.after_step(start, subproblem, trial), subproblem, trial)
        finally:
            state.record(subproblem.share, radius, trial.ratio, accepted=trial.point is not None)

    def run(self, maxiter: int, report: Callable[[], None]) -> Ending:
        """Iterate to the end, calling `report` after each iteration."""
        state = self.state
        try:
            while state.ending is None:
                nit = state.nit
                try:
                    if (verdict := self.stopping.at_point()) is not None:
                        self.remedies.settle(verdict)
                    elif nit >= maxiter:
                        return Ending.ITERATIONS
                    else:
                        self.iterate()
                except BadHessian:
                    self.remedies.replace_hessian()
                if state.nit > nit:
                    report()
        except Stop as stop:
            stop.with_traceback(None)  # Its frames refer to it, and would keep every vector until a collection.
            return stop.ending
        return state.ending
