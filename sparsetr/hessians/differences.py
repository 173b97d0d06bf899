"""Hessian products from differences of gradients, with every probe inside the box."""

from collections.abc import Callable
from functools import partial
from itertools import pairwise

import numpy as np

from sparsetr.arrays import Vector
from sparsetr.hessians.operators import ProductHessian
from sparsetr.linalg.box import Box
from sparsetr.linalg.space import Space

# The relative steps to choose from. The first suits an exact gradient, and the others a noisy one.
STEPS = (1e-7, 1e-6, 1e-5, 1e-4, 1e-3, 1e-2)
# A step is long enough if the next one gives the same product to this accuracy.
AGREEMENT = 1e-3
# A probe uses at most this share of a variable's room, because f may be singular on the bound.
ROOM_USED = 0.5
# No variable counts as smaller than this share of the largest.
SMALLEST_SCALE = 0.01
# Blocked entries this small against the rest, as those of pinned variables are, may be left out.
UNSEEN = 1e-5


class Differences:
    """`step` is the relative length of a probe, or zero until `calibrate` has chosen it."""

    def __init__(self, space: Space, box: Box, gradient: Callable[[Vector], Vector]) -> None:
        self._space, self._box, self._gradient = space, box, gradient
        self.step = 0.0

    def at(self, x: Vector, g: Vector, size: float) -> ProductHessian:
        """H at x, where the gradient is g. `size` is a typical |x|."""
        return ProductHessian(self._space, partial(self._product, x, g, size, self.step or STEPS[2]))

    def calibrate(self, x: Vector, g: Vector, size: float, v: Vector) -> None:
        """Once in a run, find the shortest step that the noise in the gradient allows. It takes two gradients."""
        if self.step:
            return
        self.step, least = STEPS[0], np.inf
        products = (self._product(x, g, size, step, v) for step in STEPS)
        for step, (short, long) in zip(STEPS, pairwise(products), strict=False):
            disagreement = self._space.dual_norm(short - long) / self._space.dual_norm(long)
            if disagreement < least:
                self.step, least = step, disagreement
            if disagreement <= AGREEMENT:
                return

    def _product(self, x: Vector, g: Vector, size: float, step: float, v: Vector) -> Vector:
        """Hv from one gradient, or from two if the bounds block the probe both forward and back.

        Then the entries that have room go forward and the others back, and the difference is the product.
        """
        space, box, gradient = self._space, self._box, self._gradient
        # Each variable's move is measured against its own size, so that small variables are not overrun.
        scale = np.abs(x) + SMALLEST_SCALE * size
        if (relative := space.largest(v / scale)) == 0.0:
            return np.zeros_like(v)
        above, below = ROOM_USED * (box.upper - x), ROOM_USED * (x - box.lower)
        t = min(step / relative, 1.0 / space.largest(v / np.maximum(above, below)))
        move = t * v
        blocked = (move > above) | (-move > below)
        if space.largest(move * blocked / scale) <= UNSEEN * t * relative:
            return (gradient(box.clip(x + np.where(blocked, 0.0, move))) - g) / t
        if not space.any((-move > above) | (move > below)):
            return (g - gradient(box.clip(x - move))) / t
        forward = gradient(box.clip(x + np.where(blocked, 0.0, move)))
        return (forward - gradient(box.clip(x - np.where(blocked, move, 0.0)))) / t
