"""Names for the array types that the package passes around."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Vector: TypeAlias = NDArray[np.float64]
Indices: TypeAlias = NDArray[Any]
Matrix: TypeAlias = Any  # A 2-D float64 array, or a SciPy CSR array with sorted indices and no duplicates.
Arrays: TypeAlias = dict[str, Any]  # Named arrays and scalars, as a checkpoint stores them.

EPS, SINGLE_EPS = float(np.finfo(np.float64).eps), float(np.finfo(np.float32).eps)


def same(a: Vector, b: Vector | None) -> bool:
    """Whether two vectors are equal. For short ones it is far quicker than `np.array_equal`."""
    return b is not None and (a is b or (a.size == b.size and not np.count_nonzero(a != b)))


def is_single(values: Vector) -> bool:
    """Whether all are float32 numbers, and not merely round ones."""
    return same(values, values.astype(np.float32)) and bool(np.any(np.frexp(values)[0] * 2**12 % 1))
