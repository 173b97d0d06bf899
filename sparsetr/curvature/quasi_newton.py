"""Secant steps: when they lead, and what they teach the curvature memory.

A secant step costs one call and learns as much as a product does, besides moving. So these steps lead while they
make progress. Products take over to finish and to certify the minimum.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from sparsetr.arrays import Vector
from sparsetr.hessians.matrices import AssembledHessian
from sparsetr.hessians.operator import Hessian
from sparsetr.hessians.products import modelled
from sparsetr.linalg.box import LEAST_DISTANCE
from sparsetr.linalg.space import Space
from sparsetr.quasi_newton.entropy import entropy_weights
from sparsetr.quasi_newton.known_part import Known
from sparsetr.quasi_newton.memory import EVIDENCE, WINDOW
from sparsetr.quasi_newton.model import LbfgsModel
from sparsetr.scaling.point import Gradient, ScaledPoint

# From this size the memory's algebra is slow beside a sparse product, so it leads only where it saves many.
LARGE = 50_000
# A direction with less than this share of the curvature of a random one is smooth.
SMOOTH = 0.3
# A matrix that exceeds H by this share is no part of it. A misfit that is not convex may account for less.
EXCESS = 5e-3


@dataclass(slots=True)
class Secants:
    """The state of the secant steps.

    Attributes
    ----------
    leading, steps
        Whether the next step is a secant step, and how many have been accepted.
    partial
        Whether `hess_approx`, if there is one, is taken for a part of H.
    entropy, entropy_sought
        The k of a curvature k / x, if one has been found, and whether it has been looked for.
    """

    leading: bool
    partial: bool
    steps: int = 0
    entropy: Vector | None = None
    entropy_sought: bool = False

    def known(self, x: Vector, stand_in: AssembledHessian | None) -> Known:
        diagonal = None if self.entropy is None else self.entropy / np.maximum(x, LEAST_DISTANCE)
        return Known(diagonal, stand_in if self.partial else None)

    def seek_entropy(self, site: ScaledPoint, metric: Vector, gradient: Gradient) -> None:
        """Once, when a run has outlasted the memory, spend a call on that."""
        if self.steps >= WINDOW and not self.entropy_sought:
            self.entropy_sought, self.entropy = True, entropy_weights(site, metric, gradient)

    def model(
        self, site: ScaledPoint, recall: LbfgsModel, product: Callable[[Vector], Vector], metric: Space | None
    ) -> Hessian | None:
        """The model for the next step. The first takes its scale from a product with the downhill direction.

        `metric` is given if the products are the user's own, which could lead instead.
        """
        memory = recall.memory
        if (model := recall.model(secant=True)) is None:
            y = product(s := site.downhill())
            rest = recall.rest(s, y)
            if memory.useful and metric is not None and _products_pay(metric, recall.known, s, y, product):
                self.leading = self.partial = False
                return None
            memory.learn(site, recall.known, s, rest)
            self.leading, model = memory.useful, recall.model(secant=True)
        return modelled(model, recall.known.matrix) if model is not None and self.leading else None

    def learn(self, recall: LbfgsModel, step: Vector, old: ScaledPoint, new: ScaledPoint) -> None:
        """Keep what an accepted step has shown."""
        memory, known = recall.memory, recall.known
        if not self.leading:
            if memory.scaled and memory.useful:
                memory.record(step, self._change(known, step, old, new))
            return
        memory.learn(new, known, step, self._change(known, step, old, new))
        self.steps += 1
        if known.matrix is not None and known.exceeds(new.space, memory.store, EVIDENCE):
            # Then it is no part of H, although it may well precondition the products.
            self.leading = self.partial = False
            memory.absorb(known.matrix)

    def correct(self, recall: LbfgsModel, step: Vector, old: ScaledPoint, trial: ScaledPoint) -> bool:
        """Hear of a rejected step. True if that changes the model."""
        if self.leading:
            recall.memory.record(step, self._change(recall.known, step, old, trial))
        return self.leading

    def stop(self) -> bool:
        """Leave the rest of the run to products. False if that is so already."""
        was_leading, self.leading = self.leading, False
        return was_leading

    def _change(self, known: Known, step: Vector, old: ScaledPoint, new: ScaledPoint) -> Vector:
        """That of the gradient, less what is known."""
        change = new.space.combine(1.0, new.g, -1.0, old.g)
        if self.entropy is not None:
            change -= np.where(self.entropy > 0, self.entropy * np.log(new.x / old.x), 0.0)
        return change if known.matrix is None else change - known.matrix.product(step)


def _products_pay(space: Space, known: Known, s: Vector, y: Vector, product: Callable[[Vector], Vector]) -> bool:
    """Whether the user's products should lead, to judge by one with a random vector and by y = Hs downhill."""
    if known.matrix is None and space.global_size < LARGE:
        return False
    z = (space.random(seed=6) - 0.5) * space.weights**-0.5
    sy, ss, zy, zz = space.dots((s, y), (s, s, space.weights), (z, product(z)), (z, z, space.weights))
    if known.matrix is not None:
        return bool(zy < (1 - EXCESS) * space.dot(z, known.matrix.product(z)))
    # A few pairs capture little of a differential operator.
    return bool(sy / ss < SMOOTH * zy / zz)
