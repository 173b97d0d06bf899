"""Names for the array types that the package passes around."""

from dataclasses import fields
from typing import Any, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

Vector: TypeAlias = NDArray[np.float64]
Indices: TypeAlias = NDArray[Any]
Matrix: TypeAlias = Any  # A 2-D float64 array, or a SciPy CSR array with sorted indices and no duplicates.
Arrays: TypeAlias = dict[str, Any]  # Named arrays and scalars, as a checkpoint stores them.
Record = TypeVar("Record")

EPS = float(np.finfo(np.float64).eps)


class Saved(dict[str, Any]):
    """Arrays that were read from a checkpoint, where a missing one means a damaged file."""

    def __missing__(self, key: str) -> Any:
        raise ValueError(f"resume: the checkpoint is damaged: it has no entry {key!r}")


def sections(**parts: Arrays) -> Arrays:
    """Merge sets of arrays into one, each under its own prefix."""
    return {f"{name}.{key}": value for name, part in parts.items() for key, value in part.items()}


def section(arrays: Arrays, name: str) -> Arrays:
    """The set that `sections` stored under `name`."""
    prefix = f"{name}."
    return Saved({key.removeprefix(prefix): value for key, value in arrays.items() if key.startswith(prefix)})


def restored(kind: type[Record], saved: Arrays) -> Record:
    """The dataclass of scalars whose fields are in `saved`."""
    return kind(**{field.name: np.asarray(saved[field.name]).item() for field in fields(kind)})  # type: ignore[arg-type]
