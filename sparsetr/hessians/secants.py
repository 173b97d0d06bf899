"""Secant steps: when they lead, and what they teach the curvature memory.

A secant step costs one call and learns as much as a product does, besides moving. So these steps lead while they
make progress. Products take over to finish and to certify the minimum.
"""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from sparsetr.arrays import Arrays, Vector
from sparsetr.hessians.curvature import Curvature
from sparsetr.hessians.entropy import entropy_weights
from sparsetr.hessians.matrices import AssembledHessian
from sparsetr.hessians.memory import WINDOW, CurvatureMemory
from sparsetr.hessians.products import modelled
from sparsetr.linalg.box import LEAST_DISTANCE, Box
from sparsetr.linalg.space import Space

# A point and its gradient.
Sample: TypeAlias = tuple[Vector, Vector]

# From this size the memory's algebra is slow beside a sparse product, so it leads only where it saves many.
LARGE = 50_000
# A direction with less than this share of the curvature of a random one is smooth.
SMOOTH = 0.3
# A matrix that exceeds H by this share is no part of it. A misfit that is not convex may account for less.
EXCESS = 5e-3


class Secants:
    """Leads for at most `lead` iterations. `optional` says that the user's own products could lead instead.

    Attributes
    ----------
    leading, steps
        Whether the next step is a secant step, and how many have been accepted.
    """

    def __init__(self, space: Space, box: Box, memory: CurvatureMemory, lead: float, optional: bool) -> None:
        self._space, self._box, self._memory, self._lead, self._optional = space, box, memory, lead, optional
        self.leading, self.steps = lead > 0, 0
        self._entropy: Vector | None = None
        self._entropy_sought = False
        self._partial = self.leading  # Whether the stand-in, if there is one, is taken for a part of H.

    def arrive(self, x: Vector, nit: int, stand_in: AssembledHessian | None) -> None:
        """Tell the memory what is known of H at the iterate x."""
        self.leading = self.leading and nit < self._lead and self._memory.useful
        entropy = None if self._entropy is None else self._entropy / np.maximum(x, LEAST_DISTANCE)
        self._memory.know(entropy, stand_in if self._partial else None)

    def seek_entropy(self, units: Space, at: Sample, gradient: Callable[[Vector], Vector]) -> None:
        """Once, when a run has outlasted the memory, spend a call on that."""
        if self.steps >= WINDOW and not self._entropy_sought and self._memory.part is None:
            self._entropy_sought = True
            self._entropy = entropy_weights(units, self._space.weights, self._box, *at, gradient)

    def model(
        self, at: Sample, downhill: Callable[[], Vector], product: Callable[[Vector], Vector]
    ) -> Curvature | None:
        """The model for the next step. The first takes its scale from a product with the downhill direction."""
        memory = self._memory
        if (model := memory.model(secant=True)) is None:
            y = product(s := downhill())
            rest = memory.rest(s, y)
            if memory.useful and self._products_pay(s, y, product):
                self.leading = self._partial = False
                return None
            memory.learn(s, rest, *at, self._box)
            self.leading, model = memory.useful, memory.model(secant=True)
        return modelled(model, memory.part) if model is not None and self.leading else None

    def _products_pay(self, s: Vector, y: Vector, product: Callable[[Vector], Vector]) -> bool:
        """Whether the user's products should lead, to judge by one with a random vector and by y = Hs downhill."""
        space, part = self._space, self._memory.part
        if not self._optional or (part is None and space.global_size < LARGE):
            return False
        z = (space.random(seed=6) - 0.5) * space.weights**-0.5
        sy, ss, zy, zz = space.dots((s, y), (s, s, space.weights), (z, product(z)), (z, z, space.weights))
        if part is not None:
            return bool(zy < (1 - EXCESS) * space.dot(z, part.product(z)))
        # A few pairs capture little of a differential operator.
        return bool(sy / ss < SMOOTH * zy / zz)

    def learn(self, step: Vector, old: Sample, new: Sample) -> None:
        """Keep what an accepted step has shown."""
        memory = self._memory
        if not self.leading:
            if memory.scaled and memory.useful:
                memory.record(step, self._change(step, old, new))
            return
        memory.learn(step, self._change(step, old, new), *new, self._box)
        self.steps += 1
        if memory.part is not None and memory.part_exceeds_h():
            # Then it is no part of H, although it may well precondition the products.
            self.leading = self._partial = False
            memory.absorb_part()

    def correct(self, step: Vector, old: Sample, trial: Sample) -> bool:
        """Hear of a rejected step. True if that changes the model."""
        if self.leading:
            self._memory.record(step, self._change(step, old, trial))
        return self.leading

    def stop(self) -> bool:
        """Leave the rest of the run to products. False if that is so already."""
        was_leading, self.leading = self.leading, False
        return was_leading

    def _change(self, step: Vector, old: Sample, new: Sample) -> Vector:
        """That of the gradient, less what is known."""
        change, part = self._space.combine(1.0, new[1], -1.0, old[1]), self._memory.part
        if self._entropy is not None:
            change -= np.where(self._entropy > 0, self._entropy * np.log(new[0] / old[0]), 0.0)
        return change if part is None else change - part.product(step)

    def save(self) -> Arrays:
        entropy = {} if self._entropy is None else {"entropy": self._entropy}
        return {
            "leading": self.leading,
            "steps": self.steps,
            "entropy_sought": self._entropy_sought,
            "partial": self._partial,
            **entropy,
        }

    def restore(self, saved: Arrays) -> None:
        self.leading, self.steps = self.leading and bool(saved["leading"]), int(saved["steps"])
        self._entropy, self._entropy_sought = saved.get("entropy"), bool(saved["entropy_sought"])
        self._partial = bool(saved["partial"])
