"""Hessian products from differences of gradients, with every probe inside the box."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial

import numpy as np

from sparsetr.arrays import Vector
from sparsetr.hessians.products import ProductHessian
from sparsetr.linalg.space import Space
from sparsetr.scaling.point import Gradient, ScaledPoint

# Relative steps, as powers of ten: for an exact gradient, one of unknown noise, and one that no model ignores.
EXACT, ROUGH, LONG = -7, -5, -3
# The limits of the search for a step.
LEAST_POWER, MOST_POWER = -13, -1
# A step is right if one ten times as long gives its product to the first accuracy. No error counts as above the second.
AGREEMENT, WORST_ERROR = 1e-3, 0.3
# A probe uses at most this share of a variable's room, because f may be singular on the bound.
ROOM_USED = 0.5
# Blocked entries this small against the rest, as those of pinned variables are, may be left out.
UNSEEN = 1e-5
# A guessed unit that proves too long is cut by this factor, at most this often.
CUT, MOST_CUTS = 1e3, 8


@dataclass(slots=True)
class Differences:
    """How products are taken from one or two gradients each.

    Attributes
    ----------
    step, deaf
        As shares of the variables' lengths: a probe, or zero until it is chosen; and a move that the model ignores.
    error
        That of a product, relative to it.
    """

    step: float = 0.0
    deaf: float = 0.0
    error: float = 0.0

    def at(self, site: ScaledPoint, gradient: Gradient) -> ProductHessian:
        product = partial(self._product, site, gradient, site.lengths(), self.step or 10.0**ROUGH)
        return ProductHessian(site.space, product, self.error)

    def lengthen(self, site: ScaledPoint, line: Vector) -> None:
        """From now on, make probes at least as long as this line from `site`."""
        self.deaf = site.space.largest(line / site.lengths())
        if self.step < self.deaf:
            self.forget()

    def forget(self) -> None:
        self.step = 0.0

    def follow(self, old: Space, weights: Vector) -> None:
        """Hear of new weights. The step is void if one unit has changed greatly against another."""
        if old.largest(weights / old.weights) * old.largest(old.weights / weights) > CUT**2:
            self.forget()

    def calibrate(self, site: ScaledPoint, gradient: Gradient) -> None:
        """Find the step at which noise and truncation matter least, unless it is known. That takes three gradients."""
        if self.step:
            return
        space, lengths, least = site.space, site.lengths(), self.deaf
        v = site.inward() * (0.5 + space.random(seed=4))
        latest: dict[int, Vector] = {}

        @cache
        def disagreement(power: int, other: int | None = None) -> float:
            pair = {power, other := power + 1 if other is None else other}
            for stale in [k for k in latest if k not in pair][:-4]:
                del latest[stale]
            for k in pair - latest.keys():
                latest[k] = self._product(site, gradient, lengths, 10.0**k, v)
            error = space.dual_norm(latest[power] - latest[other]) / space.dual_norm(latest[other])
            return error if 0 <= error < 1 else 1.0

        best = first = int(np.clip(np.ceil(np.log10(least)) if least > 0 else EXACT, EXACT, MOST_POWER - 1))
        # Noise calls for a longer step. If that only makes matters worse, the first was too long.
        for powers in (range(first + 1, MOST_POWER), range(first - 1, LEAST_POWER - 1, -1)):
            for power in powers:
                if disagreement(best) <= AGREEMENT or disagreement(power) > 5 * disagreement(best):
                    break
                best = min(best, power, key=disagreement)
            if best != first and disagreement(best) < WORST_ERROR:
                break
        best = heard(best, disagreement)
        self.step, self.error = 10.0**best, min(disagreement(best), WORST_ERROR)

    def _product(self, site: ScaledPoint, gradient: Gradient, lengths: Vector, step: float, v: Vector) -> Vector:
        """Hv from one gradient, or from two if the bounds block the probe both forward and back.

        Then the entries that have room go forward and the others back, and the difference is the product.
        """
        space, box, x, g = site.space, site.box, site.x, site.g
        if (relative := space.largest(v / lengths)) == 0.0:
            return np.zeros_like(v)
        above, below = ROOM_USED * (box.upper - x), ROOM_USED * (x - box.lower)
        t = min(step / relative, 1.0 / space.largest(v / np.maximum(above, below)))
        move = t * v
        blocked = (move > above) | (-move > below)
        if space.largest(move * blocked / lengths) <= max(UNSEEN, min(self.error, 0.01)) * t * relative:
            return (gradient(box.clip(x + np.where(blocked, 0.0, move))) - g) / t
        if not space.any((-move > above) | (move > below)):
            return (g - gradient(box.clip(x - move))) / t
        forward = gradient(box.clip(x + np.where(blocked, 0.0, move)))
        return (forward - gradient(box.clip(x - np.where(blocked, move, 0.0)))) / t


def heard(power: int, disagreement: Callable[..., float]) -> int:
    """Short steps also agree if a part of the model ignores them all. Then long ones agree on something else."""
    if power < LONG and disagreement(power, LONG) > WORST_ERROR > 3 * disagreement(LONG):
        return min(LONG - 1, LONG, key=disagreement)
    return power


def cautious(site: ScaledPoint, gradient: Gradient) -> ScaledPoint:
    """`site`, with the longest guessed units cut until a probe in them leaves the other slopes nearly alone.

    A variable of unknown size gets its unit from its slope, which may be zero but for round-off.
    """
    guessed = site.spans.size == 0
    for _ in range(MOST_CUTS if site.space.any(guessed) else 0):
        space, probe = site.space, site.box.clip(site.x + 10.0**EXACT * guessed * site.inward())
        if space.dual_norm(~guessed * (gradient(probe) - site.g)) <= 0.01 * space.dual_norm(~guessed * site.g):
            break
        site = site.weighted(np.maximum(space.weights, guessed * CUT**2 / space.largest(guessed / space.weights)))
    return site
