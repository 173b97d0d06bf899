"""The Jacobian S = -inv(c_y) c_u of the state, as the rows of a constraint, and a preconditioner for those rows.

With diagonals D for the controls and W for the states, Woodbury's formula gives

    inv(D + S'WS) = inv(D) - inv(D) c_u' inv(K) c_u inv(D),     K = c_y inv(W) c_y' + c_u inv(D) c_u'

and K is sparse and positive definite.
"""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from sparsetr.arrays import Vector
from sparsetr.constraints.jacobian import Invertible
from sparsetr.inputs.matrices import as_matrix
from sparsetr.linalg.supernodal import SymbolicCholesky
from sparsetr.pde.blocks import Matrix, transposed_product
from sparsetr.pde.equation import Jacobian
from sparsetr.preconditioners.base import Inverse
from sparsetr.preconditioners.factors import modified_cholesky

# A weight that vanishes is replaced by one that changes the system by this fraction.
STAND_IN = 1e-3


class StateJacobian(LinearOperator):
    def __init__(self, c_y: Jacobian, c_u: Matrix) -> None:
        super().__init__(np.float64, c_u.shape)
        self._c_y, self._c_u = c_y, c_u

    def _matvec(self, v: Vector) -> Vector:
        return -self._c_y.solve(self._c_u @ v.ravel())

    def _rmatvec(self, w: Vector) -> Vector:
        return -transposed_product("c_u", self._c_u, self._c_y.solve(w.ravel(), transposed=True))


class SparseStateJacobian(StateJacobian, Invertible):
    """`own` has the diagonals of the objective's second derivatives, by the state and by the control."""

    def __init__(self, c_y: Jacobian, c_u: Matrix, own: tuple[Vector, Vector], planned: list[SymbolicCholesky]) -> None:
        super().__init__(c_y, c_u)
        self._own, self._planned = own, planned

    def penalised_inverse(self, weights: Vector, shift: Vector) -> Inverse:
        W, D = weights + self._own[0], shift + self._own[1]
        if not D.all():
            rough = np.random.default_rng(0).standard_normal(D.size)
            D[D == 0] = STAND_IN * (W @ self._matvec(rough) ** 2) / D.size or 1.0
        if not W.all():
            smooth = self._matvec(np.random.default_rng(0).random(D.size) / np.sqrt(D))
            W[W == 0] = STAND_IN * (smooth @ smooth) / np.sum(self._rmatvec(smooth) ** 2 / D)
        c_y, c_u = sp.csr_array(self._c_y.matrix), sp.csr_array(self._c_u)
        K = c_y @ sp.diags_array(1 / W) @ c_y.T + c_u @ sp.diags_array(1 / D) @ c_u.T
        K = as_matrix((K + K.T) / 2, "K", None, copy=False)
        inverse = modified_cholesky(K, np.zeros(W.size), planned=self._planned)[0]
        return lambda r: (r - c_u.T @ inverse(c_u @ (r / D))) / D
