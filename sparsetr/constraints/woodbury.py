"""Preconditioning with rows that are too long for a sparse matrix, by Woodbury's formula.

With P close to the inverse of H + C, and B those rows times the roots of their penalties, the inverse of the sum is
P - PB'(I + BPB')^-1 BP. That takes one more use of P for each row, at each iterate.
"""

from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array, diags_array, issparse

from sparsetr.arrays import Matrix, Vector
from sparsetr.constraints.penalty import LOW_RANK, Penalty, PenaltyApproximation
from sparsetr.inputs.matrices import as_matrix
from sparsetr.linalg.space import Space
from sparsetr.preconditioners.base import Inverse, Preconditioner, System, positive_diagonal
from sparsetr.preconditioners.choice import PLAIN, Choice
from sparsetr.preconditioners.factors import modified_cholesky

# H + C may be singular where the rows alone hold x. This share of their diagonal limits the digits that then cancel.
FIRM = 1e-9


class WoodburyChoice(Choice):
    _whole: tuple[Preconditioner, Vector, Inverse] | None = None

    def inverse(self, preconditioner: Preconditioner, system: System) -> Inverse:
        approximation = system.approximation
        assert isinstance(approximation, PenaltyApproximation)
        if approximation.rest is None or not (approximation.rest.explicit.any() or approximation.rest.jacobian.inverse):
            return super().inverse(preconditioner, system)
        if self._whole is None or self._whole[0] is not preconditioner or self._whole[1] is not system.shift:
            self.release()
            self._whole = preconditioner, system.shift, self._with(approximation.rest, preconditioner, system)
        return self._whole[2]

    def release(self) -> None:
        super().release()
        self._whole = None

    def _with(self, rest: Penalty, preconditioner: Preconditioner, system: System) -> Inverse:
        root, space, matrix = rest.root, rest.jacobian.space, system.approximation.matrix
        system = replace(system, shift=system.shift + FIRM * rest.diagonal)
        if rest.jacobian.inverse is None or preconditioner is PLAIN:
            inverse = super().inverse(preconditioner, system)
        else:
            inverse = rest.jacobian.inverse(rest.weights, system.shift + (np.abs(matrix.diagonal) if matrix else 0.0))
        if not rest.explicit.any():
            return inverse
        filled = space.total(root.nnz if issparse(root) else root.size)[0]
        if root.shape[0] * space.global_size <= LOW_RANK * max(space.global_size, filled):
            return _by_woodbury(space, inverse, root.toarray() if issparse(root) else root)
        return _by_diagonal(space, _diagonal(system), csr_array(root))


def _by_woodbury(space: Space, inverse: Inverse, root: Vector) -> Inverse:
    images = np.empty_like(root)
    for row, image in zip(root, images, strict=True):
        image[:] = inverse(row)
    single = len(root) == 1  # BLAS's threads would then only get in the way of ours.
    core = _core(space.dots((root[0], images[0]))[None] if single else space.gram(root, images))

    def apply(r: Vector) -> Vector:
        z = inverse(r)
        if single:
            return space.combine(1.0, z, -core(space.dots((root[0], z)))[0], images[0])
        return z - core(space.gram(root, z)) @ images

    return apply


def _by_diagonal(space: Space, diagonal: Vector, root: Matrix) -> Inverse:
    """Many sparse rows, as in a transport problem. P is a diagonal, so that BPB' is a sparse product."""
    images = csr_array(root @ diags_array(1 / diagonal))
    gram = images @ root.T
    dense = space.ranks.count > 1 or 10 * gram.nnz > root.shape[0] ** 2
    core = _core(space.ranks.sum(gram.toarray()) if dense else as_matrix(gram, "BPB'", None, copy=False))
    return lambda r: r / diagonal - core(space.ranks.sum(images @ r)) @ images


def _core(gram: Matrix) -> Inverse:
    return modified_cholesky((gram + gram.T) / 2, np.ones(gram.shape[0]))[0]


def _diagonal(system: System) -> Vector:
    matrix, lbfgs = system.approximation.matrix, system.approximation.lbfgs
    if matrix is None and lbfgs is None:
        return system.d_squared
    own = lbfgs.diagonal() if matrix is None and lbfgs is not None else np.abs(matrix.diagonal if matrix else 0.0)
    return positive_diagonal(own + system.shift)
