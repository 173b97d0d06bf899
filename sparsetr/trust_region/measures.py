"""Gathers the scalars that the stopping test takes, and makes the probe that it may ask for."""

from dataclasses import dataclass, replace

import numpy as np

from sparsetr.arrays import EPS
from sparsetr.evaluation import Point
from sparsetr.kernels import affine
from sparsetr.noise.digits import RECENT_VALUES, decimal_rounding
from sparsetr.noise.estimation import NoiseEstimate
from sparsetr.subproblems.model import ROUND_OFF, ScaledModel, Subproblem
from sparsetr.termination import criteria
from sparsetr.termination.criteria import Iteration, NewtonStep, Probe, Request, Scales
from sparsetr.termination.status import Ending
from sparsetr.trust_region.acceptance import POOR, Outcome
from sparsetr.trust_region.requested import RequestTest
from sparsetr.trust_region.sampling import NoiseSampler
from sparsetr.trust_region.state import State


@dataclass(frozen=True)
class Verdict:
    """An ending that a restart may still prevent. `remaining` is the reduction of f that noise may be hiding."""

    ending: Ending
    remaining: float = 0.0


@dataclass(frozen=True)
class StoppingTest:
    """Connects the state to the pure functions of `termination/criteria.py`."""

    requests: RequestTest
    sampler: NoiseSampler
    state: State

    def at_point(self) -> Verdict | None:
        """Return the verdicts that need no step."""
        state, space, f = self.state, self.sampler.variables.metric, self.state.point.f
        if not space.global_size:
            return Verdict(Ending.ALL_FIXED)
        if f < 0 and criteria.is_unbounded(f, f + state.total_decrease, space.largest(state.point.x), state.x_limit):
            return Verdict(Ending.UNBOUNDED)
        return None if (ending := self.requests.at_point()) is None else Verdict(ending)

    def after_iteration(self, start: Point, subproblem: Subproblem, outcome: Outcome | None) -> Verdict | None:
        """Return the verdict on an iteration from `start`. There is no `outcome` if it found no step to try."""
        verdict, stagnation = self._by_criteria(start, subproblem, outcome), self.state.stagnation
        stalled = verdict is not None and verdict.ending in (Ending.NOISE, Ending.NO_PROGRESS, Ending.WRONG_GRADIENT)
        if not (stalled or (verdict is None and stagnation.crawl >= stagnation.crawl_patience)):
            return verdict
        if not stagnation.kink and outcome is not None and not outcome.failed and outcome.ratio < POOR:
            stagnation.note_search(
                self.sampler.finds_kink(subproblem.model, start, outcome.step.vector, outcome.reduction)
            )
        return Verdict(Ending.KINK) if stagnation.kink else verdict

    def _by_criteria(self, start: Point, subproblem: Subproblem, outcome: Outcome | None) -> Verdict | None:
        state, model = self.state, subproblem.model
        scales, newton = self._scales(model), self._newton_step(subproblem)
        if outcome is None:
            iteration = Iteration(stagnant=state.stagnation.iterations, failures=state.stagnation.failures)
        else:
            iteration = self._counted(start, subproblem, outcome, scales)
            if (requested := self.requests.after_step(subproblem, outcome)) is not None:
                return Verdict(requested)
        if iteration.stagnated and not iteration.failed:
            iteration = replace(iteration, stationary=_is_stationary(subproblem, iteration.rounding))

        ending = criteria.check_termination(self.requests.tolerances, scales, newton, iteration)
        if not isinstance(ending, Request):
            return None if ending is None else Verdict(ending, iteration.rounding)

        probe = self._probe(start, subproblem, outcome, newton)
        ending = criteria.check_termination(self.requests.tolerances, self._scales(model), newton, iteration, probe)
        if not isinstance(ending, Ending):
            state.stagnation.wait_longer()
            return None
        if newton is None or probe.estimate is None:
            return Verdict(ending, np.inf)
        hidden_by_bias = probe.estimate.true_reduction if probe.estimate.bias else 0.0
        return Verdict(
            ending, max(criteria.remaining_reduction(newton, probe.estimate), hidden_by_bias, newton.decrement)
        )

    def _scales(self, model: ScaledModel) -> Scales:
        state, norms = self.state, model.norms
        # Without a least move that counts, a singular minimum would be approached for ever.
        fraction = min(max(1e-4 * self.requests.tolerances.step, 2 * EPS), 1e-12)
        least_move = max(2 * EPS * norms.x, fraction * norms.path)
        model_decrease, resolution = model.hessian_norm * norms.path**2, model.hessian_norm * least_move**2
        return Scales(state.point.f, state.total_decrease, model_decrease, state.noise_level, resolution)

    def _newton_step(self, subproblem: Subproblem) -> NewtonStep | None:
        model, first, space = subproblem.model, subproblem.first, subproblem.model.space
        if not first.newton:
            return None
        newton = NewtonStep(subproblem.relative_step, subproblem.decrement, first.regularised)
        if not newton.relative_size <= self.requests.tolerances.step:
            return newton
        # A variable that starts at its solution counts as having come this far.
        least_path = 1e-10 * model.norms.reference / np.sqrt(space.global_size)
        vectors = first.vector, self.state.typical.path_length, space.weights, model.c
        squares, bound_term = space.sum(affine.relative_to_path, *vectors, float(model.hessian_norm), least_path)
        return replace(newton, relative_to_path=squares / space.global_size, bound_term=bound_term)

    def _counted(self, start: Point, subproblem: Subproblem, outcome: Outcome, scales: Scales) -> Iteration:
        """Update the stagnation counter by this outcome, and return the measures of the iteration."""
        state, stagnation, model, step = self.state, self.state.stagnation, subproblem.model, outcome.step
        stagnation.count_trial(outcome.ratio < POOR, outcome.failed, step.full)
        if outcome.failed:
            futile = step.length <= 1e-9 * model.typical_radius()  # A still shorter step would fail too.
            return Iteration(tried=True, failed=True, stagnated=futile, failures=stagnation.failures)
        rounding = state.known_rounding(state.point, near_minimum=subproblem.relative_step <= 0.01)
        if rounding:
            state.noise.add_rounding(rounding, state.point.f)
        # A value with few digits cannot judge a short step. But unlike that rounding, it leaves the gradient accurate.
        elif (printed := decimal_rounding([state.point.f, *state.accepted_values(RECENT_VALUES)])) > state.noise_level:
            state.noise.add_rounding(printed, state.point.f)
        contraction = self._count_move(start, model, outcome, scales) if outcome.accepted else np.inf
        return Iteration(
            tried=True,
            contraction=contraction,
            stagnant=stagnation.iterations,
            stagnated=self._has_stagnated(subproblem, outcome, scales),
            failures=stagnation.failures,
            inconsistent=state.noise.inconsistency > state.noise_level,
            rounding=rounding,
        )

    def _count_move(self, start: Point, model: ScaledModel, outcome: Outcome, scales: Scales) -> float:
        """Count an accepted step, and return the factor by which it has cut the residual (4.2)."""
        state, point, space, box = self.state, self.state.point, model.space, model.box
        if state.nit == 0:  # A first step gives a scale too, unless all that stopped it was a huge bound.
            state.note_plausible_size(space.max(affine.largest_with_room, point.x, box.lower, box.upper, 100.0))
        both = start.x, start.g, point.x, point.g, box.lower, box.upper, state.typical.path_length
        before, after = np.sqrt(space.sum(affine.squared_residuals, *both))
        above_round_off = after > EPS**2 * min(abs(point.f), state.total_decrease)
        halved = state.stagnation.halves_residual(before, after) and above_round_off
        level, spurious = scales.noise_level + scales.resolution, state.noise.spurious_reduction
        state.stagnation.count_move(point.f, outcome.reduction, level, spurious, halved)
        state.stagnation.count_gain(point.f, state.total_decrease, after)
        return after / before if after else 0.0

    def _has_stagnated(self, subproblem: Subproblem, outcome: Outcome, scales: Scales) -> bool:
        """Return whether the slope is lost in noise, or steps too small to matter have stopped making progress."""
        stagnation, estimate = self.state.stagnation, outcome.estimate
        if estimate is not None and estimate.insignificant and (stagnation.iterations or estimate.bias):
            return True
        negligible = outcome.step.predicted <= scales.resolution + self.state.noise.spurious_reduction
        small = outcome.below_noise or negligible or subproblem.relative_step <= self.requests.tolerances.step
        # Each step from an inaccurate Hessian gains less.
        patience = stagnation.patience * (1 + 4 * subproblem.model.hessian.error) if small else np.inf
        return stagnation.iterations >= min(patience, criteria.MOST_STAGNANT)

    def _probe(self, start: Point, subproblem: Subproblem, outcome: Outcome | None, newton: NewtonStep | None) -> Probe:
        model, estimate = subproblem.model, None if outcome is None else outcome.estimate
        if estimate is None or not estimate.insignificant:
            estimate = self._estimate(start, subproblem, outcome)
        if estimate is None:
            return Probe(None)
        energy, model_decrease = 0.0, self._scales(model).model_decrease
        may_be_hidden = criteria.remaining_reduction(newton, estimate) > criteria.NEGLIGIBLE * model_decrease
        if may_be_hidden and model.hessian.accurate:  # Only then is it worth a product.
            energy = model.hessian.unrecorded().slope_and_curvature(model.g, model.x)[1] / 2
        return Probe(estimate, energy, self._distant_reduction(subproblem))

    def _estimate(self, start: Point, subproblem: Subproblem, outcome: Outcome | None) -> NoiseEstimate | None:
        """Estimate the noise along Newton's direction, or downhill if there is none, over the length of the step."""
        model, first, space, noise = subproblem.model, subproblem.first, subproblem.model.space, self.state.noise
        direction = first.vector if first.newton and space.any(first.vector) else model.descent()
        if outcome is not None:
            length = space.norm(outcome.step.vector)
        elif first.newton:
            length = space.norm(direction)
        else:
            length = 1e-9 * model.norms.typical_entry * np.sqrt(space.global_size)
        if noise.inconsistency > self.state.noise_level:
            length = max(length, noise.inconsistent_length)
        step = model.path_step(direction, length / space.norm(direction), margin=0.0)
        return self.sampler.along(model, start, step if space.any(step) else model.descent())

    def _distant_reduction(self, subproblem: Subproblem) -> float:
        """Return the reduction that the model predicts, if its minimum is over 1% of x or of a path length away.

        With no Newton step, it is the sum of each slope times the path length, or the distance to the bound if less.
        """
        model, first = subproblem.model, subproblem.first
        space, path = model.space, self.state.typical.path_length
        if first.newton:
            relative_to_path = space.largest(first.vector / np.where(path > 0, path, np.inf))
            return subproblem.decrement if max(subproblem.relative_step, relative_to_path) > 0.01 else 0.0
        if not model.hessian.error:
            return 0.0
        # Differences have not resolved the least curvature, so the slope may last as far as x has come.
        move = np.sign(model.rhs) * np.fmin(path, np.abs(model.rhs / model.c))
        reduction = space.dot(model.rhs, move)
        # A slope that a rounding error in that move would give is no sign of a distant minimum.
        round_off = ROUND_OFF * model.hessian_norm_on(move) * space.norm(move) ** 2 if reduction else 0.0
        return 0.0 if reduction <= round_off else reduction


def _is_stationary(subproblem: Subproblem, rounding: float) -> bool:
    """Return whether the scaled gradient vanishes, or only its round-off along the null space of H is left.

    Rounding makes the curvature of a saturated variable indefinite, and so leaves no Newton step to judge by.
    The gradient then counts as zero if the step -g_i / H_ii predicts far less than that rounding.
    """
    model, descent = subproblem.model, subproblem.model.descent()
    if subproblem.follows_round_off():
        return True
    if subproblem.first.newton or not rounding:
        return not model.space.any(descent)
    return bool(-model.space.dot(model.g, descent) <= 0.01 * rounding * model.hessian_norm)
