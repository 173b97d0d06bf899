"""The vectors and matrices that describe a state equation, copied and checked under their own names."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from sparsetr.arrays import Vector
from sparsetr.errors import EvaluationError
from sparsetr.inputs.masks import unmasked

Matrix = Any  # A CSR array or a LinearOperator.

# Far above the round-off of an assembly, and far below a missing triangle.
MASS_ASYMMETRY = 1e-10


@dataclass
class Sizes:
    """The entries of a state y and of a control u. With several load cases, y holds one case after another."""

    states: int
    controls: int = 0
    cases: int = 1

    def shaped(self, y: Vector) -> Vector:
        """Return a copy of a state as the user sees it, which has a column for each of several cases."""
        return y.copy() if self.cases == 1 else y.reshape(self.cases, -1).T.copy()

    def state(self, name: str, given: Any) -> Vector:
        """Return a private vector from something that the user gives in the shape of a state."""
        if self.cases > 1 and np.shape(given) != (self.states, self.cases):
            raise ValueError(f"{name} has shape {np.shape(given)}, but must have shape {self.states, self.cases}")
        return as_vector(name, given if self.cases == 1 else np.ravel(given, "F"), self.states * self.cases)


class Block:
    """A matrix of partial derivatives, given as a constant or as a function that returns one.

    `axes` says what the rows and the columns run over: "yu" is states by controls, and "o" is the state before a time
    step. The blocks of several load cases are stacked, unless they are `shared`.
    """

    def __init__(self, name: str, given: Any, axes: str, sizes: Sizes, shared: bool = False) -> None:
        self.name, self.axes, self._sizes = name, axes, sizes
        self._cases = 1 if shared or axes == "uu" else sizes.cases
        is_function = callable(given) and not isinstance(given, LinearOperator)
        self._function = given if is_function else None
        self.constant = None if is_function else self._read(given)
        if not (is_function or is_finite(self.constant)):
            raise ValueError(f"{name} has an entry that is not finite")

    def at(self, *arguments: Any) -> Matrix:
        """Return the block at a point, as a matrix that later calls of the user's function cannot change."""
        if self._function is None:
            return self.constant
        matrix = self._read(self._function(*copies(arguments)))
        self.check_shape(matrix)
        if not is_finite(matrix):
            raise EvaluationError(f"{self.name} has an entry that is not finite")
        return matrix

    def check_shape(self, matrix: Matrix) -> None:
        sizes = self._sizes
        found, expected = matrix.shape, tuple(sizes.controls if axis == "u" else sizes.states for axis in self.axes)
        if self._cases > 1:  # They have been stacked.
            found = tuple(
                length // (1 if axis == "u" else self._cases) for length, axis in zip(found, self.axes, strict=True)
            )
        if found != expected:
            raise ValueError(
                f"{self.name} has shape {found}, but must have shape {expected}: "
                f"y has {sizes.states} entries{' in each load case' * (sizes.cases > 1)} and u has {sizes.controls}"
            )

    def _read(self, given: Any) -> Matrix:
        if self._cases == 1:
            return as_matrix(self.name, given)
        if not isinstance(given, list | tuple):
            return _stacked([as_matrix(self.name, given)] * self._cases, self.axes)
        parts = [as_matrix(f"{self.name}[{case}]", part) for case, part in enumerate(given)]
        if len(parts) != self._cases or len({part.shape for part in parts}) > 1:
            raise ValueError(f"{self.name} must be one block, or a list of {self._cases} blocks of one shape")
        return _stacked(parts, self.axes)


def _stacked(parts: list[Matrix], axes: str) -> Matrix:
    """Put the blocks of the load cases along a diagonal if they act on states, and otherwise one below another."""
    apart, (rows, columns) = axes == "yy", parts[0].shape
    if not any(isinstance(part, LinearOperator) for part in parts):
        return sp.csr_array((sp.block_diag if apart else sp.vstack)(parts, format="csr"))

    def product(v: Vector) -> Vector:
        pieces = v.reshape(len(parts), -1) if apart else [v.ravel()] * len(parts)
        return np.concatenate([part @ piece for part, piece in zip(parts, pieces, strict=True)])

    def transposed(w: Vector) -> Vector:
        pairs = zip(parts, w.reshape(len(parts), -1), strict=True)
        pieces = [transposed_product("a block", part, piece) for part, piece in pairs]
        return np.concatenate(pieces) if apart else np.sum(pieces, axis=0)

    return LinearOperator(
        (len(parts) * rows, len(parts) * columns if apart else columns), product, transposed, dtype=float
    )


def responses(second: list[tuple[Block, Matrix]], changes: dict[str, Vector]) -> dict[str, Vector]:
    """Multiply the changes, by axis, with the symmetric matrix whose upper triangle has these blocks."""
    result = {axis: np.zeros(change.size) for axis, change in changes.items()}
    for block, matrix in second:
        rows, columns = block.axes[0], block.axes[1]
        result[rows] += matrix @ changes[columns]
        if rows != columns:
            result[columns] += transposed_product(block.name, matrix, changes[rows])
    return result


def copies(arguments: Iterable[Any]) -> list[Any]:
    """Return arguments that a user's function may overwrite."""
    return [each.copy() if isinstance(each, np.ndarray) else each for each in arguments]


def require_functions(arguments: str, **given: Any) -> None:
    for name, function in given.items():
        if not callable(function) or isinstance(function, LinearOperator):
            raise TypeError(f"{name} must be a function of {arguments}, not {type(function).__name__}")


def as_number(name: str, given: Any) -> float:
    value = np.asarray(unmasked(given, name))
    if value.size != 1 or value.dtype.kind not in "iuf":
        raise TypeError(f"{name} must return one real number, not shape {value.shape} of {value.dtype}")
    return float(value.item())


def computed_vector(name: str, vector: Vector) -> Vector:
    """Return what the function of this name has given, if it is finite."""
    if not np.isfinite(vector).all():
        raise EvaluationError(f"the result of {name} has an entry that is not finite")
    return vector


def as_matrix(name: str, given: Any) -> Matrix:
    """Return a private CSR copy of a sparse or dense matrix. A `LinearOperator` is kept as it is."""
    if isinstance(given, LinearOperator):
        return given
    matrix = given if sp.issparse(given) else np.asarray(unmasked(given, name))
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
    vector = np.asarray(unmasked(given, name))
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
