"""A unit for each variable, kept as the weights 1 / unit^2 of the inner product.

Curvature gives the unit: 1 / sqrt|H_ii| is the distance over which f changes by a fixed amount. So a run does
not depend on the units in which the user wrote the variables.
"""

import numpy as np

from sparsetr.arrays import Arrays, Vector
from sparsetr.hessians.equilibration import LEAST_WEIGHT, log_spread
from sparsetr.kernels import units as kernels
from sparsetr.linalg.box import Box
from sparsetr.linalg.space import Space
from sparsetr.linalg.spans import Spans

# A weight falls by at most this factor an iterate, so that a passing flat spot does not free a variable (Moré, 1978),
FADE = 0.9
# but it stays within this factor of the curvature, so that a steep start is forgotten.
STALEST = 1e3
# A variable with little curvature is weighted as if crossing its span cost this many times a typical gain.
CROSSING = 3.0
# Units from products are out of date once x has moved by this share of its travel.
DRIFT = 0.1


class Units:
    """The units of a run. A change of them keeps the length of the last step, and so the meaning of the radius.

    Attributes
    ----------
    space
        The inner product of the current units.
    stiffness
        The weights of `space` times this are about |H_ii|.
    """

    def __init__(self, space: Space, box: Box, spans: Spans) -> None:
        self.space, self.stiffness = space, 0.0
        self._box, self._spans = box, spans
        self._step: Vector | None = None
        # The diagonal that the units were last taken from, and the way that x has gone since they were checked.
        self._diagonal: Vector | None = None
        self._drift, self._travel = np.inf, 0.0
        self._cramped = False  # Whether a span that may since have been outgrown has raised a weight greatly.

    @property
    def unchecked(self) -> bool:
        return self._drift == np.inf

    @property
    def stale(self) -> bool:
        return self._diagonal is None and not self._drift <= DRIFT * self._travel

    def observe(self, step: Vector, curvature: float) -> None:
        """Hear of an accepted step s, and of s'Hs."""
        self._step = step
        if self._diagonal is None:
            pairs = ((a, a, self.space.weights) for a in (step, self._spans.travel))
            length, self._travel = np.sqrt(self.space.dots(*pairs))
            self._drift, self.stiffness = self._drift + length, abs(curvature) / length**2

    def follow(self, x: Vector, g: Vector, diagonal: Vector) -> bool:
        """Take the units from the diagonal of each iterate's matrix. False if they stay as they are."""
        if diagonal is self._diagonal and not self._cramped:
            return False
        kept = 0.0 if self._diagonal is None or self._diagonal is diagonal else FADE * self.stiffness
        self._diagonal, self.stiffness = diagonal, 1 / self._adopt(self.from_diagonal(x, g, diagonal, kept))
        return True

    def checked(self, weights: Vector | None) -> None:
        """Hear what a check by products has found: better weights, or None."""
        self._drift = 0.0
        if weights is not None:
            self._adopt(weights.copy())

    def from_diagonal(self, x: Vector, g: Vector, diagonal: Vector, kept: float = 0.0) -> Vector:
        """Weights from |H_ii|, raised where the curvature would let a variable go far beyond its span.

        They stay above `kept` times the current weights, unless that is far above the curvature.
        """
        space, bounds, weights = self.space, (self._box.lower, self._box.upper), self.space.vector()
        space.each(kernels.known_spans, self._spans.size, self._spans.travel, weights)
        if not (gain := np.divide(*space.sum(kernels.own_gains, x, g, diagonal, *bounds, weights))) > 0:
            gain = 0.0 if kept or space.any(diagonal) else 1.0
        memory = space.weights, float(kept), STALEST
        space.each(kernels.raised_diagonal, g, diagonal, *bounds, *memory, CROSSING * gain, weights)
        flat, self._cramped = space.sum(kernels.count_extremes, weights, diagonal, LEAST_WEIGHT, 2 * STALEST) > 0
        if flat:
            # With neither curvature nor a span, the slope gives the unit, and failing that the other variables do.
            weights = np.where(weights < LEAST_WEIGHT, np.nan_to_num(g * g / gain, posinf=0.0), weights)
            flat = weights < LEAST_WEIGHT
            typical = np.exp(space.mean(np.log(weights[~flat])))
            weights[flat] = typical if typical > 0 else 1.0
        space.each(kernels.rescale, weights, 1.0, LEAST_WEIGHT)
        return weights

    def from_sizes(self, g: Vector) -> Space:
        """The units that the sizes at the start suggest if the gradient bears them out, and else the current ones."""
        space, size = self.space, self._spans.size
        size = np.where(size > 0, size, np.nan_to_num(self._box.upper - self._box.lower, posinf=0.0))
        known = size > 0
        if not log_spread(space, g * size) < log_spread(space, g * known * space.weights**-0.5) - 1:
            return space
        slope = np.exp(space.mean(np.log(np.abs(g * size)[known & (g != 0)])))
        others = np.where(g != 0, slope / np.abs(g), np.exp(space.mean(np.log(size[known]))))
        return space.weighted(np.clip(np.where(known, size, others) ** -2.0, LEAST_WEIGHT, 1 / LEAST_WEIGHT))

    def _adopt(self, weights: Vector) -> float:
        """Change to these weights, which are multiplied in place by the factor that is returned."""
        space, step = self.space, self._step
        factor = np.nan if step is None else np.divide(*space.dots((step, step, space.weights), (step, step, weights)))
        if not 0 < factor < np.inf:
            # No step grows longer in the old norm, which is the one that the user's first radius is in.
            factor = space.largest(space.weights / weights)
        space.each(kernels.rescale, weights, float(factor), LEAST_WEIGHT)
        self.space = space.weighted(weights)
        return factor

    def save(self) -> Arrays:
        step = {} if self._step is None else {"step": self._step}
        followed = self._diagonal is not None
        return {
            "weights": self.space.weights,
            "stiffness": self.stiffness,
            "drift": self._drift,
            "travel": self._travel,
            "followed": followed,
            **step,
        }

    def restore(self, saved: Arrays) -> None:
        self.space, self.stiffness = self.space.weighted(saved["weights"]), float(saved["stiffness"])
        self._step, self._diagonal = saved.get("step"), np.empty(0) if saved["followed"] else None
        self._drift, self._travel = float(saved["drift"]), float(saved["travel"])
