"""Preconditioners that factorise the shifted matrix, or its diagonal."""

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
from sparsetr.linalg.supernodal import Elimination
from sparsetr.preconditioners.base import Inverse, Preconditioner, System, positive_diagonal

# Multiples of the row sizes to add to the diagonal until the matrix is positive definite. The last is sure.
BOOSTS = (0.0, 1e-14, 1e-11, 1e-8, 1e-6, 1e-4, 1e-3, 1e-2, 0.03, 0.1, 0.3, 1.01)
# A pivot this small against its diagonal entry is round-off, whatever its sign.
LEAST_PIVOT = 1e-14
# Up to this bandwidth, LAPACK's banded Cholesky is several times faster than a general sparse factorisation.
WIDEST_BAND = 48
# Below this size SuperLU takes milliseconds, and it needs no compiling.
SMALLEST_SUPERNODAL = 5000

# The inverse and its pivots, or None if the factorisation broke down.
Factors: TypeAlias = tuple[Inverse, Vector] | None


class MatrixPreconditioner(Preconditioner):
    """A preconditioner that is built from the entries of H, or of a stand-in for it."""

    def prepare(self, system: System) -> Inverse:
        assert system.aids.matrix is not None
        return self.invert(system.aids.matrix, system.shift)

    def invert(self, hessian: AssembledHessian, shift: Vector) -> Inverse:
        raise NotImplementedError


class Jacobi(MatrixPreconditioner):
    name = "jacobi"

    def invert(self, hessian: AssembledHessian, shift: Vector) -> Inverse:
        inverse = 1.0 / positive_diagonal(np.abs(hessian.diagonal) + shift)
        return lambda r: inverse * r


@dataclass(slots=True)
class CholeskyShift:
    """Which of `BOOSTS` the latest factorisation took. The next one starts its search just below."""

    index: int = 0


class Direct(MatrixPreconditioner):
    """A factorisation at each iterate. An indefinite matrix has its diagonal raised until it is definite."""

    name = "direct"
    strong = True

    def __init__(self, boost: CholeskyShift) -> None:
        self._boost = boost
        self._planned: list[Elimination] = []

    def invert(self, hessian: AssembledHessian, shift: Vector) -> Inverse:
        hint = max(0, self._boost.index - 1)
        inverse, self._boost.index = definite_inverse(hessian.matrix, shift, hint, self._planned)
        return inverse


def definite_inverse(
    matrix: Matrix, shift: Vector, hint: int = 0, planned: list[Elimination] | None = None
) -> tuple[Inverse, int]:
    """The inverse of matrix + diag(shift), made definite, and which of `BOOSTS` that took.

    After no boost at all, the search goes on from `hint`. `planned` keeps the work that depends on the pattern alone.
    """
    factorise, diagonal = _factoriser(matrix, [] if planned is None else planned), matrix.diagonal()
    sizes = np.zeros_like(shift)
    for index in (0, *range(max(1, hint), len(BOOSTS))):
        if index and not sizes.any():
            sizes = positive_diagonal(np.ravel(abs(matrix).sum(axis=1)))
        boosted = shift + BOOSTS[index] * sizes
        if np.all(diagonal + boosted > 0) and (factors := factorise(boosted)) is not None:
            inverse, pivots = factors
            if np.all(pivots > LEAST_PIVOT * (diagonal + boosted)):
                return inverse, index
    return (lambda r: r / (sizes + shift)), len(BOOSTS) - 1


def _factoriser(matrix: Matrix, planned: list[Elimination]) -> Callable[[Vector], Factors]:
    if isinstance(matrix, np.ndarray):
        return partial(_dense, matrix)
    if planned and planned[0].fits(matrix):
        return partial(planned[0].factorise, matrix)
    entries = matrix.tocoo(copy=False)
    below = entries.row - entries.col
    if (width := below.max(initial=0)) > WIDEST_BAND:
        if matrix.shape[0] < SMALLEST_SUPERNODAL:
            return partial(_sparse, matrix)
        planned[:] = [Elimination(matrix)]
        return partial(planned[0].factorise, matrix)
    band, lower = np.zeros((width + 1, matrix.shape[0]), order="F"), below >= 0
    band[below[lower], entries.col[lower]] = entries.data[lower]
    return partial(_banded, band)


def _dense(matrix: Vector, shift: Vector) -> Factors:
    factor = cholesky(matrix, shift)
    return None if factor is None else (partial(cholesky_solve, factor), factor.diagonal() ** 2)


def _banded(band: Vector, shift: Vector) -> Factors:
    shifted = band.copy(order="F")
    shifted[0] += shift
    factor, info = lapack.dpbtrf(shifted, lower=True, overwrite_ab=True)
    return None if info else (lambda r: lapack.dpbtrs(factor, r, lower=True)[0], factor[0] ** 2)


def _sparse(matrix: Matrix, shift: Vector) -> Factors:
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
