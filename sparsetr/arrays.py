"""Names for the array types that the package passes around."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Vector: TypeAlias = NDArray[np.float64]
Indices: TypeAlias = NDArray[Any]
Matrix: TypeAlias = Any  # A 2-D float64 array, or a SciPy CSR array with sorted indices and no duplicates.
Arrays: TypeAlias = dict[str, Any]  # Named arrays and scalars, as a checkpoint stores them.

EPS, SINGLE_EPS = float(np.finfo(np.float64).eps), float(np.finfo(np.float32).eps)
MOST_SHORT_INDEX = 2**31 - 1
TOO_LARGE_CURE = "pass preconditioner='jacobi' or one of your own, or split the problem over MPI ranks"


def same(a: Vector, b: Vector | None) -> bool:
    """Return whether two vectors are equal. For short ones it is far quicker than `np.array_equal`."""
    return b is not None and (a is b or (a.size == b.size and not np.count_nonzero(a != b)))


def is_single(values: Vector) -> bool:
    """Return whether all values are float32 numbers, and not merely round ones that fit in 12 bits."""
    return same(values, values.astype(np.float32)) and bool(np.any(np.frexp(values)[0] * 2**12 % 1))


def ranges(starts: Indices, lengths: Indices) -> Indices:
    """Return the concatenation of the integer ranges with these starts and lengths."""
    return np.repeat(starts - np.cumsum(lengths) + lengths, lengths) + np.arange(lengths.sum())


def index_type(count: int) -> type[np.signedinteger[Any]]:
    """Return the narrower of SciPy's two index types that can hold `count`."""
    return np.int32 if count <= MOST_SHORT_INDEX else np.int64


def with_short_indices(matrix: Matrix, cure: str = TOO_LARGE_CURE) -> Matrix:
    """Give a compressed matrix the 32-bit indices that SuperLU and pyamg need, in place, and return it.

    Raises `ValueError`, with the advice `cure`, if it is too large for them.
    """
    if index_type(matrix.nnz + max(matrix.shape)) is not np.int32:  # A whole diagonal may yet be added.
        raise ValueError(
            f"a matrix with {matrix.shape[0]:,} rows and {matrix.nnz:,} entries is too large for the 32-bit indices "
            f"of multigrid and of sparse factorisations; {cure}"
        )
    matrix.indices, matrix.indptr = (part.astype(np.int32, copy=False) for part in (matrix.indices, matrix.indptr))
    return matrix
