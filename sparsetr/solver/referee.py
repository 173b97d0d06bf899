"""Step 3 of Algorithm 1: the ratio of a trial step, from f where f can tell and otherwise from the gradients."""

from collections.abc import Callable
from dataclasses import asdict, dataclass

import numpy as np

from sparsetr.arrays import EPS, Arrays, Vector, restored
from sparsetr.kernels.vectors import move_terms
from sparsetr.solver.noise import DEVIATIONS, Line, Surveyor
from sparsetr.solver.state import Objective, Point, State
from sparsetr.steps.model import Kind, ScaledModel, Step

# The paper's mu. Almost any decrease is kept, because evaluations are what costs.
ACCEPT = 1e-4
# Below the first the radius shrinks, and from the second, the paper's eta, it grows.
POOR, GOOD = 0.25, 0.75
# A change below this share of both f and its fall is not worth the calls that would measure the noise.
TRIFLING = 1e-12
# A step that promises less than this share of the fall so far is short enough for noise to matter.
LATE = 1e-4
# A long step is looked into if it promises less than this share of what the diagonal of H would charge for it.
FLAT = 100 * EPS
# Lines on which noise is measured are at least these shares of x and of its travel, and at most the last.
SHORTEST_OF_X, SHORTEST_OF_TRAVEL, LONGEST = 1e-12, 1e-9, 1e-2


@dataclass
class Noise:
    """What has been measured.

    Attributes
    ----------
    fun, at
        The change of f that noise can account for, and |f| where that was measured.
    jac
        The largest noise of an entry of the gradient.
    gain
        The fall of f that the noise in the gradient alone would promise, or infinity.
    doubt, doubt_length
        The latest change of f that neither the gradients nor the noise account for, and the norm of its step.
    surveyed
        The norm of the last step that was surveyed in vain. It takes a much shorter one to try again.
    """

    fun: float = 0.0
    at: float = 0.0
    jac: float = 0.0
    gain: float = np.inf
    doubt: float = 0.0
    doubt_length: float = 0.0
    surveyed: float = np.inf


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

    point: Point | None
    ratio: float
    change: float
    blind: bool = False
    line: Line | None = None
    gradient: Vector | None = None


class Referee:
    """Judges steps, and measures the noise when f and the gradients disagree. `listener` hears of noisy lines."""

    def __init__(self, objective: Objective, state: State, listener: Callable[[Vector, Vector], None]) -> None:
        self._objective, self._state, self._listener = objective, state, listener
        self.noise = Noise()

    @property
    def allowance(self) -> float:
        """The change of f that means nothing. Noise may shrink with f, so it is assumed to."""
        size, noise = abs(self._state.point.f), self.noise
        measured = noise.fun * (size / noise.at if size < noise.at else 1.0)
        return max(measured if noise.fun else TRIFLING * min(size, self._state.fall), 4 * EPS * size)

    def judge(self, model: ScaledModel, x: Vector, f: float, step: Step, setbacks: int, point: Point | None) -> Trial:
        """Judge the trial point x, after `setbacks` poor steps in a row. `point` has its gradient, if that is known."""
        state, noise, space = self._state, self.noise, model.space
        if not np.isfinite(f):
            return Trial(None, -np.inf, np.nan)
        change, predicted = f - state.point.f, step.value
        ratio, late = _ratio(model, step, change), -predicted <= max(LATE * state.fall, self.allowance)
        # A secant model learns from the gradient of a step that failed.
        if ratio <= ACCEPT and not (late or setbacks or model.hessian.error >= 1):
            return Trial(None, ratio, change)
        if (point := point or self._objective.point(x, f)) is None:
            return Trial(None, -np.inf, np.nan)
        last_slope, square = space.sum(move_terms, model.x, x, point.g, space.weights)
        integral = (step.slope + last_slope) / 2
        # If the slope changes monotonically, the change of f lies between the slopes at the two ends.
        dispute = max(abs(change - integral) - abs(last_slope - step.slope) / 2, 0.0)
        dispute = max(dispute, f - state.least_f - max(last_slope, 0.0))
        line, length, size = None, np.sqrt(square), state.sizes.whole
        # Along the null space of a singular H, round-off in g alone promises this much.
        flat = -predicted <= FLAT * model.stiffness * length * (length + size)
        unreal = -predicted <= self.allowance or dispute > -change / 2 > -predicted
        if flat and unreal and length > LONGEST * size:
            return Trial(None, 0.0, change, True)
        disputed = dispute > self.allowance and ratio < POOR < integral / predicted < 2
        if disputed and step.kind is not Kind.STRETCHED and length < noise.surveyed / 10:
            line = self.survey(model, state.point, step.vector)
            noise.surveyed = length if dispute > self.allowance else np.inf
        if dispute > max(self.allowance, 10 * EPS * state.fall) and (late or line is not None):
            noise.doubt, noise.doubt_length = dispute, length
        blind = -predicted <= self.allowance and abs(change) <= 2 * self.allowance
        if blind or (not POOR <= ratio <= 2 and abs(change - integral) <= self.allowance):
            change, ratio = integral, integral / predicted
        if f > state.least_f + self.allowance:
            ratio = min(ratio, 0.0)
        return Trial(point if ratio > ACCEPT else None, ratio, change, blind, line, point.g)

    def survey(self, model: ScaledModel, start: Point, step: Vector) -> Line | None:
        """Measure the noise along a step from the model's point."""
        space, noise = model.space, self.noise
        size, travel, length = self._state.sizes.whole, self._state.sizes.travel, space.norm(step)
        limits = max(size, travel) / length, max(SHORTEST_OF_X * size, SHORTEST_OF_TRAVEL * travel) / length
        noises = self.allowance * (noise.fun > 0), LONGEST * max(abs(start.f), self._state.fall)
        surveyor = Surveyor(self._objective, space, model.box, start, step, *limits, *noises)
        if (line := surveyor.survey()) is None or line.bias:
            return line
        earlier = noise.fun * min(abs(start.f) / noise.at, 1.0) if noise.at else 0.0
        noise.fun, noise.at, noise.jac = max(DEVIATIONS * line.scatter, earlier), abs(start.f), line.jac_noise
        noise.gain = line.blur
        if line.stair:
            self._listener(start.x, line.stair * step)
        return line

    def forget_gradient(self) -> None:
        """The gradient is now computed in another way."""
        self.noise = Noise(self.noise.fun, self.noise.at)

    def save(self) -> Arrays:
        return asdict(self.noise)

    def restore(self, saved: Arrays) -> None:
        self.noise = restored(Noise, saved)


def _ratio(model: ScaledModel, step: Step, change: float) -> float:
    """The paper's ratio, or the plain one for a step whose decrease psi does not see.

    psi charges a variable for leaving its bound, which is the very thing that relaxation is for.
    """
    barrier = (
        0.0
        if step.kind in (Kind.RELAXED, Kind.STRETCHED, Kind.SEARCHED)
        else model.space.dot(step.vector, step.vector, model.shift) / 2
    )
    if step.value + barrier > step.value / 4:
        barrier = 0.0
    return (change + barrier) / (step.value + barrier)
