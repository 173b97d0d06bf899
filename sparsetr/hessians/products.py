"""H without its entries: the user's products, and the low-rank models that stand in for them."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from sparsetr.arrays import Vector
from sparsetr.hessians.matrices import AssembledHessian
from sparsetr.hessians.operator import BadHessian, Hessian
from sparsetr.linalg.lowrank import LowRank
from sparsetr.linalg.space import Space
from sparsetr.quasi_newton.model import HessianApproximation, LbfgsModel

# Steps of relaxation on a model with a sparse part.
SWEEPS = 3


class ProductHessian(Hessian):
    """H as a function of v, each call of which may be a simulation.

    `recall` hears of every product, and its model ranks the candidate steps if `ranking`. `stand_in` is the user's
    sparse matrix that is close to H.
    """

    def __init__(
        self,
        space: Space,
        apply: Callable[[Vector], Vector],
        error: float = 0.0,
        recall: LbfgsModel | None = None,
        stand_in: AssembledHessian | None = None,
        ranking: bool = False,
    ) -> None:
        super().__init__(space, error)
        self.jitter = error
        self._apply, self._recall, self._stand_in, self._ranking = apply, recall, stand_in, ranking

    def aided(self, space: Space, aids: HessianApproximation, ranking: bool) -> "ProductHessian":
        return ProductHessian(space, self._apply, self.error, aids.recall, aids.matrix, ranking)

    def unrecorded(self) -> Hessian:
        return ProductHessian(self.space, self._apply, self.error)

    def product(self, v: Vector) -> Vector:
        result = self._apply(v)
        if not self.space.finite(result):
            raise BadHessian
        if self._recall is not None:
            self._recall.hear(v, result)
        return result

    @cached_property
    def cheap(self) -> Hessian | None:  # type: ignore[override]
        """The memory's model, as it stands when it is first asked for: after the iterate's solve."""
        recall = self._recall
        if recall is None or not self._ranking or not recall.memory.useful:
            return None
        if self._stand_in is not None and recall.known.matrix is None:
            return None
        model = recall.model()
        return modelled(model, recall.known.matrix) if model is not None and model.slots.size and model.sound else None

    def relax(self, g: Vector, low: Vector, high: Vector, s: Vector, blocked: bool) -> Vector | None:
        if self._stand_in is None or not blocked:
            return None
        # The stand-in supplies the curvature about s, where one true product gives the slope.
        return self._stand_in.relax(g + self.product(s) - self._stand_in.product(s), low, high, s, blocked)


class LowRankHessian(Hessian):
    """A quasi-Newton model in the place of H."""

    def __init__(self, model: LowRank) -> None:
        super().__init__(model.space, error=1.0)
        self._model = model

    def product(self, v: Vector) -> Vector:
        return self._model.product(v)

    def terms(self, g: Vector, s: Vector) -> tuple[float, float]:
        return self.space.dot(g, s), self._model.curvature(s)

    def plus(self, root: Vector) -> "LowRankHessian":
        """With root' root added."""
        return LowRankHessian(self._model.plus(root))

    def shifted_inverse(self, shift: Vector) -> Callable[[Vector], Vector]:
        return self._model.shifted_inverse(shift)

    def relax(self, g: Vector, low: Vector, high: Vector, s: Vector, blocked: bool) -> Vector:
        return self._model.minimise_in_box(g, low, high)[0]

    def least_in_box(self, g: Vector, limits: Callable[[], tuple[Vector, Vector]]) -> tuple[Vector, float, float]:
        return self._model.minimise_in_box(g, *limits())


class PartlyKnownHessian(Hessian):
    """The user's sparse part of H, such as a regulariser, plus a quasi-Newton model of the rest."""

    def __init__(self, known: AssembledHessian, rest: LowRank) -> None:
        super().__init__(rest.space, error=1.0)
        self._known, self._rest = known, rest

    def product(self, v: Vector) -> Vector:
        return self._known.product(v) + self._rest.product(v)

    def relax(self, g: Vector, low: Vector, high: Vector, s: Vector, blocked: bool) -> Vector:
        # The known part is replaced by twice its diagonal about s, which a diffusion does not exceed.
        extra = 2 * np.abs(self._known.diagonal)
        rest = replace(self._rest, diagonal=self._rest.diagonal + extra)
        for _ in range(SWEEPS):
            s = s + rest.minimise_in_box(g + self.product(s), low - s, high - s)[0]
        return s


def modelled(model: LowRank, part: AssembledHessian | None) -> Hessian:
    """The memory's model, with the part of H that it leaves out."""
    return LowRankHessian(model) if part is None else PartlyKnownHessian(part, model)
