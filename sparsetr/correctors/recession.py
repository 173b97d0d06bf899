"""The test for a direction of recession, along which f falls without limit.

Along such a direction x'Hx is a difference of ever larger terms. So f can confirm the fall only until their round-off,
which is about eps sum(H_ii x_i^2), swamps it. If f is still linear there, its curvature is zero to machine precision.
"""

from dataclasses import dataclass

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


@dataclass(frozen=True)
class RayTest:
    """Whether f is unbounded along the ray, and the farthest evaluation at which it was still linear, if any."""

    unbounded: bool = False
    farthest: Evaluation | None = None


def follow_ray(
    objective: Objective, space: Space, box: Box, origin: Vector, through: Vector, limit: float, stalled: bool
) -> RayTest:
    """Evaluate f at growing distances on the projected ray from `origin`. An entry of x beyond `limit` is infinite.

    If the run has `stalled` at `through`, it cannot refine the direction, so less round-off than usual is enough.
    """
    d = through - origin
    start = objective.evaluate(origin).point()
    if start is None or not (slope := space.dot(start.g, d)) < 0:
        return RayTest()
    round_off = round_off_at(objective, space, box, start, d)
    last = min(SWAMPED * -slope / round_off, 2 * limit / space.largest(d))
    if stalled and last < STALLED_SHORT:
        last = min(last, 1.0)
    t, farthest = min(EXPANSION, last / EXPANSION), None
    while t > 0:
        trial = objective.evaluate(box.clip(origin + t * d))
        if trial.failed or not trial.f - start.f <= LINEAR * t * slope:
            break
        if t >= last:
            concave = trial.f - start.f < 4 * t * slope  # As beside a saddle. That says nothing of the far field.
            return RayTest(trial.f < 0 and not concave and _has_room(space, box, d, limit), trial)
        t, farthest = min(EXPANSION * t, last), trial
    return RayTest(False, farthest)


def round_off_at(objective: Objective, space: Space, box: Box, start: Point, d: Vector) -> float:
    """Estimate eps sum(H_ii d_i^2), the round-off that a move by d brings into f. This takes one gradient.

    The sum comes from z'Hz, where z is d with random factors that break up any cancellation.
    """
    z = d * (space.random(seed=7) - 0.5)
    t = min(1e-6 * space.norm(start.x) / space.norm(z) + 1e-13, 1e-6)
    change = objective.gradient(box.clip(start.x + t * z)) - start.g
    curvature = 12 * abs(space.dot(change, z)) / t  # The variance of those factors is 1/12.
    return EPS * curvature if np.isfinite(curvature) else np.float64(0.0)


def _has_room(space: Space, box: Box, d: Vector, limit: float) -> bool:
    """Return whether no more than a small part of d points at a finite bound."""
    blocked = np.abs(np.where(d > 0, box.upper, box.lower)) < limit
    return bool(space.norm(d * blocked) <= 0.1 * space.norm(d))
