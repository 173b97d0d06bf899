"""H at one point: assembled, or known by its products."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sparsetr.arrays import Matrix, Vector
from sparsetr.kernels import relaxation, sparse, stencil
from sparsetr.linalg.lowrank import LowRank
from sparsetr.linalg.space import Space

# A smaller matrix fits in the cache, and is not worth compiling more kernels for.
SMALLEST_STENCIL = 200_000


class BadHessian(Exception):
    """The Hessian, or a product with it, is not finite."""


class Hessian:
    """A symmetric operator.

    Attributes
    ----------
    recorder
        If set, it is given every pair (v, Hv).
    surrogate
        If set, a model of H whose products are free.
    stand_in
        If set, the user's sparse matrix that is close to H.
    """

    # Whether a product is too dear to spend on every candidate step.
    costly = False
    # Whether this is only a quasi-Newton estimate, too rough to certify a minimum.
    estimated = False

    def __init__(self, space: Space) -> None:
        self.space = space
        self.recorder: Callable[[Vector, Vector], None] | None = None
        self.surrogate: LowRank | None = None
        self.stand_in: AssembledHessian | None = None

    def product(self, v: Vector) -> Vector:
        """Hv, as a new vector."""
        result = self._apply(v)
        if self.recorder is not None:
            self.recorder(v, result)
        return result

    def terms(self, g: Vector, s: Vector) -> tuple[float, float]:
        """g's and s'Hs."""
        slope, curvature = self.space.dots((g, s), (s, self.product(s)))
        return slope, curvature

    def _apply(self, v: Vector) -> Vector:
        raise NotImplementedError


class ProductHessian(Hessian):
    """H as a function of v, each call of which may be a simulation."""

    costly = True

    def __init__(self, space: Space, apply: Callable[[Vector], Vector]) -> None:
        super().__init__(space)
        self._function = apply

    def _apply(self, v: Vector) -> Vector:
        result = self._function(v)
        if not self.space.finite(result):
            raise BadHessian
        return result


class EstimatedHessian(Hessian):
    """A quasi-Newton model in the place of H."""

    estimated = True

    def __init__(self, model: LowRank) -> None:
        super().__init__(model.space)
        self.surrogate = self._model = model

    def terms(self, g: Vector, s: Vector) -> tuple[float, float]:
        return self.space.dot(g, s), self._model.curvature(s)

    def _apply(self, v: Vector) -> Vector:
        return self._model.product(v)


class AssembledHessian(Hessian):
    """H with its entries at hand."""

    matrix: Matrix
    diagonal: Vector

    @property
    def dominant(self) -> bool:
        """Whether the diagonal dominates, which proves that there is no negative curvature."""
        return False

    def dense(self) -> Vector:
        raise NotImplementedError

    def relax(self, g: Vector, low: Vector, high: Vector, s: Vector) -> Vector:
        """s after projected Gauss-Seidel sweeps on g's + s'Hs/2, forward and back."""
        raise NotImplementedError


class DenseHessian(AssembledHessian):
    def __init__(self, space: Space, matrix: Vector) -> None:
        super().__init__(space)
        self.matrix = np.ascontiguousarray(matrix)
        self.diagonal = self.matrix.diagonal().copy()

    def dense(self) -> Vector:
        return self.matrix

    def relax(self, g: Vector, low: Vector, high: Vector, s: Vector) -> Vector:
        relaxed = s.copy()
        relaxation.relax_dense(self.matrix, g, low, high, relaxed)
        return relaxed

    def _apply(self, v: Vector) -> Vector:
        return self.matrix @ v


class Couplings(NamedTuple):
    """The shares of each row's size in positive and in negative off-diagonal entries, summed over the rows;
    and the number of rows whose diagonal does not dominate."""

    positive: float
    negative: float
    weak_rows: float


class SparseHessian(AssembledHessian):
    """`stencil` is a second, quicker form of a large matrix that has only a few diagonals."""

    def __init__(self, space: Space, matrix: Matrix) -> None:
        super().__init__(space)
        self.matrix = matrix
        self._rows = sparse.rows_of(matrix)
        self.diagonal = np.empty(space.size)
        self.couplings = Couplings(*space.sum(sparse.summarise_rows, *self._rows, self.diagonal))
        self.stencil = self._as_stencil() if space.size >= SMALLEST_STENCIL else None

    @property
    def dominant(self) -> bool:
        return not self.couplings.weak_rows

    def dense(self) -> Vector:
        return self.matrix.toarray()

    def terms(self, g: Vector, s: Vector) -> tuple[float, float]:
        kernel = stencil.quadratic_terms if self.stencil else sparse.quadratic_terms
        slope, curvature = self.space.sum(kernel, *(self.stencil or self._rows), g, s)
        return slope, curvature

    def relax(self, g: Vector, low: Vector, high: Vector, s: Vector) -> Vector:
        relaxed = self.space.vector()
        if self.stencil:
            self.space.each(stencil.relax, *self.stencil, g, low, high, s, relaxed)
        else:
            self.space.each(relaxation.relax_sparse, *self._rows, self.diagonal, g, low, high, s, relaxed)
        return relaxed

    def _apply(self, v: Vector) -> Vector:
        out = self.space.vector()
        self.space.each(stencil.product if self.stencil else sparse.product, *(self.stencil or self._rows), v, out)
        return out

    def _as_stencil(self) -> stencil.Stencil | None:
        offsets = stencil.sampled_offsets(self.matrix)
        if len(offsets) > stencil.MOST_BANDS:
            return None
        bands = np.zeros((len(offsets), self.space.size))
        complete = all(self.space.team.run(stencil.fill_bands, self.space.size, *self._rows, offsets, bands))
        return stencil.Stencil(offsets, bands, self.diagonal) if complete else None


def assembled(space: Space, matrix: Matrix) -> AssembledHessian:
    return DenseHessian(space, matrix) if isinstance(matrix, np.ndarray) else SparseHessian(space, matrix)
