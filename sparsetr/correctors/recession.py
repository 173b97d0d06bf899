"""The test for a direction of recession, along which f falls without limit.

Along such a direction x'Hx is a difference of ever larger terms. So f can confirm the fall only until their round-off,
which is about eps sum(H_ii x_i^2), swamps it. If f is still linear there, its curvature is zero to machine precision.
"""

from collections.abc import Callable

import numpy as np

from sparsetr.arrays import EPS, Vector
from sparsetr.evaluation import Evaluation, Objective, Point
from sparsetr.linalg.box import Box
from sparsetr.linalg.space import Space

# f counts as linear while it falls by this fraction of what the slope at the start of the ray predicts.
LINEAR = 0.75
# Where round-off in f is this fraction of the fall, f can show nothing more about the slope.
SWAMPED = 0.02
# A stall within this factor of where round-off swamps f is put down to round-off.
STALLED_SHORT = 1e4
# Each trial is this many times as far out as the last.
EXPANSION = 8.0


class Ray:
    """The projected ray from `origin`. An entry of x or a bound beyond `limit` counts as infinite.

    Attributes
    ----------
    farthest
        The farthest evaluation so far at which f was still linear, if there is one.
    """

    def __init__(self, objective: Objective, space: Space, box: Box, origin: Vector, limit: float) -> None:
        self._objective, self._space, self._box, self._origin, self._limit = objective, space, box, origin, limit
        self.farthest: Evaluation | None = None

    def follow(self, d: Vector, stalled: bool, low_enough: Callable[[float], bool]) -> bool:
        """Evaluate f at growing multiples of d until it is `low_enough`, and return whether it is unbounded.

        If the run has `stalled` at the end of d, it cannot refine the direction, so less round-off than usual will do.
        """
        space, box = self._space, self._box
        start = self._at(0 * d).point()
        if start is None or not (slope := space.dot(start.g, d)) < 0:
            return False
        round_off = round_off_at(self._objective, space, box, start, d)
        last = min(SWAMPED * -slope / round_off, 2 * self._limit / space.largest(d))
        if stalled and last < STALLED_SHORT:
            last = min(last, 1.0)
        t = min(EXPANSION, last / EXPANSION)
        while t > 0 and (trial := self._at(t * d)).f - start.f <= LINEAR * t * slope and not trial.failed:
            self.farthest = trial
            if low_enough(trial.f):
                return False
            if t >= last:
                # Beside a saddle f falls far faster than linearly, and that says nothing of the far field.
                concave = trial.f - start.f < 4 * t * slope
                return trial.f < 0 and not concave and self._needs_no_bounded_variable(t * d, start.f, trial.f)
            t = min(EXPANSION * t, last)
        return False

    def _needs_no_bounded_variable(self, step: Vector, first_f: float, last_f: float) -> bool:
        """Return whether f falls at least half as far without the variables that move towards a finite bound."""
        blocked = (np.abs(np.where(step > 0, self._box.upper, self._box.lower)) < self._limit) & (step != 0)
        return not self._space.any(blocked) or self._at(step * ~blocked).f <= (first_f + last_f) / 2

    def _at(self, step: Vector) -> Evaluation:
        return self._objective.evaluate(self._box.clip(self._origin + step))


def round_off_at(objective: Objective, space: Space, box: Box, start: Point, d: Vector) -> float:
    """Estimate eps sum(H_ii d_i^2), the round-off that a move by d brings into f. This takes one gradient.

    The sum comes from z'Hz, where z is d with random factors that break up any cancellation.
    """
    z = d * (space.random(seed=7) - 0.5)
    t = min(1e-6 * space.norm(start.x) / space.norm(z) + 1e-13, 1e-6)
    change = objective.gradient(box.clip(start.x + t * z)) - start.g
    curvature = 12 * abs(space.dot(change, z)) / t  # The variance of those factors is 1/12.
    return EPS * curvature if np.isfinite(curvature) else np.float64(0.0)
