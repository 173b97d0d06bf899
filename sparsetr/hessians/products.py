"""A Hessian that is known only by its products with vectors."""

from collections.abc import Callable

from sparsetr.arrays import Vector
from sparsetr.hessians.operator import BadHessian, Hessian
from sparsetr.linalg.space import Space


class ProductHessian(Hessian):
    """H as a function of v, each call of which may be a simulation. `error` is that of finite differences."""

    def __init__(self, space: Space, apply: Callable[[Vector], Vector], error: float = 0.0) -> None:
        super().__init__(space, error)
        self.noise = error
        self._apply = apply

    @property
    def surrogate(self) -> None:
        return None

    def product(self, v: Vector) -> Vector:
        result = self._apply(v)
        if not self.space.finite(result):
            raise BadHessian
        return result
