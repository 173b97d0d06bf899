"""The stopping test, as pure functions of scalars. They call nothing and change nothing.

A run has converged when it has taken a Newton step within `tol` that behaved as one near a minimum does.
If instead it stagnates, the test asks for a probe, which estimates the noise along the Newton step.
The probe then tells a minimum that is blurred by noise from a failure. docs/method.md gives the reasons.
"""

from dataclasses import dataclass
from enum import Enum, auto

import numpy as np

from sparsetr.arrays import EPS, SINGLE_EPS
from sparsetr.noise.estimation import NoiseEstimate
from sparsetr.noise.level import ASSUMED_NOISE
from sparsetr.termination.requests import Tolerances
from sparsetr.termination.status import Ending

# Newton's method cuts the residual to at most this fraction, even at a singular minimum, where it is 1/e at worst.
CONTRACTION = 0.4
# Noise may hide this fraction of the total decrease in a success.
NEGLIGIBLE = 1e-5
# Rounding that is known, and so not in doubt, may hide this fraction.
COARSEST = 1e-3
# A run is given up after this many iterations without progress.
MOST_STAGNANT = 50
# The user's functions are blamed after they have failed at this many trial points.
MOST_FAILURES = 6


class Request(Enum):
    """What the test needs before it can decide."""

    PROBE = auto()


@dataclass(frozen=True)
class Scales:
    """The sizes against which a change of f is judged.

    Attributes
    ----------
    total_decrease, model_decrease
        The decrease of f since the start, and |H| times the square of the path length, which a cliff cannot inflate.
    noise_level
        The largest change of f that means nothing.
    resolution
        The change of f over a move that is round-off in x, or far within `tol`.
    """

    f: float
    total_decrease: float
    model_decrease: float
    noise_level: float
    resolution: float


@dataclass(frozen=True)
class NewtonStep:
    """The measures of the Newton step s from the point where the iteration began.

    Attributes
    ----------
    relative_size
        The ratio |s| / |x|.
    decrement
        The reduction that it predicts.
    regularised
        Whether its length comes from a shift of a singular matrix.
    relative_to_path, bound_term
        The mean of (s_i / path length_i)^2, and s'Cs. They are needed only if the step is within `tol`.
    """

    relative_size: float
    decrement: float
    regularised: bool = False
    relative_to_path: float = np.inf
    bound_term: float = 0.0


@dataclass(frozen=True)
class Iteration:
    """What has happened in an iteration. The defaults are those of one that found no step to try.

    Attributes
    ----------
    tried, failed
        Whether a step was tried, and whether f or g failed at its end.
    contraction
        The norm of the residual (4.2) after an accepted step, over that before it.
    stagnant, stagnated
        The iterations without progress, and whether they call for a probe.
    failures
        The count of `Stagnation.failures`.
    stationary
        Whether the scaled gradient is zero, or is all that a model without a minimum has and is within known rounding.
    inconsistent
        Whether f has ever disagreed with the gradient over a short step.
    rounding
        The rounding error of f, if that is known.
    """

    tried: bool = False
    failed: bool = False
    contraction: float = np.inf
    stagnant: int = 0
    stagnated: bool = True
    failures: int = 0
    stationary: bool = False
    inconsistent: bool = False
    rounding: float = 0.0


@dataclass(frozen=True)
class Probe:
    """The answer to `Request.PROBE`.

    `estimate` is None if an evaluation has failed. `energy` is x'Hx/2, or zero where that is not needed.
    `distant_reduction` is what the model predicts for a move of over 1% of x, or zero if its minimum is nearer.
    """

    estimate: NoiseEstimate | None
    energy: float = 0.0
    distant_reduction: float = 0.0


def is_unbounded(f: float, first_f: float, largest_x: float, x_limit: float) -> bool:
    """Return whether f is negative, and either x or f has grown beyond any plausible size."""
    return f < 0 and (largest_x >= x_limit or f < -1e100 * max(1, abs(first_f)))


def check_termination(
    tolerances: Tolerances, scales: Scales, newton: NewtonStep | None, iteration: Iteration, probe: Probe | None = None
) -> Ending | Request | None:
    """Return why the run should end after this iteration, a request for a probe, or None to go on."""
    if iteration.failed:
        return Ending.FAILED_TRIALS if iteration.stagnated and iteration.failures >= MOST_FAILURES else None
    success = None if newton is None else _success(tolerances, scales, newton, iteration)
    if success is None and not iteration.stagnated:
        return None
    if success is None:
        return _after_stagnation(scales, newton, iteration, probe)
    if not iteration.inconsistent:
        return success
    if probe is None:
        return Request.PROBE
    if probe.estimate is None:
        return None
    return Ending.WRONG_GRADIENT if _is_biased(scales, probe.estimate) else success


def remaining_reduction(newton: NewtonStep | None, estimate: NoiseEstimate) -> float:
    """Return how far f can still fall. Where the probe shows no minimum, only the model can say."""
    if newton is None:
        return estimate.reduction
    if estimate.slope > 0 and not estimate.bias:  # The probe has led off a bound, and could not look the other way.
        return newton.decrement
    if estimate.convex:
        return estimate.reduction
    return max(0.0 if estimate.insignificant and not estimate.bias else estimate.reduction, newton.decrement)


def _success(tolerances: Tolerances, scales: Scales, newton: NewtonStep, iteration: Iteration) -> Ending | None:
    """Return the success that the Newton step has earned, if any."""
    if newton.regularised:
        return None
    # A Hessian that is far too large gives short steps too, but they do not cut the residual.
    # Nor can a step from a start that is exact to round-off.
    exact_start = 0 < newton.relative_size <= 1e3 * EPS and scales.total_decrease <= scales.noise_level
    short = newton.relative_size <= tolerances.step and (iteration.contraction <= CONTRACTION or exact_start)
    if short and _is_settled(tolerances.step, scales, newton):
        return Ending.TOLERANCE if newton.relative_size <= tolerances.tol else Ending.ROUND_OFF
    # A known noise level needs no probe. A run that has stopped making progress is held to twelve digits at most.
    level = iteration.rounding / 3
    if level and iteration.stagnant:
        level = max(iteration.rounding, ASSUMED_NOISE * min(abs(scales.f), scales.total_decrease))
    hidden = 0 < newton.decrement <= min(level, COARSEST * scales.model_decrease)
    return Ending.ROUND_OFF if hidden and newton.relative_size <= 0.03 else None


def _is_settled(tol: float, scales: Scales, newton: NewtonStep) -> bool:
    """Return whether the step is also small beside each variable's path, and its reduction beside the total decrease.

    An offset in x makes any step a small fraction of x, but it fools neither of these tests.
    Without an offset both quantities are about tol^2, so the smaller powers of tol leave room.
    """
    # The term s'Cs comes from variables that are closing on their bounds. It is left out, up to its round-off.
    reduction = newton.decrement - newton.bound_term / 2
    if reduction <= EPS * abs(scales.f) and scales.total_decrease <= scales.noise_level + 2 * newton.bound_term:
        return True  # The run has started at the minimum, or just off its bounds, and has nothing to compare with.
    negligible = max(tol**1.5 * scales.total_decrease, scales.noise_level + scales.resolution, 1e-6 * newton.bound_term)
    # After a bad start the total decrease is huge. Then f itself must have settled, unless it is on its way to zero.
    creeping = (
        max(100 * tol * abs(scales.f), scales.noise_level + scales.resolution) < newton.decrement < abs(scales.f) / 4
    )
    return newton.relative_to_path <= tol**1.25 and reduction <= negligible and not creeping


def _after_stagnation(
    scales: Scales, newton: NewtonStep | None, iteration: Iteration, probe: Probe | None
) -> Ending | Request | None:
    """Decide why the steps have stopped making progress, as in the table of docs/method.md."""
    last_chance = not iteration.tried or iteration.stagnant >= MOST_STAGNANT
    if iteration.failures >= MOST_FAILURES:
        return Ending.FAILED_TRIALS
    if iteration.stationary:
        return Ending.ROUND_OFF
    if probe is None:
        return Request.PROBE
    if probe.estimate is None:
        return Ending.FAILED_TRIALS if last_chance else None
    if _is_biased(scales, probe.estimate):
        return Ending.WRONG_GRADIENT

    remaining = remaining_reduction(newton, probe.estimate)
    worthless = scales.resolution + scales.noise_level
    if last_chance:  # The run is not held to more digits of its decrease than a float has.
        worthless += EPS * scales.model_decrease
    elif iteration.stagnant < 8:  # Along a valley, reductions below the noise add up. They get a few steps to do so.
        worthless = scales.resolution + scales.noise_level / 100
    if not probe.estimate.insignificant and remaining > worthless:
        return Ending.NO_PROGRESS if last_chance else None

    # A warm start has hardly any decrease, so x'Hx/2 may stand for it.
    hidden = remaining > NEGLIGIBLE * max(scales.model_decrease, probe.energy)
    # Along a valley that is flatter than the noise, the minimum may be far away and much lower.
    significant = max(0.01 * abs(scales.f), 10 * scales.noise_level, 1e-12 * scales.model_decrease)
    unseen = max(probe.distant_reduction, remaining if newton is None else 0.0)
    distant = abs(scales.f) > 10 * scales.noise_level and unseen > significant
    # Where f has too few digits to show a slope that the gradient does, only the model can show a minimum.
    plateau = probe.estimate.constant and probe.estimate.bias and newton is None and probe.distant_reduction > 0
    if hidden or distant or (plateau and not iteration.rounding):
        return Ending.NOISE
    inexact = not iteration.rounding and probe.estimate.bias and probe.estimate.true_reduction > 10 * worthless
    return Ending.INEXACT_GRADIENT if inexact else Ending.ROUND_OFF


def _is_biased(scales: Scales, estimate: NoiseEstimate) -> bool:
    """Return whether f jumps, or falls by a real part of the total decrease in a way that the gradient hides."""
    if estimate.constant and abs(estimate.slope) * estimate.length <= SINGLE_EPS * abs(scales.f):
        return False  # Single precision would hide the whole change.
    negligible = max(scales.noise_level, NEGLIGIBLE * scales.model_decrease)
    return bool(estimate.discontinuous or (estimate.bias and estimate.true_reduction > negligible))
