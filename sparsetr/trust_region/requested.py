"""Gathers the scalars for the tests of `ftol`, `fatol`, `ftarget` and `gtol`. It calls none of the user's functions."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from sparsetr.subproblems.model import Subproblem
from sparsetr.termination import requests
from sparsetr.termination.requests import Gap, Tolerances
from sparsetr.termination.status import Ending
from sparsetr.trust_region.acceptance import Outcome
from sparsetr.trust_region.state import State

# A run notes when it would have ended under these tolerances, for its summary.
SUGGESTED = Tolerances(ftol=1e-6)


@dataclass(frozen=True)
class RequestTest:
    """No request counts as met at a point that is not `feasible`.

    The fall of f, of which `ftol` is a fraction, counts as at least `least_decrease`.
    """

    tolerances: Tolerances
    state: State
    feasible: Callable[[], bool] = lambda: True
    least_decrease: Callable[[], float] = lambda: 0.0

    @property
    def _decrease(self) -> float:
        return max(self.state.total_decrease, self.least_decrease())

    def at_point(self) -> Ending | None:
        return self._check(self.tolerances, Gap())

    def after_step(self, subproblem: Subproblem, outcome: Outcome) -> Ending | None:
        if not outcome.accepted:
            return None
        gap = self._gap(subproblem, outcome)
        if not self.state.calls_to_suggested and self._check(SUGGESTED, gap) is not None:
            self.state.note_suggested_met()
        return self._check(self.tolerances, gap)

    def _check(self, tolerances: Tolerances, gap: Gap) -> Ending | None:
        state = self.state
        # The gradient does not count while the run has yet to leave a saddle.
        optimality = np.inf if state.total_decrease == state.decrease_at_saddle else state.optimality
        ending = requests.check_requests(tolerances, state.point.user_f, self._decrease, optimality, gap)
        return ending if ending is not None and self.feasible() else None

    def _gap(self, subproblem: Subproblem, outcome: Outcome) -> Gap:
        """Estimate the gap. A step that the radius has restricted says nothing about it."""
        state, predicted = self.state, max(subproblem.decrement, outcome.reduction)
        f, decrease = state.point.user_f, self._decrease
        wanted = self.tolerances.allowed_gap(f, decrease)
        if not state.calls_to_suggested:
            wanted = max(wanted, SUGGESTED.allowed_gap(f, decrease))
        if not outcome.step.full or not 0 < predicted <= wanted:
            return Gap()
        by_newton = by_delay = np.inf
        if subproblem.model.hessian.accurate and not subproblem.first.regularised:
            by_newton = requests.gap_by_newton(subproblem.decrement, outcome.ratio)
        steps = requests.delay(state.nit + 1, subproblem.relative_step)
        if len(values := state.accepted_values(steps)) == steps:
            by_delay = requests.gap_by_delay([f, *values], predicted, outcome.ratio)
        return Gap(by_newton, by_delay)
