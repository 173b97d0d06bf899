"""When a run is over. docs/method.md gives the reasons.

A run has converged when a Newton step within the tolerance has been taken and has behaved as one near a minimum does,
or when ftol or gtol is met. If instead the steps stop making progress, `Stall` measures why. Every verdict
then goes to `Restarts`, which may find a way to go on.
"""

from dataclasses import dataclass

import numpy as np

from sparsetr.arrays import EPS
from sparsetr.kernels import scaling
from sparsetr.linalg.box import Box
from sparsetr.linalg.space import Space
from sparsetr.noise.level import TRIFLING
from sparsetr.objectives.evaluation import Point
from sparsetr.options import Options
from sparsetr.subproblems.model import Kind, ScaledModel, Step, Subproblem
from sparsetr.termination.status import Ending
from sparsetr.trust_region.acceptance import GOOD, POOR, Trial
from sparsetr.trust_region.probe import FAILURES, HOPELESS, Stall
from sparsetr.trust_region.state import State

# Newton's method cuts the gradient at least this much, even at a singular minimum (1/e at worst).
CONTRACTION = 0.4
# A step of tol times x is about tol^2 in squared shares of the travel, and gains about tol^2 of the fall. These
# smaller powers leave room, so that the two tests bind only where x is far larger than its travel.
TRAVEL_POWER, GAIN_POWER = 1.25, 1.5
# A variable that starts at its solution counts as having travelled this share of a typical entry of x.
LEAST_TRAVEL = 1e-10
# The gain leaves out s'Cs, which is from variables closing on their bounds. This share of it may be left by round-off.
BARRIER_ERROR = 1e-6
# A failure within this share of x will not end with a still shorter step.
WALL = 1e-9


@dataclass(frozen=True)
class Stopping:
    """`tol` is the user's, or what round-off allows if that is more."""

    space: Space
    box: Box
    options: Options
    tol: float
    stall: Stall
    state: State

    def at_point(self) -> Ending | None:
        """The verdicts that need no step."""
        state, f = self.state, self.state.point.f
        if not self.space.global_size:
            return Ending.ALL_FIXED
        if f < 0 and (
            self.space.largest(state.point.x) >= state.headway.huge or f < -1e100 * max(1, abs(f + state.fall))
        ):
            return Ending.UNBOUNDED
        return self._by_gtol()

    def after_step(self, start: Point, subproblem: Subproblem, trial: Trial) -> Ending | None:
        """The verdict after a step from `start`, if there is one. The state has moved if the step was accepted."""
        state, model = self.state, subproblem.model
        state.headway.note_trial(trial.ratio < POOR, failed=np.isnan(trial.change), whole=trial.step.whole)
        if np.isnan(trial.change):
            return Ending.FAILED_TRIALS if self._at_wall(model, trial.step) else None
        contracted = trial.point is not None and self._note_move(start, model, trial)
        if (
            contracted
            and trial.step.kind is not Kind.BACKTRACKED
            and subproblem.meets(self.tol)
            and self._settled(subproblem)
        ):
            converged = Ending.TOLERANCE if subproblem.share <= self.options.tol else Ending.ROUND_OFF
            return self._by_gtol() or self.stall.unless_gradient_is_wrong(converged, start, subproblem, trial.step)
        if contracted and self._little_to_come(subproblem, trial):
            return self.stall.unless_gradient_is_wrong(Ending.VALUE, start, subproblem, trial.step)
        if self.stall.lost_in_rounding(subproblem):
            return self.stall.unless_gradient_is_wrong(Ending.ROUND_OFF, start, subproblem, trial.step)
        if self._stalled(subproblem, trial):
            return self._by_gtol() or self.stall.verdict(start, subproblem, trial)
        return None

    def without_step(self, start: Point, subproblem: Subproblem) -> Ending:
        """The verdict when no step promises anything."""
        return self.stall.verdict(start, subproblem, None) or Ending.NO_PROGRESS

    def note(self, model: ScaledModel, step: Step) -> None:
        """Hear of the step that is to be tried."""
        self.state.headway.note_step(unhindered=step.whole or self.state.radius >= model.natural_radius())

    def _by_gtol(self) -> Ending | None:
        gtol, leaving_saddle = self.options.gtol, self.state.headway.since_saddle == 0
        return Ending.GRADIENT if gtol is not None and self.state.optimality <= gtol and not leaving_saddle else None

    def _little_to_come(self, subproblem: Subproblem, trial: Trial) -> bool:
        """Whether a whole Newton step has promised no more than ftol allows, and f has borne that out."""
        borne_out = trial.step.whole and abs(trial.ratio - 1) <= 1 - GOOD
        return borne_out and subproblem.promises_at_most(self.state.within(self.options.ftol))

    def _settled(self, subproblem: Subproblem) -> bool:
        """Whether the Newton step is also small beside each variable's travel, and gains little beside the fall so far.

        An offset in x makes any step a small share of x, but fools neither of these.
        """
        state, model, first, space = self.state, subproblem.model, subproblem.first, subproblem.model.space
        if first.damped:
            return False
        if first.curvature / 2 <= EPS * abs(state.point.f) and state.fall <= state.allowance:
            return True  # The run started at the minimum, and has neither to compare with.
        least = LEAST_TRAVEL * model.sizes.scale / np.sqrt(space.global_size)
        at = first.vector, state.spans.travel, space.weights, model.shift
        shares, barrier = space.sum(scaling.unsettled, *at, float(model.stiffness), least)
        negligible = max(self.tol**GAIN_POWER * state.fall, self.stall.least_change(model), BARRIER_ERROR * barrier)
        return shares <= self.tol**TRAVEL_POWER * space.global_size and first.curvature - barrier <= 2 * negligible

    def _stalled(self, subproblem: Subproblem, trial: Trial) -> bool:
        """Whether a survey has lost the slope in noise, or steps too small to matter have stopped making progress."""
        headway, model, line = self.state.headway, subproblem.model, trial.line
        if line is not None and line.lost and (headway.idle or line.bias):
            return True
        feigned = self.state.noise.gain if self.state.noise.gain < np.inf else 0.0
        small = trial.blind or subproblem.meets(self.tol) or -trial.step.value <= self.stall.grain(model) + feigned
        patience = headway.patience * (1 + 4 * model.hessian.error)  # Steps from a rough H gain less each.
        return headway.idle >= (min(patience, HOPELESS) if small else HOPELESS)

    def _at_wall(self, model: ScaledModel, step: Step) -> bool:
        """Whether the callbacks keep failing, however close to x."""
        if self.state.headway.failures < FAILURES:
            return False
        size = np.abs(model.x) + 1e-8 * model.sizes.length * model.space.weights**-0.5
        return model.space.largest(step.vector / size) <= WALL

    def _note_move(self, start: Point, model: ScaledModel, trial: Trial) -> bool:
        """Tell `Stagnation` of an accepted step. Return whether it has cut the residual as Newton's method does."""
        state, point, headway, blur = self.state, self.state.point, self.state.headway, self.state.noise.gain
        if state.nit == 0:
            # A first step gives a scale too, unless all that stopped it was a huge bound.
            headway.note_size(self.space.max(scaling.largest_with_room, point.x, self.box.lower, self.box.upper, 100.0))
        both = start.x, start.g, point.x, point.g, self.box.lower, self.box.upper, state.spans.travel
        before, after = np.sqrt(self.space.sum(scaling.squared_residuals, *both))
        halved = headway.halves(before, after) and after > EPS**2 * min(abs(point.f), state.fall)
        headway.note_move(
            point.f, trial.change, self.stall.least_change(model), blur, sure=halved or self._vouched(trial)
        )
        return bool(after <= CONTRACTION * before)

    def _vouched(self, trial: Trial) -> bool:
        """Whether gradients that are far more accurate than f show a fall, which f may be too noisy to show."""
        return trial.ratio >= GOOD and -trial.change > max(10 * self.state.noise.gain, TRIFLING * self.state.fall)
