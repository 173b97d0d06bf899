"""Names for the array types that the package passes around."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Vector: TypeAlias = NDArray[np.float64]
Indices: TypeAlias = NDArray[Any]
Matrix: TypeAlias = Any  # A 2-D float64 array, or a SciPy CSR array with sorted indices and no duplicates.
Arrays: TypeAlias = dict[str, Any]  # Named arrays and scalars, as a checkpoint stores them.

EPS = float(np.finfo(np.float64).eps)


def sections(**parts: Arrays) -> Arrays:
    """Merge sets of arrays into one, each under its own prefix."""
    return {f"{name}.{key}": value for name, part in parts.items() for key, value in part.items()}


def section(arrays: Arrays, name: str) -> Arrays:
    """The set that `sections` stored under `name`."""
    return {key.removeprefix(f"{name}."): value for key, value in arrays.items() if key.startswith(f"{name}.")}
