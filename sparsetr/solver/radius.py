"""Step 5 of Algorithm 1: the radius update of Fig. 4."""

import numpy as np

from sparsetr.solver.referee import GOOD, POOR, Trial
from sparsetr.steps.model import Kind, Step

# A model that changes with every step says little by its ratio, so the radius grows by this much times its error.
REGROWTH = 3.0


def next_radius(radius: float, step: Step, trial: Trial, setbacks: int, error: float) -> float:
    """`setbacks` is the number of times in a row that the radius has shrunk, and `error` is that of H."""
    length = step.length
    if step.kind is Kind.STRETCHED:  # It says nothing about the model.
        return radius
    if step.kind is Kind.SEARCHED:  # The next search will shorten its step by itself.
        return max(radius, 10 * length) if trial.point is not None else length / 2
    if trial.ratio >= POOR:
        # A model that is exact, as for a quadratic, has earned more than the usual doubling.
        growth = 10.0 if abs(trial.ratio - 1) < 1e-3 else 2.0 if trial.ratio >= GOOD else 0.0
        return max(radius, growth * (1 + REGROWTH * error) * length, min(radius, length) * (1 + REGROWTH * error))
    if step.guessed and np.isfinite(trial.change):
        return min(radius, max(length, radius / 2))  # The cheap model is the likelier culprit, and it is set aside.
    # The minimum of the parabola through f, its slope and the trial value, within limits that widen.
    best = step.slope / (2 * (step.slope - trial.change)) if np.isfinite(trial.change) else 0.25
    least, most = (0.1, 0.5) if setbacks < 3 else (0.01, 0.1)
    return min(radius, length) * (min(max(least, best), most) if best > 0 else least)
