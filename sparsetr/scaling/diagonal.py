"""A unit for each variable, kept as the weights 1 / unit^2 of the inner product.

Curvature gives the unit: 1 / sqrt|H_ii| is the distance over which f changes by a fixed amount. So a run does
not depend on the units in which the user wrote the variables.
"""

from dataclasses import dataclass, replace

import numpy as np

from sparsetr.arrays import Vector, same
from sparsetr.kernels import units as kernels
from sparsetr.linalg.space import Space
from sparsetr.scaling.equilibration import LEAST_WEIGHT, log_spread
from sparsetr.scaling.point import ScaledPoint
from sparsetr.scaling.typical import CREDIBLE

# A weight falls by at most this factor an iterate, so that a passing flat spot does not free a variable (Moré, 1978),
WEIGHT_FADE = 0.9
# but it stays within this factor of the curvature, so that a steep start is forgotten.
STALEST = 1e3
# A variable with little curvature is weighted as if crossing its span cost this many times a typical gain.
CROSSING = 3.0
# Units from products are out of date once x has moved by this share of its travel.
DRIFT = 0.1


@dataclass(slots=True)
class DiagonalScaling:
    """The units of a run. A change of them keeps the length of the last step, and so the meaning of the radius.

    Attributes
    ----------
    weights, stiffness
        The weights times the stiffness are about |H_ii|.
    step
        The last accepted step.
    diagonal, cramped
        The diagonal that the units were last taken from; and whether a span, which x may since have outgrown, raised
        a weight far above it.
    wary
        Whether every variable is kept near its span, however flat f is along it, and though its size is a guess.
    drift, travel
        Without a diagonal: the way that x has gone since the units were checked, and since the start.
    """

    weights: Vector
    stiffness: float = 0.0
    step: Vector | None = None
    diagonal: Vector | None = None
    cramped: bool = False
    wary: bool = False
    drift: float = np.inf
    travel: float = 0.0

    @property
    def unchecked(self) -> bool:
        return self.drift == np.inf

    @property
    def stale(self) -> bool:
        return self.diagonal is None and not self.drift <= DRIFT * self.travel

    def observe(self, site: ScaledPoint, step: Vector, old_g: Vector) -> None:
        """Hear of a step to `site`. Unlike s'Hs, the change of g shows the stiffness even on a flat valley floor."""
        self.step = step
        if self.diagonal is None:
            y, travel, weights = site.g - old_g, site.spans.travel, self.weights
            squares = site.space.dots((step, step, weights), (travel, travel, weights), (y, y / weights))
            length, self.travel, change = np.sqrt(squares)
            self.drift, self.stiffness = self.drift + length, change / length

    def follow(self, site: ScaledPoint, diagonal: Vector, of_fit: bool) -> bool:
        """Take the units from the diagonal of each iterate's matrix. False if they stay as they are."""
        unchanged = same(diagonal, self.diagonal)
        if unchanged and not self.cramped:
            return False
        kept = 0.0 if unchanged or self.diagonal is None else WEIGHT_FADE * self.stiffness
        # J'J cannot tell a parameter whose effect has died away from one that starts far too small.
        credible = 0.0 if self.wary else CREDIBLE if of_fit else np.inf
        weights, self.cramped = weights_from_diagonal(_sized(site) if self.wary else site, diagonal, kept, credible)
        self.diagonal, self.stiffness = diagonal, 1 / self._adopt(site.space, weights)
        return True

    def reconsider(self, site: ScaledPoint) -> bool:
        """Grow wary if that would shorten a unit greatly. A slope or a curvature of mere round-off may have set it."""
        if self.wary:
            return False
        if self.diagonal is None:
            weights = _restrained(site, self.weights)
        else:
            weights = weights_from_diagonal(_sized(site), self.diagonal, credible=0.0)[0] / self.stiffness
        self.wary = bool(site.space.largest(weights / self.weights) > STALEST**2)
        if self.wary and self.diagonal is None:
            self._adopt(site.space, weights)
        self.cramped |= self.wary
        return self.wary

    def checked(self, site: ScaledPoint, weights: Vector | None) -> None:
        """Hear what a check by products has found: better weights, or None."""
        self.drift = 0.0
        if weights is not None:
            self._adopt(site.space, _restrained(site, weights) if self.wary else weights.copy())

    def gauge(self, space: Space, y: Vector) -> None:
        """Take the stiffness in new units from y, the product of H with the last step."""
        assert self.step is not None
        change, length = space.dots((y, y / self.weights), (self.step, self.step, self.weights))
        if 0 < change < np.inf:
            self.stiffness = np.sqrt(change / length)

    def _adopt(self, space: Space, weights: Vector) -> float:
        """Change to these weights, which are multiplied in place by the factor that is returned."""
        step = self.step
        factor = np.nan if step is None else np.divide(*space.dots((step, step, self.weights), (step, step, weights)))
        if not 0 < factor < np.inf:
            # No step grows longer in the old norm, which is the one that the user's first radius is in.
            factor = space.largest(self.weights / weights)
        space.each(kernels.rescale, weights, float(factor), LEAST_WEIGHT)
        self.weights = weights
        return factor


def _sized(site: ScaledPoint) -> ScaledPoint:
    return replace(site, spans=replace(site.spans, size=site.spans.cautious_sizes(site.space)))


def _restrained(site: ScaledPoint, weights: Vector) -> Vector:
    """Where no size is known, a span is nearly as long in these units as those of the variables that f falls with."""
    space, box, spans = site.space, site.box, _sized(site).spans
    span = np.minimum(spans.size + spans.travel, box.upper - box.lower)
    fall = np.abs(site.g) * np.minimum(span, np.where(site.g > 0, site.x - box.lower, box.upper - site.x))
    typical = np.exp(np.divide(*space.total(fall * (np.log(weights) + 2 * np.log(span)), fall)))
    return np.fmax(weights, (site.spans.size == 0) * np.minimum(typical / STALEST / span**2, 1 / LEAST_WEIGHT))


def weights_from_diagonal(
    site: ScaledPoint, diagonal: Vector, kept: float = 0.0, credible: float = np.inf
) -> tuple[Vector, bool]:
    """|H_ii|, raised where it would let a variable go far beyond its span; and whether any was raised greatly.

    The weights stay above `kept` times the current ones, unless that is far above the curvature.
    """
    space, g, bounds, weights = site.space, site.g, (site.box.lower, site.box.upper), site.space.vector()
    space.each(kernels.known_spans, site.spans.size, site.spans.travel, weights)
    if not (gain := np.divide(*space.sum(kernels.own_gains, site.x, g, diagonal, *bounds, weights))) > 0:
        gain = 0.0 if kept or space.any(diagonal) else 1.0
    memory = space.weights, float(kept), STALEST
    space.each(kernels.raised_diagonal, g, diagonal, *bounds, *memory, CROSSING * gain, credible, weights)
    flat, cramped = space.sum(kernels.count_extremes, weights, diagonal, LEAST_WEIGHT, 2 * STALEST) > 0
    if flat:
        # With neither curvature nor a span, the slope gives the unit, and failing that the other variables do.
        weights = np.where(weights < LEAST_WEIGHT, np.nan_to_num(g * g / gain, posinf=0.0), weights)
        flat = weights < LEAST_WEIGHT
        typical = np.exp(space.mean(np.log(weights[~flat])))
        weights[flat] = typical if typical > 0 else 1.0
    space.each(kernels.rescale, weights, 1.0, LEAST_WEIGHT)
    return weights, bool(cramped)


def guessed_from_sizes(site: ScaledPoint) -> ScaledPoint:
    """`site` in the units that the sizes at the start suggest if the gradient bears them out, and else as it is."""
    space, g, size = site.space, site.g, site.spans.size
    size = np.where(size > 0, size, np.nan_to_num(site.box.upper - site.box.lower, posinf=0.0))
    known = size > 0
    if not log_spread(space, g * size) < log_spread(space, g * known * space.weights**-0.5) - 1:
        return site
    slope = np.exp(space.mean(np.log(np.abs(g * size)[known & (g != 0)])))
    others = np.where(g != 0, slope / np.abs(g), np.exp(space.mean(np.log(size[known]))))
    return site.weighted(np.clip(np.where(known, size, others) ** -2.0, LEAST_WEIGHT, 1 / LEAST_WEIGHT))
