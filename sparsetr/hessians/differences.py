"""Hessian products from differences of gradients, with every probe inside the box."""

from collections.abc import Callable

import numpy as np

from sparsetr.arrays import EPS, Vector
from sparsetr.hessians.operators import ProductHessian
from sparsetr.linalg.box import Box
from sparsetr.linalg.space import Space

# The relative step that balances truncation against round-off in a one-sided difference.
STEP = np.sqrt(EPS)
# A probe uses at most this share of a variable's room, because f may be singular on the bound.
ROOM_USED = 0.5
# No variable counts as smaller than this share of the largest.
SMALLEST_SCALE = 0.01
# Blocked entries this small against the rest, as those of pinned variables are, may be left out.
UNSEEN = 1e-5


def differenced_hessian(
    space: Space, box: Box, gradient: Callable[[Vector], Vector], x: Vector, g: Vector, size: float
) -> ProductHessian:
    """H at x, where the gradient is g. `size` is a typical |x|.

    A product takes one gradient, or two if the bounds block the probe both forward and back. Then the
    entries that have room go forward and the others back, and the difference of the two is the product.
    """

    # Each variable's move is measured against its own size, so that small variables are not overrun.
    scale = np.abs(x) + SMALLEST_SCALE * size

    def apply(v: Vector) -> Vector:
        relative = space.largest(v / scale)
        if relative == 0.0:
            return np.zeros_like(v)
        above, below = ROOM_USED * (box.upper - x), ROOM_USED * (x - box.lower)
        t = min(STEP / relative, 1.0 / space.largest(v / np.maximum(above, below)))
        move = t * v
        blocked = (move > above) | (-move > below)
        if space.largest(move * blocked / scale) <= UNSEEN * t * relative:
            return (gradient(box.clip(x + np.where(blocked, 0.0, move))) - g) / t
        if not space.any((-move > above) | (move > below)):
            return (g - gradient(box.clip(x - move))) / t
        forward = gradient(box.clip(x + np.where(blocked, 0.0, move)))
        return (forward - gradient(box.clip(x - np.where(blocked, move, 0.0)))) / t

    return ProductHessian(space, apply, noise=100 * STEP)
