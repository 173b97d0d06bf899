"""Step 5 of Fig. 4: the radius update."""

import numpy as np

from sparsetr.subproblems.model import Kind
from sparsetr.trust_region.acceptance import GOOD, POOR, Trial


def next_radius(radius: float, trial: Trial, setbacks: int) -> float:
    """`setbacks` is the number of poor steps in a row before this one."""
    step, length = trial.step, trial.step.length
    if step.kind is Kind.STRETCHED:  # It says nothing about the model.
        return radius
    if step.kind is Kind.BACKTRACKED:  # The next search will shorten its step by itself.
        return max(radius, 10 * length) if trial.point is not None else length / 2
    if trial.ratio >= POOR:
        return max(radius, growth(trial.ratio) * length)
    return min(radius, length) * shrinking(trial, setbacks)


def growth(ratio: float) -> float:
    """A model that is exact, as for a quadratic, has earned more than the usual doubling."""
    return 10.0 if abs(ratio - 1) < 1e-3 else 2.0 if ratio >= GOOD else 0.0


def shrinking(trial: Trial, setbacks: int) -> float:
    """The minimum of the parabola through f, its slope and the trial value, within limits that fall with time."""
    slope = trial.step.slope
    best = slope / (2 * (slope - trial.change)) if np.isfinite(trial.change) else 0.25
    least, most = (0.1, 0.5) if setbacks < 3 else (0.01, 0.1)
    return min(max(least, best), most) if best > 0 else least
