"""Factorisations of small symmetric matrices that never raise, whatever has overflowed on the way to them."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import lapack

from sparsetr.arrays import Vector


def cholesky(matrix: Vector, shift: float | Vector = 0.0) -> Vector | None:
    """The lower factor of matrix + diag(shift), or None if that is not positive definite."""
    shifted = np.array(matrix, order="F")
    shifted[np.diag_indices_from(shifted)] += shift
    factor, info = lapack.dpotrf(shifted, lower=True, overwrite_a=True, clean=False)
    return factor if info == 0 and np.isfinite(factor.diagonal()).all() else None


def cholesky_solve(factor: Vector, b: Vector) -> Vector:
    return lapack.dpotrs(factor, b, lower=True)[0]


def eigen(matrix: Vector) -> tuple[Vector, Vector]:
    """The eigenvalues in rising order, and their vectors. A matrix that has none counts as zero."""
    if matrix.size and np.isfinite(matrix).all():
        values, vectors, info = lapack.dsyevd(matrix, lower=True)
        if info == 0 and np.isfinite(values).all():
            return values, vectors
    return np.zeros(len(matrix)), np.eye(len(matrix))


def lu_solver(matrix: Vector, scale: Vector) -> Callable[[Vector], Vector]:
    """The inverse of a matrix that may be indefinite, and that `scale` balances. It is not finite if there is none."""
    if not matrix.size:
        return lambda b: b
    factors, pivots, _ = lapack.dgetrf((scale[:, None] * matrix * scale).T, overwrite_a=True)
    return lambda b: scale * lapack.dgetrs(factors, pivots, scale * b)[0]
