"""The Hessians that involve the curvature memory: its own matrix, and the true products that it learns from."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

from sparsetr.arrays import Vector
from sparsetr.hessians.matrices import AssembledHessian
from sparsetr.hessians.operator import Hessian
from sparsetr.hessians.products import ProductHessian
from sparsetr.linalg.lowrank import LowRank
from sparsetr.linalg.space import Space
from sparsetr.quasi_newton.model import HessianApproximation

# The steps of relaxation on a quasi-Newton matrix that has a sparse part.
SWEEPS = 3


class LowRankHessian(Hessian):
    """A limited-memory BFGS matrix in the place of H."""

    def __init__(self, matrix: LowRank) -> None:
        super().__init__(matrix.space, error=1.0)
        self.matrix = matrix

    def product(self, v: Vector) -> Vector:
        return self.matrix.product(v)

    def slope_and_curvature(self, g: Vector, s: Vector) -> tuple[float, float]:
        return self.space.dot(g, s), self.matrix.curvature(s)

    def shifted_inverse(self, shift: Vector) -> Callable[[Vector], Vector]:
        return self.matrix.shifted_inverse(shift)

    def relax(self, g: Vector, low: Vector, high: Vector, s: Vector, blocked: bool) -> Vector:
        return self.matrix.minimise_in_box(g, low, high)[0]


class StructuredHessian(Hessian):
    """The user's sparse part of H, such as a regulariser, plus a limited-memory BFGS matrix for the rest."""

    def __init__(self, known: AssembledHessian, rest: LowRank) -> None:
        super().__init__(rest.space, error=1.0)
        self._known, self._rest = known, rest

    def product(self, v: Vector) -> Vector:
        return self._known.product(v) + self._rest.product(v)

    def relax(self, g: Vector, low: Vector, high: Vector, s: Vector, blocked: bool) -> Vector:
        """Take damped Jacobi steps, in which twice its diagonal stands for the sparse part."""
        majorant = replace(self._rest, diagonal=self._rest.diagonal + 2 * abs(self._known.diagonal))
        for _ in range(SWEEPS):
            s = s + majorant.minimise_in_box(g + self.product(s), low - s, high - s)[0]
        return s


class RecordedHessian(Hessian):
    """The true H by its products. Each of them goes into the approximation's L-BFGS model, if there is one.

    That model is the surrogate if `use_surrogate` allows it.
    """

    def __init__(
        self, space: Space, products: ProductHessian, approximation: HessianApproximation, use_surrogate: bool
    ) -> None:
        super().__init__(space, products.error)
        self.noise = products.noise
        self._products, self._use_surrogate = products, use_surrogate
        self._lbfgs, self._matrix = approximation.lbfgs, approximation.matrix

    def unrecorded(self) -> Hessian:
        return self._products

    def product(self, v: Vector) -> Vector:
        result = self._products.product(v)
        if self._lbfgs is not None:
            self._lbfgs.add_product(v, result)
        return result

    @cached_property
    def surrogate(self) -> Hessian | None:  # type: ignore[override]
        """The L-BFGS matrix as it stands when it is first asked for, which is after the iterate's solve."""
        lbfgs = self._lbfgs
        if lbfgs is None or not self._use_surrogate or not lbfgs.memory.useful:
            return None
        if self._matrix is not None and lbfgs.known.matrix is None:
            return None
        matrix = lbfgs.matrix()
        if matrix is None or not matrix.slots.size or not matrix.invertible:
            return None
        return LowRankHessian(matrix) if lbfgs.known.matrix is None else StructuredHessian(lbfgs.known.matrix, matrix)

    def relax(self, g: Vector, low: Vector, high: Vector, s: Vector, blocked: bool) -> Vector | None:
        """Relax on the user's `hess_approx`, expanded about s, where one true product gives the gradient of q."""
        if self._matrix is None or not blocked:
            return None
        return self._matrix.relax(g + self.product(s) - self._matrix.product(s), low, high, s, blocked)
