"""The vectors and matrices that describe a state equation, copied and checked under their own names."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from sparsetr.arrays import Vector
from sparsetr.errors import EvaluationError

Matrix = Any  # A CSR array or a LinearOperator.

# Far above the round-off of an assembly, and far below a missing triangle.
MASS_ASYMMETRY = 1e-10


class Block:
    """A matrix of partial derivatives, given as a constant or as a function that returns one.

    `axes` says what the rows and the columns run over: "yu" is states by controls.
    """

    def __init__(self, name: str, given: Any, axes: str) -> None:
        self.name = name
        self.axes = axes
        is_function = callable(given) and not isinstance(given, LinearOperator)
        self._function = given if is_function else None
        self.constant = None if is_function else finite_matrix(name, given)

    def at(self, y: Vector, u: Vector, *adjoint: Vector) -> Matrix:
        """Return the block at a point, as a matrix that later calls of the user's function cannot change."""
        if self._function is None:
            return self.constant
        matrix = as_matrix(self.name, self._function(*(vector.copy() for vector in (y, u, *adjoint))))
        self.check_shape(matrix, y.size, u.size)
        if not is_finite(matrix):
            raise EvaluationError(f"{self.name} has an entry that is not finite")
        return matrix

    def check_shape(self, matrix: Matrix, states: int, controls: int) -> None:
        expected = tuple(states if axis == "y" else controls for axis in self.axes)
        if matrix.shape != expected:
            raise ValueError(
                f"{self.name} has shape {matrix.shape}, but must have shape {expected}: "
                f"y has {states} entries and u has {controls}"
            )


def as_matrix(name: str, given: Any) -> Matrix:
    """Return a private CSR copy of a sparse or dense matrix. A `LinearOperator` is kept as it is."""
    if isinstance(given, LinearOperator):
        return given
    matrix = given if sp.issparse(given) else np.asarray(given)
    if matrix.ndim != 2 or matrix.dtype.kind not in "biuf":
        raise TypeError(
            f"{name} must be a real sparse matrix, 2-D array or LinearOperator, not {type(given).__name__} "
            f"of shape {matrix.shape} and type {matrix.dtype}; scipy.sparse.diags_array makes a diagonal matrix"
        )
    matrix = sp.csr_array(matrix, dtype=np.float64, copy=True)
    matrix.sum_duplicates()
    return matrix


def finite_matrix(name: str, given: Any) -> Matrix:
    matrix = as_matrix(name, given)
    if not is_finite(matrix):
        raise ValueError(f"{name} has an entry that is not finite")
    return matrix


def is_finite(matrix: Matrix) -> bool:
    return isinstance(matrix, LinearOperator) or bool(np.isfinite(matrix.data).all())


def same_matrix(first: Matrix, second: Matrix) -> bool:
    """Return whether two results of `as_matrix` are known to be equal. Operators never are: they may have state."""
    if isinstance(first, LinearOperator) or isinstance(second, LinearOperator):
        return False
    return same_pattern(first, second) and np.array_equal(first.data, second.data)


def same_pattern(first: Matrix, second: Matrix) -> bool:
    return np.array_equal(first.indptr, second.indptr) and np.array_equal(first.indices, second.indices)


def transposed_product(name: str, matrix: Matrix, vector: Vector) -> Vector:
    if not isinstance(matrix, LinearOperator):
        return matrix.T @ vector
    try:
        return matrix.rmatvec(vector)
    except NotImplementedError as error:
        raise TypeError(f"{name} is a LinearOperator without rmatvec, which the adjoint needs") from error


def as_vector(name: str, given: Any, size: int | None = None) -> Vector:
    """Return a private one-dimensional copy of a vector, a row or a column."""
    vector = np.asarray(given)
    if vector.dtype.kind not in "biuf":
        raise TypeError(f"{name} must be a vector of real numbers, not {type(given).__name__} of {vector.dtype}")
    if vector.squeeze().ndim > 1 or vector.size == 0 or size not in (None, vector.size):
        wanted = "at least one entry" if size is None else f"{size} entries"
        raise ValueError(f"{name} has shape {vector.shape}, but must be a vector of {wanted}")
    return np.array(vector, dtype=np.float64).ravel()


def finite_vector(name: str, given: Any, size: int | None = None) -> Vector:
    vector = as_vector(name, given, size)
    if not np.isfinite(vector).all():
        entry = int(np.argmin(np.isfinite(vector)))
        raise ValueError(f"{name}[{entry}] = {vector[entry]} is not finite")
    return vector


def mass_matrix(name: str, given: Any, size: int) -> Matrix:
    """Return the matrix of an inner product, from weights or a matrix."""
    if given is None:
        return sp.eye_array(size, format="csr")
    if isinstance(given, LinearOperator):
        raise TypeError(f"{name} must be weights or a matrix, not a LinearOperator")
    matrix = finite_matrix(name, given if np.ndim(given) == 2 else sp.diags_array(finite_vector(name, given, size)))
    if matrix.shape != (size, size):
        raise ValueError(f"{name} has shape {matrix.shape}, but must have shape {(size, size)}")
    diagonal = matrix.diagonal()
    entry = int(np.argmin(diagonal))
    if diagonal[entry] < 0 or (diagonal[entry] == 0 and name == "control_mass"):
        raise ValueError(f"{name} is not positive: entry {entry} of its diagonal is {diagonal[entry]}")
    if abs(matrix - matrix.T).max() > MASS_ASYMMETRY * diagonal.max():
        raise ValueError(f"{name} is not symmetric: give both triangles")
    return matrix
