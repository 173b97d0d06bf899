"""When a constrained run ends. docs/constraints.md has the rules."""

import numpy as np

from sparsetr.arrays import EPS
from sparsetr.constraints.merit import ConstrainedPoint
from sparsetr.constraints.recession import has_receded
from sparsetr.constraints.sqp import Sqp
from sparsetr.evaluation import Point
from sparsetr.subproblems.model import Subproblem
from sparsetr.termination.criteria import MOST_FAILURES
from sparsetr.termination.status import Ending
from sparsetr.trust_region.acceptance import POOR, Outcome
from sparsetr.trust_region.measures import Verdict
from sparsetr.trust_region.requested import RequestTest

# The error in the optimality conditions that a success may have at the default `tol`, and if noise hides the rest.
STATIONARY, STATIONARY_IN_NOISE = 1e-6, 1e-2
# A run has stagnated after so many iterations without progress.
PATIENCE = 3


class ConstrainedStopping:
    """The loop's `Stopping`. `differenced` says that a first derivative is from differences."""

    def __init__(self, sqp: Sqp, differenced: bool) -> None:
        self._sqp, self._state, self._duals, self._tol = sqp, sqp.state, sqp.duals, sqp.tolerances.step
        self._differenced = differenced
        requested = max(self._tol / 100, min(1e-2 * sqp.tolerances.ftol, 1e-6))
        # From a start near the answer f hardly falls, so the work of the multipliers counts as a fall for `ftol`.
        self._requests = RequestTest(
            sqp.tolerances,
            sqp.state,
            lambda: sqp.here.is_feasible(requested),
            lambda: abs(float(sqp.point.y @ sqp.point.jacobian.reach(sqp.duals.scales.x))),
        )

    def at_point(self) -> Verdict | None:
        """Return the verdicts that need no step."""
        if not self._sqp.space.global_size:
            return Verdict(Ending.ALL_FIXED if self._is_feasible() else Ending.INFEASIBLE)
        return None if (ending := self._requests.at_point()) is None else Verdict(ending)

    def after_iteration(self, start: Point, subproblem: Subproblem, outcome: Outcome | None) -> Verdict | None:
        """Return the verdict on an iteration. There is no `outcome` if it found no step to try."""
        sqp, stagnation, solved = self._sqp, self._state.stagnation, self._sqp.solved
        assert solved is not None and isinstance(start, ConstrainedPoint)
        hidden = subproblem.first.newton and subproblem.decrement <= sqp.noise_level
        # After a far start, a step can be a tiny fraction of the sizes while f is still falling fast.
        settled = hidden or subproblem.decrement <= 100 * self._tol * abs(sqp.point.plain.f)
        short = settled and subproblem.relative_step <= self._tol
        stayed = outcome is None or not outcome.accepted
        if stayed and (outcome is None or short or hidden) and solved.solution.y is not sqp.point.y:
            sqp.start_afresh(sqp.objective.with_multipliers(sqp.point, solved.solution.y))
        if outcome is not None:
            stagnation.count_trial(outcome.ratio < POOR, outcome.failed, outcome.step.full)
            if outcome.failed and not short:
                futile = outcome.step.length <= 1e-9 and stagnation.failures >= MOST_FAILURES
                return Verdict(Ending.FAILED_TRIALS) if futile else None
            if (requested := self._requests.after_step(subproblem, outcome)) is not None:
                return Verdict(requested)
        whole = not stayed and self._has_solved_all(start, subproblem)
        ending = self._ending(start, short or whole, hidden, stayed)
        ending = ending or self._after_stagnation(outcome, hidden, subproblem.first.newton)
        if ending in (Ending.TOLERANCE, Ending.ROUND_OFF) and sqp.here.has_drifted():
            ending = Ending.UNBOUNDED if has_receded(sqp, stalled=True) else Ending.DRIFTED
        return None if ending is None else Verdict(ending)

    def _is_feasible(self) -> bool:
        """A violation is what a user sees first, so the rows are met to a hundredth of `tol`."""
        return self._sqp.here.is_feasible(self._tol / 100)

    def _has_solved_all(self, start: ConstrainedPoint, subproblem: Subproblem) -> bool:
        """Return whether the step has solved a quadratic problem, with no digits lost to a far start."""
        sqp, solved = self._sqp, self._sqp.solved
        assert solved is not None
        if not sqp.quadratic or not subproblem.first.newton or solved.stepped_back or subproblem.first.regularised:
            return False
        f, largest = sqp.point.plain.f, sqp.space.largest
        return bool(largest(solved.solution.s) <= 10 * largest(sqp.point.x) and abs(start.plain.f - f) <= 100 * abs(f))

    def _ending(self, start: ConstrainedPoint, short: bool, hidden: bool, stayed: bool) -> Ending | None:
        """Return the ending that the point has earned, after a step that was `short` or whose gain was `hidden`."""
        sqp, here, tol = self._sqp, self._sqp.here, self._tol
        assert sqp.programs is not None
        violation = sqp.objective.violation
        settled = violation(start.values) - violation(sqp.point.values) <= 1e-6 * violation(start.values)
        if settled and here.is_hopeless() and not self._is_feasible():
            return Ending.INFEASIBLE
        if sqp.quadratic and sqp.programs.unbounded and here.is_feasible(tol):
            return Ending.UNBOUNDED
        if not stayed and has_receded(sqp, stalled=False):
            return Ending.UNBOUNDED
        if here.is_balanced(tol) or (short and here.error <= 100 * tol):
            return Ending.TOLERANCE if self._is_feasible() else None
        if hidden and here.error <= (STATIONARY if self._differenced else tol / 100):
            return Ending.ROUND_OFF if self._is_feasible() else None
        return None

    def _after_stagnation(self, outcome: Outcome | None, hidden: bool, newton: bool) -> Ending | None:
        """Count the iteration, and say why the run has stagnated if it has."""
        sqp, duals, here = self._sqp, self._duals, self._sqp.here
        if outcome is not None:
            length = outcome.step.length
            descended = outcome.accepted and outcome.reduction > 2 * sqp.noise_level and length > 1e-10
            error = here.error + sqp.objective.violation(sqp.point.values)
            duals.count_iteration(error, descended, counts=outcome.accepted or length < 1e-3)
            if duals.stagnant < PATIENCE:
                return None
        if has_receded(sqp, stalled=True):
            return Ending.UNBOUNDED
        if not here.is_feasible(self._tol):
            return Ending.UNMET
        stationary = STATIONARY_IN_NOISE if self._is_noisy() and hidden else STATIONARY
        vouched = newton or here.has_fallen(STATIONARY)
        return Ending.ROUND_OFF if here.error <= stationary and vouched else Ending.NO_PROGRESS

    def _is_noisy(self) -> bool:
        """Return whether noise has been found that is well above round-off."""
        here = self._sqp.here
        rows = np.any(self._duals.noise > 1e3 * (here.row_rounding + EPS * np.abs(here.point.values)))
        return bool(rows or self._state.noise.measured > 1e3 * (here.f_rounding + EPS * abs(here.point.plain.f)))
