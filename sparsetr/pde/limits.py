"""The Jacobian S = -inv(c_y) c_u of the state, as the rows of a constraint, and a preconditioner for those rows.

With diagonals D for the controls and W for the states, Woodbury's formula gives

    inv(D + S'WS) = inv(D) - inv(D) c_u' inv(K) c_u inv(D),     K = c_y inv(W) c_y' + c_u inv(D) c_u'

and K is sparse and positive definite.
"""

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike
from scipy.sparse.linalg import LinearOperator

from sparsetr.arrays import Vector
from sparsetr.constraints.jacobian import Invertible
from sparsetr.inputs.masks import unmasked
from sparsetr.inputs.matrices import as_matrix
from sparsetr.linalg.supernodal import SymbolicCholesky
from sparsetr.pde.blocks import Matrix
from sparsetr.preconditioners.base import Inverse
from sparsetr.preconditioners.factors import modified_cholesky

# A weight that vanishes is replaced by one that changes the system by this fraction.
STAND_IN = 1e-3


class SparseStateJacobian(LinearOperator, Invertible):
    """`rows` multiplies by S. `own` has the diagonals of the objective's second derivatives, by y and by u."""

    def __init__(
        self,
        rows: LinearOperator,
        c_y: Matrix,
        c_u: Matrix,
        own: tuple[Vector, Vector],
        planned: list[SymbolicCholesky],
    ) -> None:
        super().__init__(np.float64, rows.shape)
        self._rows, self._c_y, self._c_u, self._own, self._planned = rows, c_y, c_u, own, planned

    def _matvec(self, v: Vector) -> Vector:
        return self._rows.matvec(v)

    def _rmatvec(self, w: Vector) -> Vector:
        return self._rows.rmatvec(w)

    def penalised_inverse(self, weights: Vector, shift: Vector) -> Inverse:
        W, D = weights + self._own[0], shift + self._own[1]
        if not D.all():
            rough = np.random.default_rng(0).standard_normal(D.size)
            D[D == 0] = STAND_IN * (W @ self._matvec(rough) ** 2) / D.size or 1.0
        if not W.all():
            smooth = self._matvec(np.random.default_rng(0).random(D.size) / np.sqrt(D))
            W[W == 0] = STAND_IN * (smooth @ smooth) / np.sum(self._rmatvec(smooth) ** 2 / D)
        c_y, c_u = sp.csr_array(self._c_y), sp.csr_array(self._c_u)
        K = c_y @ sp.diags_array(1 / W) @ c_y.T + c_u @ sp.diags_array(1 / D) @ c_u.T
        K = as_matrix((K + K.T) / 2, "K", None, copy=False)
        inverse = modified_cholesky(K, np.zeros(W.size), planned=self._planned)[0]
        return lambda r: (r - c_u.T @ inverse(c_u @ (r / D))) / D


def diagonal_of(block: Matrix, size: int) -> Vector:
    """Return the sizes of the diagonal entries of a block, or zeros if it is missing or has no entries."""
    return np.zeros(size) if block is None or isinstance(block, LinearOperator) else np.abs(block.diagonal())


def broadcast(name: str, given: ArrayLike, shape: tuple[int, ...]) -> Vector:
    """Return a value for each entry of an array of this shape, in C order."""
    unmasked(given, name)
    try:
        return np.broadcast_to(np.asarray(given, dtype=float), shape).ravel()
    except ValueError:
        raise ValueError(f"{name} has shape {np.shape(given)}, which does not broadcast to {shape}") from None
