"""Step 3 of Algorithm 1: the ratio of a trial step, from f where f can tell and otherwise from the gradients."""

from dataclasses import dataclass

import numpy as np

from sparsetr.arrays import EPS, Vector
from sparsetr.curvature.newton import HessianSource
from sparsetr.hessians.operator import RELIABLE
from sparsetr.kernels.vectors import move_terms
from sparsetr.noise.estimation import NoiseEstimate, NoiseEstimator
from sparsetr.noise.level import TRIFLING
from sparsetr.objectives.evaluation import Objective, Point
from sparsetr.subproblems.model import Kind, ScaledModel, Step
from sparsetr.trust_region.state import State

# The paper's mu. Almost any decrease is kept, because evaluations are what costs.
ACCEPT = 1e-4
# Below the first the radius shrinks, and from the second, the paper's eta, it grows.
POOR, GOOD = 0.25, 0.75
# The paper's ratio is used if psi sees this share of a step's decrease.
SEEN = 0.25
# A step that promises less than this share of the fall so far is short enough for noise to matter.
LATE = 1e-4
# A long step is looked into if it promises less than this share of what the diagonal of H would charge for it.
NULL_SPACE = 100 * EPS
# Lines on which noise is measured are at least these shares of x and of its travel. A step above the last is long.
SHORTEST_OF_X, SHORTEST_OF_TRAVEL, LONG_STEP = 1e-12, 1e-9, 1e-2
# Noise is at most this share of f, or of its fall, in a model that does respond to short moves.
PLAUSIBLE = 1e-2


@dataclass(frozen=True)
class Sample:
    """A step, the point x that it leads to, and f there. `point` has the gradient too, if that is known.

    A step that is not `trusted` has gone beyond the reach of its model, and is rejected whatever f says.
    """

    step: Step
    x: Vector
    f: float
    point: Point | None = None
    trusted: bool = True


@dataclass(frozen=True)
class Trial:
    """The outcome of a step.

    Attributes
    ----------
    point
        None if the step was rejected.
    change
        The best estimate of the change of f, or NaN if f or g failed.
    blind
        Whether the step was too short for f to judge.
    line
        The survey along the step, if there was one.
    gradient
        That at the trial point, if it was computed.
    """

    step: Step
    point: Point | None
    ratio: float
    change: float
    blind: bool = False
    line: NoiseEstimate | None = None
    gradient: Vector | None = None


@dataclass(frozen=True)
class StepAcceptance:
    """Judges steps, and measures the noise when f and the gradients disagree."""

    objective: Objective
    source: HessianSource
    state: State

    def judge(self, model: ScaledModel, sample: Sample) -> Trial:
        state, step = self.state, sample.step
        if not np.isfinite(sample.f):
            return Trial(step, None, -np.inf, np.nan)
        change = sample.f - state.point.f
        if not sample.trusted:
            return Trial(step, None, 0.0, change)
        ratio, late = _ratio(model, step, change), -step.value <= max(LATE * state.fall, state.allowance)
        # One rejection, early in a run, is worth a gradient only to an H that has much to learn.
        if ratio <= ACCEPT and not (late or state.headway.setbacks or model.hessian.error >= RELIABLE):
            return Trial(step, None, ratio, change)
        if (point := sample.point or self.objective.point(sample.x, sample.f)) is None:
            return Trial(step, None, -np.inf, np.nan)
        return self._by_gradients(model, step, point, ratio, late)

    def survey(self, model: ScaledModel, start: Point, step: Vector) -> NoiseEstimate | None:
        """Measure the noise along a step from the model's point."""
        state, size, travel, length = self.state, model.sizes.whole, model.sizes.travel, model.space.norm(step)
        limits = max(size, travel) / length, max(SHORTEST_OF_X * size, SHORTEST_OF_TRAVEL * travel) / length
        noises = state.allowance * (state.noise.fun > 0), PLAUSIBLE * max(abs(start.f), state.fall)
        line = NoiseEstimator(
            self.objective, model.space, model.box, start, step, *limits, *noises, TRIFLING * state.fall
        ).survey()
        if line is not None and not line.bias and not line.broken:
            state.noise.hear(line, start.f)
            if line.stair:
                self.source.hear_of_stairs(start.x, start.g, line.stair * step)
        return line

    def _by_gradients(self, model: ScaledModel, step: Step, point: Point, ratio: float, late: bool) -> Trial:
        """Check the change of f against the trapezoidal rule, which takes its place where f cannot tell."""
        state, noise, space = self.state, self.state.noise, model.space
        change, predicted = point.f - state.point.f, step.value
        last_slope, square = space.sum(move_terms, model.x, point.x, point.g, space.weights)
        integral, length, line = (step.slope + last_slope) / 2, np.sqrt(square), None
        # If the slope changes monotonically, the change of f lies between the slopes at the two ends. That
        # is not to be expected on the chord of a bent step.
        dispute = max(abs(change - integral) - abs(last_slope - step.slope) / 2, 0.0) * (step.kind is not Kind.BENT)
        if (-predicted <= state.allowance or dispute > -change / 2 > -predicted) and _in_null_space(
            model, step, length
        ):
            return Trial(step, None, 0.0, change, blind=True)
        disputed = dispute > state.allowance and ratio < POOR < integral / predicted < 2
        if disputed and step.kind is not Kind.STRETCHED and noise.may_survey(length):
            line = self.survey(model, state.point, step.vector)
            noise.note_survey(length, explained=dispute <= state.allowance)
        if dispute > max(state.allowance, 10 * EPS * state.fall) and (late or line is not None):
            noise.note_doubt(dispute, length)
        if blind := -predicted <= state.allowance and abs(change) <= 2 * state.allowance:
            change, ratio = integral, integral / predicted
        if point.f > state.least_fun + state.allowance:
            ratio = min(ratio, 0.0)
        return Trial(step, point if ratio > ACCEPT else None, ratio, change, blind, line, point.g)


def _ratio(model: ScaledModel, step: Step, change: float) -> float:
    """The paper's ratio, or the plain one if psi sees little of the step's decrease.

    psi charges a variable for leaving its bound, which is the very thing that some steps are for.
    """
    barrier = model.space.dot(step.vector, step.vector, model.shift) / 2
    if step.value + barrier > SEEN * step.value:
        barrier = 0.0
    return (change + barrier) / (step.value + barrier)


def _in_null_space(model: ScaledModel, step: Step, length: float) -> bool:
    """Whether a step of this norm is long, and promises no more than round-off in g would where H is singular."""
    size = model.sizes.whole
    return length > LONG_STEP * size and -step.value <= NULL_SPACE * model.stiffness * length * (length + size)
