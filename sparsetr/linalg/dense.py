"""Factorisations of small symmetric matrices that never raise, whatever has overflowed on the way to them."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np
from scipy.linalg import lapack

from sparsetr.arrays import Vector


def cholesky(matrix: Vector, shift: float | Vector = 0.0) -> Vector | None:
    """The lower factor of matrix + diag(shift), or None if that is not positive definite."""
    shifted = np.array(matrix, order="F")
    diagonal = shifted.ravel("F")[:: len(shifted) + 1]  # A view, which will hold the pivots.
    diagonal += shift
    factor, info = lapack.dpotrf(shifted, lower=True, overwrite_a=True, clean=False)
    return factor if info == 0 and sum(diagonal.tolist()) < np.inf else None


def cholesky_solve(factor: Vector, b: Vector) -> Vector:
    return lapack.dpotrs(factor, b, lower=True)[0]


def eigen(matrix: Vector) -> tuple[Vector, Vector]:
    """The eigenvalues in rising order, and their vectors. A matrix that has none counts as zero."""
    if matrix.size and np.isfinite(matrix).all():
        values, vectors, info = lapack.dsyevd(matrix, lower=True)
        if info == 0 and np.isfinite(values).all():
            return values, vectors
    return np.zeros(len(matrix)), np.eye(len(matrix))


def singular(matrix: Vector) -> tuple[Vector, Vector]:
    """The singular values in falling order, one a column, and their right vectors. A failure gives zeros."""
    rows, columns = matrix.shape
    if np.isfinite(matrix).all():
        padded = matrix if rows >= columns else np.concatenate([matrix, np.zeros((columns - rows, columns))])
        _, values, vectors, info = lapack.dgesdd(padded, full_matrices=False)
        if info == 0:
            return values, vectors.T
    return np.zeros(columns), np.eye(columns)


def triangle(matrix: Vector) -> Vector:
    """R of the factorisation QR."""
    factors = lapack.dgeqrf(matrix)[0][: matrix.shape[1]]
    return factors * _upper(*factors.shape)


@lru_cache(maxsize=4)
def _upper(rows: int, columns: int) -> Vector:
    return np.triu(np.ones((rows, columns)))


def lu_solver(matrix: Vector, scale: Vector) -> Callable[[Vector], Vector]:
    """The inverse of a matrix that may be indefinite, and that `scale` balances. It is not finite if there is none."""
    if not matrix.size:
        return lambda b: b
    factors, pivots, _ = lapack.dgetrf((scale[:, None] * matrix * scale).T, overwrite_a=True)
    return lambda b: scale * lapack.dgetrs(factors, pivots, scale * b)[0]
