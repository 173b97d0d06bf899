"""Why the steps have stopped gaining. A survey along Newton's direction tells, as in the table of docs/method.md."""

from dataclasses import dataclass

import numpy as np

from sparsetr.arrays import EPS, SINGLE_EPS
from sparsetr.hessians.operator import RELIABLE
from sparsetr.noise.estimation import NoiseEstimate
from sparsetr.noise.level import TRIFLING
from sparsetr.objectives.evaluation import Point
from sparsetr.subproblems.model import ScaledModel, Step, Subproblem
from sparsetr.termination.status import Ending
from sparsetr.trust_region.acceptance import StepAcceptance, Trial
from sparsetr.trust_region.state import State

# A fall of f that a move by this share of the travel could undo is no progress, as on the way to a singular minimum.
CRAWL = 1e-12
# Noise may hide this share of the fall so far in a success.
NEGLIGIBLE = 1e-5
# It may not leave this share of both x and f in doubt.
IN_DOUBT = 0.01
# Iterations without progress after which small gains are not adding up, and after which the run is given up.
ADDING_UP, HOPELESS = 8, 50
# Trial points at which the callbacks may fail before they are blamed.
FAILURES = 6


@dataclass(frozen=True)
class Stall:
    tol: float
    referee: StepAcceptance
    state: State

    def verdict(self, start: Point, subproblem: Subproblem, trial: Trial | None) -> Ending | None:
        """The ending, or None if there is more to gain. There is no `trial` if no step was left to try."""
        headway, model = self.state.headway, subproblem.model
        last_chance = trial is None or headway.idle >= HOPELESS
        if headway.failures >= FAILURES:
            return Ending.FAILED_TRIALS
        if not model.space.any(model.descent):
            return Ending.ROUND_OFF
        step, line = (None, None) if trial is None else (trial.step, trial.line)
        if line is None or not line.lost:
            line = self._survey(start, subproblem, step)
        if line is None:
            return Ending.FAILED_TRIALS if last_chance else None
        if self._biased(model, line):
            return Ending.WRONG_GRADIENT
        gain = _gain(subproblem, line)
        if not line.lost and gain > self._not_worth_having(model, last_chance):
            headway.wait_longer()
            return Ending.NO_PROGRESS if last_chance else None
        headway.note_left(max(gain, line.true_gain if line.bias else 0.0) if subproblem.first.newton else np.inf)
        return Ending.NOISE if self._hidden(model, gain) or self._adrift(subproblem) else Ending.ROUND_OFF

    def unless_gradient_is_wrong(
        self, converged: Ending, start: Point, subproblem: Subproblem, step: Step
    ) -> Ending | None:
        """If f has ever disagreed with the gradient over a short step, a survey tells noise from a mistake."""
        if self.state.noise.doubt <= self.state.allowance:
            return converged
        line = self._survey(start, subproblem, step)
        if line is None:
            return None
        return Ending.WRONG_GRADIENT if self._biased(subproblem.model, line) else converged

    def lost_in_rounding(self, subproblem: Subproblem) -> bool:
        """Whether a short Newton step promises less than the known rounding of f. That needs no survey."""
        if not subproblem.share <= IN_DOUBT or not (rounding := self.referee.objective.rounding()):
            return False
        if lost := subproblem.promises_at_most(2 * min(rounding, NEGLIGIBLE * _fall_so_far(subproblem.model))):
            self.state.noise.know(rounding, self.state.point.f)
            self.state.headway.note_left(rounding)  # A Jacobian from differences must first be at its best.
        return lost

    def grain(self, model: ScaledModel) -> float:
        """The change of f over a move that is round-off in x, or far within the tolerance."""
        share = min(max(1e-4 * self.tol, 2 * EPS), CRAWL)
        return model.stiffness * max(2 * EPS * model.sizes.whole, share * model.sizes.travel) ** 2

    def least_change(self, model: ScaledModel) -> float:
        """The least fall of f that is worth having."""
        return self.state.allowance + self.grain(model)

    def _survey(self, start: Point, subproblem: Subproblem, step: Step | None) -> NoiseEstimate | None:
        """Along Newton's direction, or downhill if there is none, for the length of the step."""
        model, first, space, noise = subproblem.model, subproblem.first, subproblem.model.space, self.state.noise
        direction = first.vector if first.newton and space.any(first.vector) else model.descent
        if step is not None:
            length = space.norm(step.vector)
        else:
            length = space.norm(direction) if first.newton else 1e-9 * model.sizes.length * np.sqrt(space.global_size)
        if noise.doubt > self.state.allowance:
            length = max(length, noise.doubt_length)
        direction = model.path_step(direction, length / space.norm(direction), False, 0.0)
        return self.referee.survey(model, start, direction if space.any(direction) else model.descent)

    def _not_worth_having(self, model: ScaledModel, last_chance: bool) -> float:
        """The gain that may be left. Along a valley, gains below the noise add up, so they get a few steps to do so."""
        if last_chance:  # It is not held to more digits of its fall than a float has.
            return self.least_change(model) + EPS * _fall_so_far(model)
        if self.state.headway.idle >= ADDING_UP:
            return self.least_change(model)
        return self.grain(model) + self.state.allowance / 100

    def _biased(self, model: ScaledModel, line: NoiseEstimate) -> bool:
        """Whether f jumps, or slopes down by a real part of the fall so far in a way that the gradient hides."""
        if line.still and abs(line.slope) * line.span <= SINGLE_EPS * abs(self.state.point.f):
            return False  # Single precision would hide the whole change.
        least = max(self.state.allowance, NEGLIGIBLE * _fall_so_far(model))
        return bool(line.broken or (line.bias and line.true_gain > least))

    def _hidden(self, model: ScaledModel, gain: float) -> bool:
        """Whether this gain is a real part of the fall so far, and of x'Hx/2, as a warm start has hardly any fall."""
        if not gain > NEGLIGIBLE * _fall_so_far(model):
            return False
        return (
            model.hessian.error >= RELIABLE
            or gain > NEGLIGIBLE * model.hessian.unrecorded().terms(model.g, model.x)[1] / 2
        )

    def _adrift(self, subproblem: Subproblem) -> bool:
        """Whether the minimum may be far away and much lower, as along a valley that is flatter than the noise."""
        model, first, size, noise = subproblem.model, subproblem.first, abs(self.state.point.f), self.state.allowance
        travel, space, promise = self.state.spans.travel, model.space, 0.0
        if first.newton:
            # An offset in x can make a long step a small share of it, but not of a variable's travel.
            far = max(subproblem.share, space.largest(first.vector / np.where(travel > 0, travel, np.inf))) > IN_DOUBT
            promise = first.curvature / 2 if far else 0.0
        elif model.hessian.error:
            # Differences have not resolved the least curvature, so the slope may last as far as x has come.
            promise = space.dot(np.abs(model.force), np.fmin(travel, np.abs(model.force / model.shift)))
        return size > 10 * noise and promise > max(IN_DOUBT * size, 10 * noise, TRIFLING * _fall_so_far(model))


def _fall_so_far(model: ScaledModel) -> float:
    """The fall of f so far, as far as the curvature bears it out."""
    return model.stiffness * model.sizes.travel**2


def _gain(subproblem: Subproblem, line: NoiseEstimate) -> float:
    """What is left to gain. Where the line shows no minimum, only the model can say."""
    if subproblem.first.newton and line.slope > 0 and not line.bias:  # It leads off a bound, with no way back.
        return subproblem.first.curvature / 2
    if line.curved or not subproblem.first.newton:
        return line.gain
    return max(0.0 if line.lost and not line.bias else line.gain, subproblem.first.curvature / 2)
