"""Step 3 of Fig. 4: the ratio of the actual to the predicted reduction, and whether the step is accepted."""

from dataclasses import dataclass

import numpy as np

from sparsetr.arrays import EPS
from sparsetr.correctors.search import Search, Trial
from sparsetr.evaluation import Point
from sparsetr.kernels.vectors import move_terms
from sparsetr.noise.estimation import NoiseEstimate
from sparsetr.noise.level import ASSUMED_NOISE
from sparsetr.steps.step import Step
from sparsetr.subproblems.model import ScaledModel
from sparsetr.trust_region.sampling import NoiseSampler
from sparsetr.trust_region.state import State

# By default almost any decrease is accepted, because evaluations are what costs.
ACCEPT = 1e-4
# Fig. 4's mu. Below this ratio the radius shrinks, and the paper's method rejects the step.
POOR = 0.25


@dataclass(frozen=True)
class Outcome:
    """The verdict on a trial step.

    Attributes
    ----------
    reduction, slope
        The best estimate of the reduction of f, which is NaN if f or g has failed; and g's.
    point
        The trial point if it is accepted, and otherwise None.
    below_noise
        Whether the step was too short for the values of f to judge it.
    estimate
        The estimate of the noise along the step, if one was made.
    """

    step: Step
    ratio: float
    reduction: float
    slope: float
    point: Point | None = None
    below_noise: bool = False
    estimate: NoiseEstimate | None = None

    @classmethod
    def of_failure(cls, trial: Trial) -> "Outcome":
        return cls(trial.step, -np.inf, np.nan, trial.slope)

    @property
    def accepted(self) -> bool:
        return self.point is not None

    @property
    def failed(self) -> bool:
        return bool(np.isnan(self.reduction))


def published_outcome(search: Search, noise_level: float) -> Outcome:
    """Judge a step by the paper's ratio, (f(x + s) - f(x) + s'Cs/2) / psi(s). The noise level has no say in that."""
    model, trial, step = search.model, search.best, search.best.step
    if trial.evaluation.failed:
        return Outcome.of_failure(trial)
    bound_term = model.space.dot(step.vector, step.vector, model.c) / 2
    ratio = (trial.reduction - bound_term) / (step.predicted - bound_term)
    point = None
    if ratio > POOR and trial.reduction > 0 and (point := trial.evaluation.point()) is None:
        return Outcome.of_failure(trial)
    below_noise = step.predicted <= noise_level
    return Outcome(step, ratio, trial.reduction, trial.slope, point, below_noise)


@dataclass(frozen=True)
class StepAcceptance:
    """The default ratio is (f(x + s) - f(x)) / q(s). It leaves C out, since psi can be positive for a good step.

    Where noise hides the change of f, the trapezoidal rule (g(x) + g(x + s))'s / 2 takes its place, as in the
    approximate Wolfe conditions of Hager and Zhang (2005).
    """

    sampler: NoiseSampler
    state: State

    def outcome(self, search: Search) -> Outcome:
        state, trial = self.state, search.best
        if trial.evaluation.failed:
            return Outcome.of_failure(trial)
        if not search.trusted:
            return Outcome(trial.step, 0.0, trial.reduction, trial.slope)
        # A step that predicts so little of the total decrease is short enough for noise to matter.
        short = trial.step.predicted <= max(1e-4 * state.total_decrease, state.noise_level)
        # A first rejection of a long step is put down to the model, and is not worth a gradient.
        if trial.ratio <= ACCEPT and not short and not state.stagnation.poor_steps:
            return Outcome(trial.step, trial.ratio, trial.reduction, trial.slope)
        if (point := trial.evaluation.point()) is None:
            return Outcome.of_failure(trial)
        return self._checked_by_gradients(search.model, trial, point, short)

    def _checked_by_gradients(self, model: ScaledModel, trial: Trial, point: Point, short: bool) -> Outcome:
        """Compare the change of f with the trapezoidal rule, and estimate the noise if the two are inconsistent."""
        state, noise, space = self.state, self.state.noise, model.space
        step, reduction, ratio = trial.step, trial.reduction, trial.ratio
        last_slope, square = space.sum(move_terms, model.x, point.x, point.g, space.weights)
        length, by_gradients = np.sqrt(square), -(trial.slope + last_slope) / 2
        # If the slope changes monotonically, the change of f lies between the slopes at the two ends.
        inconsistency = max(abs(reduction - by_gradients) - abs(last_slope - trial.slope) / 2, 0.0)

        unreliable = step.predicted <= state.noise_level or inconsistency > reduction / 2 > step.predicted
        if unreliable and _in_null_space(step.predicted, length, model.norms.x, model.hessian_norm):
            return Outcome(step, 0.0, reduction, trial.slope, below_noise=True)

        # A start at the minimum has no decrease to assume a noise level from, and f cannot judge its step.
        at_minimum = not state.nit and step.predicted <= state.noise_level and length <= 1e-8 * model.norms.x
        if at_minimum and abs(reduction) <= ASSUMED_NOISE * abs(point.f) and by_gradients > ACCEPT * step.predicted:
            return Outcome(step, by_gradients / step.predicted, by_gradients, trial.slope, point, below_noise=True)

        estimate = None
        only_f_objects = ratio < POOR < by_gradients / step.predicted < 2
        if inconsistency > state.noise_level and only_f_objects and noise.worth_estimating(length):
            estimate = self.sampler.along(model, state.point, step.vector)
            noise.note_explained(length, inconsistency <= state.noise_level)
        if inconsistency > max(state.noise_level, 10 * EPS * state.total_decrease) and (short or estimate is not None):
            noise.note_inconsistency(inconsistency, length)

        below_noise = step.predicted <= state.noise_level and abs(reduction) <= 2 * state.noise_level
        if below_noise:
            reduction, ratio = by_gradients, by_gradients / step.predicted
        if point.f > state.least_f + state.noise_level:
            ratio = min(ratio, 0.0)
        return Outcome(step, ratio, reduction, trial.slope, point if ratio > ACCEPT else None, below_noise, estimate)


def _in_null_space(predicted: float, length: float, x_norm: float, hessian_norm: float) -> bool:
    """Return whether a step is long, yet predicts no more than round-off in g would along a line of minimisers."""
    return length > 0.01 * x_norm and predicted <= 100 * EPS * hessian_norm * length * (length + x_norm)
