"""More from one Hessian, when f falls by much less than Newton's step promised.

Values are then far cheaper than an iteration, so a few go into a search along the step. If that finds only a small
part of the step to be good, the model has failed in some of the variables, and a second solve tries to mend that.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from sparsetr.arrays import Vector
from sparsetr.hessians.operator import RELIABLE
from sparsetr.objectives.evaluation import Objective, Point
from sparsetr.steps.selection import Proposal
from sparsetr.subproblems.model import MARGIN, Kind, ScaledModel, Step, Subproblem
from sparsetr.termination.status import Stop
from sparsetr.trust_region.acceptance import GOOD, Sample
from sparsetr.trust_region.iterates import Iterates
from sparsetr.trust_region.state import State

# The search halves the step at most this often.
MOST_HALVINGS = 12
# A step of which less than this share is good is worth a second solve.
LITTLE = 0.3
# A bound is far if the variable's distance to it is more than this share of the step.
DISTANT = 0.03


@dataclass(frozen=True)
class Backtracking:
    """`solve(model, shift)` is (H + diag(shift))^-1 of the model's force."""

    objective: Objective
    iterates: Iterates
    state: State
    solve: Callable[[ScaledModel, Vector], Vector]

    def sample(self, subproblem: Subproblem, proposal: Proposal) -> Sample:
        """f at the proposed point, or at a better one that a search has found."""
        model, step, x = subproblem.model, proposal.step, proposal.x
        f = self.objective.value(x)
        if not self._disappoints(subproblem, step, f):
            return Sample(step, x, f)
        search = _Search(self.objective, model, self.state.point, self.solve)
        try:
            search.run(step.vector, x, f)
        except Stop:  # The result gets the best point, but the checkpoint stays at the last whole iteration.
            if search.best is not None:
                self.iterates.go_to(search.best, search.best.f - self.state.point.f)
            raise
        if (best := search.best) is None:
            return Sample(step, x, self.objective.value(x))  # The gradient is asked for only at the latest point.
        move = best.x - model.x
        found = Step(move, model.space.dot(model.g, move), 0.0, Kind.BACKTRACKED, model.norm(move))
        return Sample(replace(found, whole=step.whole, jammed=step.jammed), best.x, best.f, best)

    def _disappoints(self, subproblem: Subproblem, step: Step, f: float) -> bool:
        """Whether f has fallen by clearly less than Newton's step promised, and neither noise nor H is to blame."""
        state = self.state
        first = subproblem.straight and state.retry is None and step.kind is not Kind.STRETCHED
        blur = state.noise.gain if state.noise.gain < np.inf else 0.0
        clear = -step.value > 1e3 * max(state.allowance, blur) and subproblem.model.hessian.error < RELIABLE
        return first and clear and GOOD * step.value < f - state.point.f < np.inf


@dataclass
class _Search:
    """Keeps the lowest point found from `start`."""

    objective: Objective
    model: ScaledModel
    start: Point
    solve: Callable[[ScaledModel, Vector], Vector]
    best: Point | None = None

    def run(self, step: Vector, x: Vector, f: float) -> None:
        """`step` has just led to x and f."""
        self._keep(x, f)
        if (share := self._along(step, f)) < LITTLE and self.best is not None:
            self._mend(step, share)

    def _mend(self, step: Vector, share: float) -> None:
        """Search along other steps, since only this share of `step` is good."""
        model, space = self.model, self.model.space
        # Where H is tiny, C sends every variable to its bound, however far. That leaves a cliff beside the others.
        distance = np.where(model.g > 0, model.x - model.box.lower, model.box.upper - model.x)
        far = distance > DISTANT * space.largest(step)
        if space.any(far & (model.shift > model.hessian.diagonal)):
            free = self.solve(model, np.where(far, 0.0, model.shift))
            self._along(model.path_step(free, space.largest(step) / space.largest(free), False, MARGIN))
        # Added stiffness, like springs, holds back the variables whose slopes rise faster than H says.
        probe = min(1.0, 4 * share) * step
        excess = self.objective.gradient(model.box.clip(model.x + probe)) - model.g - model.hessian.product(probe)
        if space.finite(excess):
            typical = space.norm(probe) ** 2 / space.global_size / space.weights
            springs = np.maximum(excess * probe, 0.0) / (probe**2 + typical / 100)
            self._along(model.path_step(self.solve(model, model.shift + springs), 1.0, False, MARGIN))

    def _along(self, step: Vector, f: float | None = None) -> float:
        """Halve the step for as long as f is above its start or still falling. Return the best share."""
        share, least = 1.0, self._value(step) if f is None else f
        for _ in range(MOST_HALVINGS):
            if not (f := self._value(share / 2 * step)) < least < self.start.f and least < self.start.f:
                break
            share, least = share / 2, f
        return share

    def _value(self, step: Vector) -> float:
        x = self.model.box.clip(self.model.x + step)
        f = self.objective.value(x) if self.model.space.finite(x) else np.nan
        self._keep(x, f)
        return f

    def _keep(self, x: Vector, f: float) -> None:
        if -np.inf < f < (self.best or self.start).f:
            self.best = self.objective.point(x, f) or self.best
