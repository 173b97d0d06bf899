"""H with its entries at hand, dense or sparse."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from sparsetr.arrays import EPS, Matrix, Vector
from sparsetr.hessians.operator import BadHessian, Hessian
from sparsetr.kernels import relaxation, sparse
from sparsetr.linalg.numbering import Reordering, is_scattered, reordering_of
from sparsetr.linalg.space import Space
from sparsetr.linalg.symmetric import Symmetric, quickest_form


class AssembledHessian(Hessian):
    """A Hessian that is stored as a `matrix`."""

    matrix: Matrix
    round_off = 2 * EPS

    def dense(self) -> Vector:
        """Return the entries as a dense array."""
        raise NotImplementedError

    @cached_property
    def signature(self) -> float:
        """A checksum, which is the same for equal matrices and hardly ever for different ones."""
        return float(self.diagonal.sum())


class DenseHessian(AssembledHessian):
    def __init__(self, space: Space, matrix: Vector, error: float = 0.0) -> None:
        super().__init__(space, error)
        self.matrix = np.ascontiguousarray(matrix)
        self.diagonal = self.matrix.diagonal().copy()

    def dense(self) -> Vector:
        return self.matrix

    def relax(self, g: Vector, low: Vector, high: Vector, s: Vector, blocked: bool) -> Vector:
        relaxed = s.copy()
        relaxation.relax_dense(self.matrix, g, low, high, relaxed)
        return relaxed

    def product(self, v: Vector) -> Vector:
        return self.matrix @ v


class FactoredHessian(DenseHessian):
    """The matrix R'R for a dense `root` R. Products come from R, so they lose half as many digits as the entries do.

    `errors()` gives two rows: the norm of the error in each column of R, and the error in each entry of the gradient.
    """

    round_off = Hessian.round_off**2

    def __init__(self, space: Space, root: Vector, errors: Callable[[], Vector]) -> None:
        super().__init__(space, root.T @ root)
        self.root, self.errors = root, errors
        if not np.isfinite(self.diagonal).all():
            raise BadHessian

    @property
    def convex(self) -> bool:
        return True

    def product(self, v: Vector) -> Vector:
        return self.root.T @ (self.root @ v)

    def slope_and_curvature(self, g: Vector, s: Vector) -> tuple[float, float]:
        image = self.root @ s
        return np.dot(g, s), np.dot(image, image)


class Couplings(NamedTuple):
    """Sums over the rows of a sparse matrix, which say how much it resembles an M-matrix.

    Attributes
    ----------
    positive, negative
        The fractions of a row's 1-norm that lie in its positive and in its negative off-diagonal entries.
    surplus, deficit
        The positive and the negative part of a row's sum, each divided by its diagonal entry.
    weak_rows
        One for each row that is not diagonally dominant.
    """

    positive: float
    negative: float
    surplus: float
    deficit: float
    weak_rows: float


class SparseHessian(AssembledHessian):
    def __init__(self, space: Space, matrix: Matrix, error: float = 0.0) -> None:
        super().__init__(space, error)
        self.matrix, self.diagonal = matrix, np.empty(space.size)
        self.couplings = Couplings(*space.sum(sparse.summarise_rows, *sparse.rows_of(matrix), self.diagonal))

    @cached_property
    def form(self) -> Symmetric:
        """The matrix in the storage format that is quickest for products and Gauss-Seidel sweeps."""
        return quickest_form(self.space.pool, self.diagonal, self.matrix)

    @cached_property
    def signature(self) -> float:
        return float(self.diagonal.sum() * (1 + self.couplings.positive + 2 * self.couplings.negative))

    @property
    def convex(self) -> bool:
        return not self.couplings.weak_rows

    def dense(self) -> Vector:
        return self.matrix.toarray()

    def slope_and_curvature(self, g: Vector, s: Vector) -> tuple[float, float]:
        return self.form.terms(g, s)

    def relax(self, g: Vector, low: Vector, high: Vector, s: Vector, blocked: bool) -> Vector:
        return self.form.relax(g, low, high, s, self.space.vector)

    def product(self, v: Vector) -> Vector:
        out = self.space.vector()
        self.form.product(v, out)
        return out


class NormalHessian(SparseHessian):
    """The matrix J'J for a sparse J. Products come from J, since J'J has lost half its digits and may be denser."""

    round_off = Hessian.round_off**2

    def __init__(self, space: Space, matrix: Matrix, root: Matrix) -> None:
        super().__init__(space, matrix)
        self._root, self._transposed = sparse.rows_of(root), sparse.rows_of(root.T.tocsr())
        self._image = np.empty(root.shape[0])

    @property
    def convex(self) -> bool:
        return True

    def slope_and_curvature(self, g: Vector, s: Vector) -> tuple[float, float]:
        image = self._times_root(s)
        return self.space.dot(g, s), np.einsum("i,i", image, image)

    def product(self, v: Vector) -> Vector:
        out = self.space.vector()
        self.space.each(sparse.product, *self._transposed, self._times_root(v), out)
        return out

    def _times_root(self, v: Vector) -> Vector:
        self.space.pool.run(sparse.product, self._image.size, *self._root, v, self._image)
        return self._image


class RenumberedHessian(SparseHessian):
    """A matrix of large bandwidth. Its work is done by the `inner` matrix, whose numbering suits the cache better."""

    def __init__(self, matrix: Matrix, numbering: Reordering, inner: SparseHessian) -> None:
        AssembledHessian.__init__(self, inner.space, inner.error)
        self.matrix, self.numbering, self.inner = matrix, numbering, inner
        self.diagonal, self.couplings = numbering.outward(inner.diagonal), inner.couplings

    def slope_and_curvature(self, g: Vector, s: Vector) -> tuple[float, float]:
        moved = self.numbering.inward(s)
        return self.space.dot(g, s), self.inner.slope_and_curvature(moved, moved)[1]

    def relax(self, g: Vector, low: Vector, high: Vector, s: Vector, blocked: bool) -> Vector:
        g, low, high, s = map(self.numbering.inward, (g, low, high, s))
        return self.numbering.outward(self.inner.relax(g, low, high, s, blocked))

    def product(self, v: Vector) -> Vector:
        return self.numbering.outward(self.inner.product(self.numbering.inward(v)))


def assembled(
    space: Space, matrix: Matrix, error: float = 0.0, planned: list[Reordering] | None = None
) -> AssembledHessian:
    """Wrap a dense or CSR matrix as a Hessian. `planned` keeps its renumbering for the next matrix."""
    if isinstance(matrix, np.ndarray):
        return DenseHessian(space, matrix, error)
    if not is_scattered(matrix):
        return SparseHessian(space, matrix, error)
    numbering = reordering_of(space, matrix, [] if planned is None else planned)
    return RenumberedHessian(matrix, numbering, SparseHessian(space, numbering.matrix(matrix), error))
