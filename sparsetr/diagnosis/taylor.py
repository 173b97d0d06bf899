"""The Taylor test: is a claimed slope the derivative at 0 of a function of one variable?

The function is known by its changes over a ladder of steps. Each step gives a difference quotient, and
Richardson extrapolation removes the next terms of the Taylor series from it. Every such estimate gets an
uncertainty: how far it is from its finer neighbour, plus the noise that the still finer steps reveal. The
claim is judged against the sharpest estimate, so no step has to be guessed, and no unit matters.
"""

from dataclasses import dataclass

import numpy as np

from sparsetr.arrays import EPS, Vector

# Terms of the series to extrapolate away. Two leave an error near 1e-11; more only amplify noise.
ORDER = 2
FEWEST_STEPS = ORDER + 3
# A claim is wrong when it is this many uncertainties off. The uncertainty is a sample, not a bound.
SAFETY = 30.0
# Fewer will do for an error beyond `RESOLVED`, or single precision would hide a slip of several per cent.
GROSS_SAFETY = 6.0
# An estimate supports a claim that lies within this many of its uncertainties.
SUPPORT = 3.0
# An estimate says something only when its uncertainty is below this fraction of the slope.
RESOLVED = 0.01
# Errors forgiven as a fraction of the size of a sum's terms, and of the sum: single precision passes both.
RANDOM_TOLERANCE, BIAS_TOLERANCE = 1e-6, 1e-7
# A slope that changes this much over so small a fraction of the unit step counts as a verified zero.
STATIONARY = 1e-6


@dataclass(frozen=True)
class Comparison:
    """A claimed slope beside the measured one. `size` is what their difference is relative to."""

    claimed: float
    measured: float
    uncertainty: float
    size: float
    wrong: bool
    conclusive: bool

    @property
    def error(self) -> float:
        """The relative difference of the claim from the measurement."""
        return float(abs(self.claimed - self.measured) / self.size) if self.size else 0.0

    @property
    def doubt(self) -> float:
        """The relative uncertainty of the measurement."""
        return float(self.uncertainty / self.size) if self.size else 0.0


def compare_slope(claimed: float, terms: float, steps: Vector, changes: Vector, rounding: float) -> Comparison:
    """Judge a slope.

    `claimed` is a sum whose terms have the 2-norm `terms`. The function changes by `changes` over the
    decreasing `steps`, in units of the size of x. Round-off spoils its values by at least `rounding`.
    """
    estimates, uncertainties = _estimates(steps, changes, rounding)
    size = max(terms, abs(claimed))
    relative = uncertainties / np.maximum(size + np.abs(estimates), np.finfo(float).tiny)
    best = np.argmin(relative if relative.min() <= RESOLVED else uncertainties)

    # At a stationary point the claim is itself round-off, of the size of the curvature times that of x.
    level = min(int(best) % steps.size, steps.size - 2)
    quotients = changes / steps
    curvature = abs(quotients[level] - quotients[level + 1]) / steps[level]
    tolerance = RANDOM_TOLERANCE * terms + BIAS_TOLERANCE * abs(claimed) + SAFETY * EPS * curvature

    errors = np.abs(estimates - claimed)
    gross = relative[best] <= RESOLVED and errors[best] > RESOLVED * size
    safety = GROSS_SAFETY if gross else SAFETY
    wrong = errors[best] > safety * uncertainties[best] + tolerance
    if wrong:
        # A function can have one slope over long steps and another over short ones: a smoothed kink does,
        # and so does a simulation that ignores a change below its tolerance. To match either is no fluke.
        sharp = safety * uncertainties < errors[best]
        witnesses = np.flatnonzero(sharp & (errors <= SUPPORT * uncertainties + tolerance))
        if witnesses.size:
            wrong, best = False, witnesses[np.argmin(uncertainties[witnesses])]

    measured, uncertainty = estimates[best], uncertainties[best]
    size = max(size, abs(measured), STATIONARY * curvature if relative[best] > RESOLVED else 0.0)
    both_zero = terms == 0 and abs(measured) <= uncertainty
    conclusive = wrong or both_zero or uncertainty <= RESOLVED * size
    return Comparison(claimed, measured, uncertainty, size, bool(wrong), bool(conclusive))


def common_factor(first: Comparison, second: Comparison) -> float | None:
    """Return the factor by which both claims exceed their measurements, if one factor explains both."""
    if any(not each.wrong or each.uncertainty > RESOLVED * abs(each.measured) for each in (first, second)):
        return None
    ratios = [each.claimed / each.measured for each in (first, second)]
    doubts = [each.uncertainty / abs(each.measured) for each in (first, second)]
    factor = ratios[int(np.argmin(doubts))]
    slack = abs(factor) * (SUPPORT * sum(doubts) + RANDOM_TOLERANCE * min(1.0, SAFETY * abs(factor - 1)))
    return float(factor) if abs(ratios[0] - ratios[1]) <= slack else None


def _estimates(steps: Vector, changes: Vector, rounding: float) -> tuple[Vector, Vector]:
    """Neville's table for the slope and its uncertainties, flat: one entry per order and first step."""
    count = steps.size
    table = np.zeros((ORDER + 1, count))
    spread = np.full((ORDER + 1, count), np.inf)
    column = changes / steps
    for order in range(ORDER + 1):
        if order:
            long, short = steps[:-order], steps[order:]
            column = column[1:] + (column[1:] - column[:-1]) * (short / (long - short))
        table[order, : column.size] = column
        spread[order, : column.size - 1] = np.abs(np.diff(column))

    if not changes.all() and changes.any():
        # The values come in quanta, such as those of single precision, and short steps fall between them.
        rounding = max(rounding, np.abs(changes[changes != 0]).min())
    unexplained = spread[ORDER, : count - ORDER - 1] * steps[ORDER + 1 :]
    # One sample of the noise could be small by chance, so the finest steps share the last two.
    noise = np.array([unexplained[min(k, unexplained.size - 2) :].max() for k in range(count)])
    noise = np.maximum(noise, rounding + EPS * np.abs(changes))
    for order in range(ORDER + 1):
        spread[order, : count - order] += noise[: count - order] / steps[order:]
    return table.ravel(), spread.ravel()
