"""Preconditioners that factorise H + diag(shift), or only invert its diagonal."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TypeAlias

import numpy as np
from scipy.linalg import lapack
from scipy.sparse import csc_array, diags_array
from scipy.sparse.linalg import splu

from sparsetr.arrays import Matrix, Vector, with_short_indices
from sparsetr.hessians.matrices import AssembledHessian
from sparsetr.linalg.dense import cholesky, cholesky_solve
from sparsetr.linalg.supernodal import SymbolicCholesky
from sparsetr.preconditioners.base import Inverse, Preconditioner, System, positive_diagonal

# The modified Cholesky factorisation adds t |row i|_1 to entry (i, i), for the first of these t that makes the matrix
# positive definite. The last makes any matrix diagonally dominant.
MODIFICATIONS = (0.0, 1e-14, 1e-11, 1e-8, 1e-6, 1e-4, 1e-3, 1e-2, 0.03, 0.1, 0.3, 1.01)
# A pivot below this fraction of its diagonal entry is round-off, whatever its sign.
LEAST_PIVOT = 1e-14
# Up to this bandwidth, LAPACK's banded Cholesky is several times faster than a general sparse factorisation.
WIDEST_BAND = 48
# Below this size SuperLU takes milliseconds, and it needs no compiling.
SMALLEST_SUPERNODAL = 5000

# A function that solves with the factors, and the pivots (the D of LDL'); or None if the factorisation broke down.
Factors: TypeAlias = tuple[Inverse, Vector] | None


class MatrixPreconditioner(Preconditioner):
    """A preconditioner that is built from the entries of H, or of a matrix that approximates H."""

    def prepare(self, system: System) -> Inverse:
        assert system.approximation.matrix is not None
        return self.invert(system.approximation.matrix, system.shift)

    def invert(self, hessian: AssembledHessian, shift: Vector) -> Inverse:
        """Return a function that applies a positive definite approximation to the inverse of H + diag(shift)."""
        raise NotImplementedError


class Jacobi(MatrixPreconditioner):
    """The diagonal preconditioner, with entries |h_ii| + shift_i."""

    name = "jacobi"

    def invert(self, hessian: AssembledHessian, shift: Vector) -> Inverse:
        inverse = 1.0 / positive_diagonal(np.abs(hessian.diagonal) + shift)
        return lambda r: inverse * r


@dataclass(slots=True)
class CholeskyShift:
    """The index in `MODIFICATIONS` that the latest factorisation needed. The next search starts one below it."""

    index: int = 0


class Direct(MatrixPreconditioner):
    """A modified Cholesky factorisation at each iterate, by `modified_cholesky`."""

    name = "direct"
    strong = True

    def __init__(self, state: CholeskyShift, planned: list[SymbolicCholesky]) -> None:
        self._state, self._planned = state, planned

    def invert(self, hessian: AssembledHessian, shift: Vector) -> Inverse:
        hint = max(0, self._state.index - 1)
        inverse, self._state.index = modified_cholesky(hessian.matrix, shift, hint, self._planned)
        return inverse


def modified_cholesky(
    matrix: Matrix, shift: Vector, hint: int = 0, planned: list[SymbolicCholesky] | None = None
) -> tuple[Inverse, int]:
    """Factorise matrix + diag(shift) + t diag(row norms), for the first t in `MODIFICATIONS` that makes it definite.

    Returns a function that solves with the factors, and the index of t. This is Cholesky with an added multiple of the
    identity (Nocedal and Wright, 2006, section 3.4), with the 1-norms of the rows in place of the identity. It tries t
    = 0 first and then goes on from index `hint`. If every t fails, the function divides by a diagonal.

    `planned` is a cache for the symbolic analysis of a large sparse matrix: a list of at most one item, which the
    caller keeps between calls.
    """
    factorise = _factoriser(matrix, [] if planned is None else planned)
    diagonal = matrix.diagonal()
    row_norms = np.zeros_like(shift)
    for index in (0, *range(max(1, hint), len(MODIFICATIONS))):
        if index and not row_norms.any():
            row_norms = positive_diagonal(np.ravel(abs(matrix).sum(axis=1)))
        total_shift = shift + MODIFICATIONS[index] * row_norms
        factors = factorise(total_shift) if np.all(diagonal + total_shift > 0) else None
        if factors is not None:
            inverse, pivots = factors
            if np.all(pivots > LEAST_PIVOT * (diagonal + total_shift)):
                return inverse, index
    return (lambda r: r / (row_norms + shift)), len(MODIFICATIONS) - 1


def _factoriser(matrix: Matrix, planned: list[SymbolicCholesky]) -> Callable[[Vector], Factors]:
    """Choose dense, banded, SuperLU or supernodal factors, and return the function that computes them for a shift."""
    if isinstance(matrix, np.ndarray):
        return partial(_dense_factors, matrix)
    if planned and planned[0].fits(matrix):
        return partial(planned[0].factorise, matrix)
    entries = matrix.tocoo(copy=False)
    below = entries.row - entries.col
    width = below.max(initial=0)
    if width > WIDEST_BAND:
        if matrix.shape[0] < SMALLEST_SUPERNODAL:
            return partial(_superlu_factors, matrix)
        planned[:] = [SymbolicCholesky(matrix)]
        return partial(planned[0].factorise, matrix)
    band, lower = np.zeros((width + 1, matrix.shape[0]), order="F"), below >= 0
    band[below[lower], entries.col[lower]] = entries.data[lower]
    return partial(_banded_factors, band)


def _dense_factors(matrix: Vector, shift: Vector) -> Factors:
    """Factorise a dense matrix + diag(shift)."""
    factor = cholesky(matrix, shift)
    return None if factor is None else (partial(cholesky_solve, factor), factor.diagonal() ** 2)


def _banded_factors(band: Vector, shift: Vector) -> Factors:
    """Factorise a matrix in LAPACK's lower band storage, plus diag(shift)."""
    shifted = band.copy(order="F")
    shifted[0] += shift
    factor, info = lapack.dpbtrf(shifted, lower=True, overwrite_ab=True)
    return None if info else (lambda r: lapack.dpbtrs(factor, r, lower=True)[0], factor[0] ** 2)


def _superlu_factors(matrix: Matrix, shift: Vector) -> Factors:
    """Factorise a sparse matrix + diag(shift) by SuperLU, with diagonal pivots so that LU amounts to LDL'."""
    shifted = with_short_indices(csc_array((matrix + diags_array(shift)).T))
    try:
        # With every pivot on the diagonal, the pivots have the signs of the eigenvalues.
        lu = splu(
            shifted,
            permc_spec="MMD_AT_PLUS_A",
            diag_pivot_thresh=0.0,
            relax=1,
            panel_size=4,
            options={"SymmetricMode": True},
        )
    except RuntimeError:
        return None
    return (lu.solve, lu.U.diagonal()[lu.perm_c]) if np.array_equal(lu.perm_r, lu.perm_c) else None
