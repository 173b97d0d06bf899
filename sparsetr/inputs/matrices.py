"""Checking the user's matrices: Hessians, patterns and the metric."""

from copy import copy as shallow_copy
from typing import Any

import numpy as np
from scipy.sparse import csr_array, issparse
from scipy.sparse.linalg import aslinearoperator

from sparsetr.arrays import EPS, Matrix, Vector, index_type
from sparsetr.checks import is_operator
from sparsetr.inputs.vectors import as_vector, real_array, require_finite
from sparsetr.kernels.mirrors import average_mirrors, first_asymmetry, unmatched_entries
from sparsetr.kernels.sparse import rows_of
from sparsetr.linalg.threads import ThreadPool

# Loose enough for a Hessian from differences or in single precision, far too tight for a missing triangle.
ASYMMETRY = 1e-4
# What assembly in floating point leaves. It does no more harm than the round-off of a product.
ASSEMBLY_ASYMMETRY = 4 * EPS
# The work of a multigrid set-up grows with the square of the number of near-null vectors.
MOST_COLUMNS = 30


def as_matrix(value: Any, name: str, size: int | None, copy: bool = True) -> Matrix:
    """Return a square float64 array, or canonical CSR. Without `copy` it may share arrays, which are never written."""
    if issparse(value):
        if value.dtype.kind == "c":
            raise TypeError(f"{name}: expected real numbers, but its entries are of type {value.dtype}")
        shape = value.shape
    else:
        value = real_array(value, name)
        value = value.reshape(1, 1) if value.size == 1 else value
        shape = value.shape
    require_square(shape, name, size)
    if not issparse(value):
        return value
    matrix = csr_array(value.tocsr(copy=copy), dtype=np.float64)
    if not matrix.has_canonical_format:
        matrix = matrix if copy else matrix.copy()
        matrix.sum_duplicates()
    index = index_type(max(matrix.nnz, shape[0]))
    matrix.indptr, matrix.indices = (np.ascontiguousarray(a, dtype=index) for a in (matrix.indptr, matrix.indices))
    matrix.data = np.ascontiguousarray(matrix.data)
    return matrix


def as_rows(value: Any, name: str, rows: int | None, columns: int) -> Any:
    """Return a new float64 array or CSR matrix, or the operator as it is.

    A vector stands for a single row or column.
    """
    if is_operator(value):
        matrix = aslinearoperator(value)
    elif issparse(value):
        matrix = csr_array(value.reshape(1, -1) if value.ndim == 1 else value, copy=True)
        matrix.data = real_array(matrix.data, name)
        matrix.sum_duplicates()  # This also sorts the indices, which SciPy would otherwise do later, in place.
    else:
        matrix = real_array(value, name)
        if matrix.ndim < 2 and (columns == 1 or rows in (None, 1)) and matrix.size == columns * (rows or 1):
            matrix = matrix.reshape(rows or 1, columns)
    if matrix.shape != (matrix.shape[0] if rows is None and len(matrix.shape) else rows, columns):
        wanted = f"{columns} columns, one for each variable" if rows is None else f"shape {(rows, columns)}"
        raise ValueError(f"{name}: expected {wanted}, got shape {matrix.shape}")
    return matrix


def as_columns(value: Any, name: str, size: int) -> Vector | None:
    """Return a few finite vectors of this size as the columns of a new array, or None for None.

    They may be given as columns, as a list of vectors, or as one vector.
    """
    if value is None:
        return None
    given = real_array(value, name)
    as_list = isinstance(value, list | tuple) and given.ndim == 2 and given.shape[1] == size
    columns = given.T if as_list else given[:, None] if given.ndim == 1 else given
    if columns.ndim != 2 or columns.shape[0] != size or not 0 < columns.shape[1] <= MOST_COLUMNS:
        wanted = f"shape ({size}, k), with a row for each variable and 1 to {MOST_COLUMNS} columns"
        raise ValueError(f"{name}: expected {wanted}, got shape {given.shape}")
    require_finite_entries(columns, name)
    return np.ascontiguousarray(columns)


def require_square(shape: tuple[int, ...], name: str, size: int | None) -> None:
    if len(shape) != 2 or shape[0] != shape[1] or size not in (None, shape[0]):
        wanted = "a square matrix" if size is None else f"shape ({size}, {size})"
        raise ValueError(f"{name}: expected {wanted}, got shape {tuple(shape)}")


def entries(matrix: Matrix) -> Vector:
    return matrix.data if issparse(matrix) else matrix


def require_finite_entries(matrix: Matrix, name: str) -> None:
    if (finite := np.isfinite(entries(matrix))).all():
        return
    k = np.argmin(finite)
    if issparse(matrix):
        i, j = np.searchsorted(matrix.indptr, k, side="right") - 1, matrix.indices[k]
    else:
        i, j = np.unravel_index(k, matrix.shape)
    raise ValueError(f"{name}[{i}, {j}] = {matrix[i, j]} is not finite")


def is_plainly_symmetric(matrix: Matrix, pool: ThreadPool) -> bool:
    """Return whether a matrix is sparse, finite and symmetric to round-off. This test is quick, but gives no cause."""
    return issparse(matrix) and not sum(
        pool.run(unmatched_entries, matrix.shape[0], *rows_of(matrix), ASSEMBLY_ASYMMETRY)
    )


def _asymmetry(matrix: Matrix, tolerance: float) -> tuple[Any, Any] | None:
    """Return the first (i, j) at which a_ij and a_ji differ by more than `tolerance` times their scale, or None."""
    values = entries(matrix)
    largest = max(values.max(initial=0.0), -values.min(initial=0.0))
    scale = np.sqrt(np.abs(matrix.diagonal()) + 1e-8 * largest)
    if issparse(matrix):
        rows = rows_of(matrix)
        i, j = first_asymmetry(*rows, scale, tolerance, rows.pointers.copy())
    else:
        wrong = np.abs(matrix - matrix.T) > tolerance * (np.abs(matrix) + np.outer(scale, scale))
        i, j = np.unravel_index(np.argmax(wrong), wrong.shape) if wrong.any() else (-1, -1)
    return None if i < 0 else (i, j)


def require_symmetric(matrix: Matrix, name: str) -> None:
    if (place := _asymmetry(matrix, ASYMMETRY)) is None:
        return
    i, j = place
    message = f"{name} is not symmetric: [{i}, {j}] = {matrix[i, j]} but [{j}, {i}] = {matrix[j, i]}"
    rows, columns = matrix.nonzero()
    if (rows <= columns).all() or (rows >= columns).all():
        message += ". Only one triangle is filled; give the whole matrix"
    raise ValueError(message)


def symmetric_part(own: Matrix) -> Matrix:
    """Return (A + A')/2, for a matrix from `as_matrix` that may be overwritten.

    If A is symmetric, the result is that same object.
    """
    if not issparse(own):
        return own if not np.count_nonzero(own != own.T) else own / 2 + own.T / 2
    rows = rows_of(own)
    changed, lonely = average_mirrors(*rows, rows.pointers.copy())
    if lonely:
        return as_matrix(own / 2 + own.T / 2, "H", None, copy=False)
    return shallow_copy(own) if changed else own


def symmetric_matrix(
    value: Any, name: str, size: int | None, copy: bool = True, pool: ThreadPool | None = None
) -> Matrix:
    """Return the symmetric part of a matrix that is nearly symmetric. Only with that is Hx the gradient of x'Hx/2."""
    matrix = as_matrix(value, name, size, copy)
    if is_plainly_symmetric(matrix, pool or ThreadPool()):
        return matrix
    require_finite_entries(matrix, name)
    if _asymmetry(matrix, ASSEMBLY_ASYMMETRY) is None:
        return matrix
    require_symmetric(matrix, name)
    return symmetric_part(matrix if copy else matrix.copy())


def metric_weights(metric: Any, size: int) -> Vector:
    """Return the diagonal weights of the inner product that the argument `metric` describes.

    A mass matrix is replaced by its diagonal, scaled to the same total mass. That norm is equivalent to the
    matrix's with constants that do not depend on the mesh, and unlike row sums it is positive for any element.
    """
    if metric is None:
        return np.ones(size)
    if issparse(metric) or (np.ndim(metric) == 2 and min(np.shape(metric)) > 1):
        matrix = csr_array(symmetric_matrix(metric, "metric", size, copy=False))
        weights = _positive(matrix.diagonal(), "metric[{0}, {0}]")
        rows = np.repeat(np.arange(size), np.diff(matrix.indptr))
        excess = (matrix.data**2 >= weights[rows] * weights[matrix.indices]) & (rows != matrix.indices)
        if excess.any():
            i, j = rows[np.argmax(excess)], matrix.indices[np.argmax(excess)]
            raise ValueError(f"metric is not positive definite: [{i}, {j}] = {matrix[i, j]} outweighs the diagonal")
        if size and matrix.sum() <= 0:
            raise ValueError("metric is not positive definite: its entries do not have a positive sum")
        return weights * max(1.0, matrix.sum() / weights.sum()) if size else weights
    weights = as_vector(metric, "metric", None if np.ndim(metric) == 0 else size)
    return _positive(require_finite(np.resize(weights, size), "metric"), "metric[{0}]")


def _positive(weights: Vector, entry: str) -> Vector:
    if (bad := weights <= 0).any():
        i = np.argmax(bad)
        raise ValueError(f"{entry.format(i)} = {weights[i]} is not positive")
    return weights


def on_pattern_of(known: Matrix | None, value: Any, pool: ThreadPool) -> Matrix | None:
    """Return `value` on the index arrays of the checked matrix `known`, or None if it is not stored in the same way.

    If the entries are equal too, the result is `known` itself.
    """
    if not (issparse(known) and issparse(value) and value.format == "csr" and value.dtype == np.float64):
        return None
    assert known is not None
    patterns = (value.indptr, known.indptr), (value.indices, known.indices)
    if value.shape != known.shape or value.data.size != known.nnz or not all(_equal(*two, pool) for two in patterns):
        return None
    if _equal(value.data, known.data, pool):
        return known
    own = np.empty(known.nnz)
    changed = shallow_copy(known)
    changed.data = own
    pool.run(lambda start, stop: np.copyto(own[start:stop], value.data[start:stop]), own.size)
    return changed


def equal_matrices(a: Matrix, b: Matrix) -> bool:
    if a is b:
        return True
    if issparse(a) != issparse(b) or not _equal(entries(a), entries(b)):
        return False
    return not issparse(a) or (_equal(a.indptr, b.indptr) and _equal(a.indices, b.indices))


def _equal(a: Vector, b: Vector, pool: ThreadPool | None = None) -> bool:
    """Return whether two arrays are equal. A sample is compared first, since that finds most differences."""
    if a is b:
        return True
    if a.shape != b.shape or ((stride := a.size // 1000) and np.count_nonzero(a[::stride] != b[::stride])):
        return False
    if pool is None:
        return not np.count_nonzero(a != b)
    return all(pool.run(lambda start, stop: np.array_equal(a[start:stop], b[start:stop]), a.size))
