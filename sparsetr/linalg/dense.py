"""Factorisations of small dense matrices. They never raise an exception, even for entries that are not finite."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np
from scipy.linalg import lapack

from sparsetr.arrays import Vector


def cholesky(matrix: Vector, shift: float | Vector = 0.0) -> Vector | None:
    """Return the lower Cholesky factor of matrix + diag(shift), or None if that is not positive definite.

    The entries above the diagonal are left over from the matrix, and are not zero.
    """
    shifted = np.array(matrix, order="F")
    diagonal = shifted.ravel("F")[:: len(shifted) + 1]  # A view, which will hold the pivots.
    diagonal += shift
    factor, info = lapack.dpotrf(shifted, lower=True, overwrite_a=True, clean=False)
    return factor if info == 0 and sum(diagonal.tolist()) < np.inf else None


def cholesky_solve(factor: Vector, b: Vector) -> Vector:
    """Solve LL'x = b, where L is a factor from `cholesky`."""
    return lapack.dpotrs(factor, b, lower=True)[0]


def eigen(matrix: Vector) -> tuple[Vector, Vector]:
    """Return the ascending eigenvalues and the eigenvectors of a symmetric matrix, or on failure those of zero."""
    if matrix.size and np.isfinite(matrix).all():
        values, vectors, info = lapack.dsyevd(matrix, lower=True)
        if info == 0 and np.isfinite(values).all():
            return values, vectors
    return np.zeros(len(matrix)), np.eye(len(matrix))


def singular(matrix: Vector) -> tuple[Vector, Vector]:
    """Return the descending singular values and the right singular vectors, or on failure those of zero.

    There is one value for each column, so a matrix with fewer rows than columns gets zeros at the end.
    """
    rows, columns = matrix.shape
    if np.isfinite(matrix).all():
        padded = matrix if rows >= columns else np.concatenate([matrix, np.zeros((columns - rows, columns))])
        _, values, vectors, info = lapack.dgesdd(padded, full_matrices=False)
        if info == 0:
            return values, vectors.T
    return np.zeros(columns), np.eye(columns)


def qr_factor(matrix: Vector) -> Vector:
    """Return the factor R of a QR factorisation."""
    factors = lapack.dgeqrf(matrix)[0][: matrix.shape[1]]
    return factors * _upper_mask(factors.shape[0], factors.shape[1])


@lru_cache(maxsize=4)
def _upper_mask(rows: int, columns: int) -> Vector:
    return np.triu(np.ones((rows, columns)))


def lu_solver(matrix: Vector, scale: Vector) -> Callable[[Vector], Vector]:
    """Return a function that solves with a symmetric, possibly indefinite matrix A.

    It factorises SAS by LU, where S = diag(scale) should equilibrate A. If A is singular, solutions are not finite.
    """
    if not matrix.size:
        return lambda b: b
    factors, pivots, _ = lapack.dgetrf((scale[:, None] * matrix * scale).T, overwrite_a=True)
    return lambda b: scale * lapack.dgetrs(factors, pivots, scale * b)[0]
