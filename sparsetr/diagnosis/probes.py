"""Where `check_derivatives` evaluates: a point inside the box, and rays from it that stay inside."""

from dataclasses import dataclass

import numpy as np

from sparsetr.arrays import Vector
from sparsetr.linalg.box import LEAST_DISTANCE, Box
from sparsetr.linalg.space import Space

# The point keeps this fraction of the size of x from each bound, where f may be singular.
CLEARANCE = 1e-8
# Steps run from a tenth of the size of x down to 1e-12 of it: well inside the margin, and above round-off.
DECADES = 12
# An x of zeros has no size. Units down to 1e-10 are then covered by a smaller margin and shorter steps.
BLIND_CLEARANCE, BLIND_DECADES = 1e-11, 18
# Bounds beyond this are a way to write "none", and say nothing of the size of x.
FAR = 1e19
# A variable moves to the side that chance picks, unless the other side has this many times the room.
CRAMPED = 10.0


@dataclass(frozen=True)
class Ray:
    """x + t `direction` is in the box for t up to `max_step`. Gradients are compared along `across`."""

    direction: Vector
    across: Vector
    max_step: float


@dataclass(frozen=True)
class Probes:
    """The point, the decreasing steps to take from it, and the rays to take them along."""

    x: Vector
    steps: Vector
    rays: tuple[Ray, Ray]


def plan_probes(x: Vector, box: Box, space: Space) -> Probes:
    """Probes around x, or around the nearest point that is clear of the bounds."""
    x = box.clip(x.copy())
    width = box.upper - box.lower
    size = _mean_size(x, space) or _mean_size(np.where(width < FAR, width, 0.0), space)
    margin, decades = (CLEARANCE, DECADES) if size else (BLIND_CLEARANCE, BLIND_DECADES)
    size = size or 1.0
    scale = np.maximum(np.abs(x), size)
    gap = margin * np.minimum(width, scale)
    clear = box.clip(np.clip(x, box.lower + gap, box.upper - gap))
    # One ray moves all variables alike, which shows a wrong entry wherever it is. The other moves each by its
    # own size, which suits variables in different units.
    own = np.where(np.abs(x) > 2 * LEAST_DISTANCE, np.abs(x), size)
    rays = _ray(clear, np.full_like(x, size), box, space, seed=1), _ray(clear, own, box, space, seed=3)
    return Probes(clear, np.logspace(-1, -decades, decades), rays)


def _mean_size(values: Vector, space: Space) -> float:
    """Return the mean absolute value of the entries, without zeros and what stands for zero inside a box."""
    sizes = np.abs(values)
    counted = (sizes > 2 * LEAST_DISTANCE).astype(np.float64)
    total, count = space.dots((sizes, counted), (counted, counted))
    return total / count if count else 0.0


def _ray(x: Vector, scale: Vector, box: Box, space: Space, seed: int) -> Ray:
    below, above = x - box.lower, box.upper - x
    down, up = np.minimum(below, scale), np.minimum(above, scale)
    chance = _away_from_zero(space.random(seed))
    upward = np.where(chance > 0, CRAMPED * up >= down, CRAMPED * down < up)
    direction = np.abs(chance) * np.where(upward, up, -down)
    max_step = 1 / space.largest(direction / np.where(upward, above, below))
    return Ray(direction, _away_from_zero(space.random(seed + 1)) * np.abs(direction), max_step)


def _away_from_zero(uniform: Vector) -> Vector:
    """Map [0, 1) to [-1, -1/2) and [1/2, 1), so that every variable takes part."""
    return np.where(uniform < 0.5, uniform - 1, uniform)
