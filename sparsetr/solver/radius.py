"""Judging a trial point, and the radius update of Fig. 4."""

from dataclasses import dataclass

import numpy as np

from sparsetr.arrays import EPS, Vector
from sparsetr.hessians.operators import Hessian
from sparsetr.linalg.box import Box
from sparsetr.linalg.space import Space
from sparsetr.solver.state import Objective, Point
from sparsetr.steps.model import Kind, ScaledModel, Step

# The paper's mu. Almost any decrease is kept, because evaluations are what costs.
ACCEPT = 1e-4
# Below the first the radius shrinks, and from the second, the paper's eta, it grows.
POOR, GOOD = 0.25, 0.75
# A change of f smaller than this share of |f| may be round-off.
ROUND_OFF = 100 * EPS
# Over a Newton step this short against x, the gradients measure the change of f better than f itself.
SHORT = 1e-3
# A surprise is tested on this share of its step. A missed slope shrinks with the step, and noise does not.
RETRY = 0.01


@dataclass(frozen=True)
class Trial:
    """The outcome of a step.

    Attributes
    ----------
    point
        None if the step was rejected.
    change
        The best estimate of the change of f, or NaN if f or g failed.
    surprise
        The part of the change of f that the gradients do not account for, if it outweighs the prediction.
    """

    point: Point | None
    ratio: float
    change: float
    surprise: float = 0.0


def judge(objective: Objective, model: ScaledModel, f: float, x: Vector, step: Step, short: bool) -> Trial:
    """Evaluate the trial point x, and compare the change from f with the model's prediction."""
    trial_f = objective.value(x)
    if not np.isfinite(trial_f):
        return Trial(None, -np.inf, np.nan)
    change, predicted = trial_f - f, step.value
    ratio = _ratio(model, step, change)
    blind = max(abs(change), -predicted) <= ROUND_OFF * abs(f)
    if ratio <= ACCEPT and not blind and not short:
        return Trial(None, ratio, change)
    point = objective.point(x, trial_f)
    if point is None:
        return Trial(None, -np.inf, np.nan)
    surprise = 0.0
    if blind or (short and not POOR <= ratio <= 2):
        # The trapezoidal rule is exact for a quadratic, and is blind to a constant or to noise in f.
        integral = (step.slope + model.space.dot(point.g, step.vector)) / 2
        if blind or 0.5 < integral / predicted < 1.5:
            surprise, change, ratio = change - integral, integral, integral / predicted
    return Trial(point if ratio > ACCEPT else None, ratio, change, surprise)


def slope_is_missed(objective: Objective, space: Space, box: Box, start: Point, step: Vector, surprise: float) -> bool:
    """Whether the surprise over `step` came from a slope that the gradient does not show. It takes one value."""
    x = box.clip(start.x - np.copysign(RETRY, surprise) * step)
    unexplained = objective.value(x) - start.f - space.dot(start.g, x - start.x)
    return 0.3 < -unexplained / (RETRY * abs(surprise)) < 1.5


def _ratio(model: ScaledModel, step: Step, change: float) -> float:
    """The paper's ratio, or the plain one for a step whose decrease psi does not see.

    psi charges a variable for leaving its bound, which is the very thing that relaxation is for.
    """
    barrier = (
        0.0
        if step.kind in (Kind.RELAXED, Kind.STRETCHED)
        else model.space.dot(step.vector, step.vector, model.shift) / 2
    )
    if step.value + barrier > step.value / 4:
        barrier = 0.0
    return (change + barrier) / (step.value + barrier)


def next_radius(radius: float, step: Step, trial: Trial, setbacks: int, hessian: Hessian) -> float:
    """`setbacks` is the number of times in a row that the radius has shrunk."""
    length = step.length
    if step.kind is Kind.STRETCHED:  # It says nothing about the model.
        return radius
    if trial.ratio >= GOOD:
        # A model that is exact, as for a quadratic, has earned more than the usual doubling.
        return max(radius, (10.0 if abs(trial.ratio - 1) < 1e-3 else 2.0) * length)
    if trial.ratio >= POOR:
        return radius
    guessed = hessian.costly and hessian.surrogate is not None and step.kind is not Kind.STRAIGHT
    if guessed and np.isfinite(trial.change):
        return min(radius, max(length, radius / 2))  # The surrogate is the likelier culprit, and it is set aside.
    # The minimum of the parabola through f, its slope and the trial value, within limits that widen.
    best = step.slope / (2 * (step.slope - trial.change)) if np.isfinite(trial.change) else 0.25
    least, most = (0.1, 0.5) if setbacks < 3 else (0.01, 0.1)
    return min(radius, length) * min(max(least, best), most) if best > 0 else min(radius, length) * least
