"""Hessian products from differences of gradients, with every probe inside the box."""

from collections.abc import Callable
from functools import cache, partial

import numpy as np

from sparsetr.arrays import Arrays, Vector
from sparsetr.hessians.products import ProductHessian
from sparsetr.linalg.box import Box
from sparsetr.linalg.space import Space
from sparsetr.linalg.spans import Spans

# Relative steps, as powers of ten: for an exact gradient, one of unknown noise, and one that no model ignores.
EXACT, ROUGH, LONG = -7, -5, -3
# The limits of the search for a step.
SHORTEST, LONGEST = -13, -1
# A step is right if one ten times as long gives its product to the first accuracy. Two that miss the second differ.
AGREEMENT, CLEARLY = 1e-3, 0.3
# A probe uses at most this share of a variable's room, because f may be singular on the bound.
ROOM_USED = 0.5
# Blocked entries this small against the rest, as those of pinned variables are, may be left out.
UNSEEN = 1e-5
# A guessed unit that proves too long is cut by this factor, at most this often.
CUT, MOST_CUTS = 1e3, 8


class Differences:
    """Products from one or two gradients each."""

    def __init__(self, box: Box, spans: Spans, gradient: Callable[[Vector], Vector]) -> None:
        self._box, self._spans, self._gradient = box, spans, gradient
        # As shares of the variables' lengths: a probe, or zero until it is chosen; and a move that the model ignores.
        self._step = self._deaf = 0.0
        self._error = 0.0  # Of a product, relative to it.

    def at(self, space: Space, x: Vector, g: Vector) -> ProductHessian:
        """H at x, where the gradient is g."""
        product = partial(self._product, space, x, g, self._spans.probe_lengths(space, x), self._step or 10.0**ROUGH)
        return ProductHessian(space, product, self._error)

    def inward(self, space: Space, x: Vector) -> Vector:
        """Each variable's length, signed towards its roomier side, so that a product costs one gradient."""
        above, below, lengths = self._box.upper - x, x - self._box.lower, self._spans.probe_lengths(space, x)
        return np.where(above >= below, 1.0, -1.0) * np.minimum(lengths, 1e7 * np.maximum(above, below))

    def cautious(self, space: Space, x: Vector, g: Vector) -> Space:
        """`space`, with the longest guessed units cut until a probe in them leaves the other slopes nearly alone.

        A variable of unknown size gets its unit from its slope, which may be zero but for round-off.
        """
        guessed = self._spans.size == 0
        for _ in range(MOST_CUTS if space.any(guessed) else 0):
            probe = self._box.clip(x + 10.0**EXACT * guessed * self.inward(space, x))
            if space.dual_norm(~guessed * (self._gradient(probe) - g)) <= 0.01 * space.dual_norm(~guessed * g):
                break
            least = CUT**2 / space.largest(guessed / space.weights)
            space = space.weighted(np.maximum(space.weights, guessed * least))
        return space

    def lengthen(self, space: Space, x: Vector, line: Vector) -> None:
        """From now on, make probes at least as long as this line from x."""
        self._deaf = space.largest(line / self._spans.probe_lengths(space, x))
        if self._step < self._deaf:
            self.forget()

    def forget(self) -> None:
        self._step = 0.0

    def calibrate(self, space: Space, x: Vector, g: Vector) -> None:
        """Find the step at which noise and truncation matter least, unless it is known. That takes three gradients."""
        if self._step:
            return
        lengths, least = self._spans.probe_lengths(space, x), self._deaf
        v = self.inward(space, x) * (0.5 + space.random(seed=4))
        latest: dict[int, Vector] = {}

        @cache
        def disagreement(power: int, other: int | None = None) -> float:
            pair = {power, other := power + 1 if other is None else other}
            for stale in [k for k in latest if k not in pair][:-4]:
                del latest[stale]
            for k in pair - latest.keys():
                latest[k] = self._product(space, x, g, lengths, 10.0**k, v)
            error = space.dual_norm(latest[power] - latest[other]) / space.dual_norm(latest[other])
            return error if 0 <= error < 1 else 1.0

        best = first = int(np.clip(np.ceil(np.log10(least)) if least > 0 else EXACT, EXACT, LONGEST - 1))
        # Noise calls for a longer step. If that only makes matters worse, the first was too long.
        for powers in (range(first + 1, LONGEST), range(first - 1, SHORTEST - 1, -1)):
            for power in powers:
                if disagreement(best) <= AGREEMENT or disagreement(power) > 5 * disagreement(best):
                    break
                best = min(best, power, key=disagreement)
            if best != first:
                break
        # Short steps also agree if a part of the model ignores them all. Then long ones agree on something else.
        if best < LONG and disagreement(best, LONG) > CLEARLY > 3 * disagreement(LONG):
            best = min(LONG - 1, LONG, key=disagreement)
        self._step, self._error = 10.0**best, min(disagreement(best), CLEARLY)

    def save(self) -> Arrays:
        return {"step": self._step, "deaf": self._deaf, "error": self._error}

    def restore(self, saved: Arrays) -> None:
        self._step, self._deaf, self._error = float(saved["step"]), float(saved["deaf"]), float(saved["error"])

    def _product(self, space: Space, x: Vector, g: Vector, lengths: Vector, step: float, v: Vector) -> Vector:
        """Hv from one gradient, or from two if the bounds block the probe both forward and back.

        Then the entries that have room go forward and the others back, and the difference is the product.
        """
        box, gradient = self._box, self._gradient
        if (relative := space.largest(v / lengths)) == 0.0:
            return np.zeros_like(v)
        above, below = ROOM_USED * (box.upper - x), ROOM_USED * (x - box.lower)
        t = min(step / relative, 1.0 / space.largest(v / np.maximum(above, below)))
        move = t * v
        blocked = (move > above) | (-move > below)
        if space.largest(move * blocked / lengths) <= max(UNSEEN, min(self._error, 0.01)) * t * relative:
            return (gradient(box.clip(x + np.where(blocked, 0.0, move))) - g) / t
        if not space.any((-move > above) | (move > below)):
            return (g - gradient(box.clip(x - move))) / t
        forward = gradient(box.clip(x + np.where(blocked, 0.0, move)))
        return (forward - gradient(box.clip(x - np.where(blocked, move, 0.0)))) / t
