"""Arrays of `numpy.ma`. A plain conversion drops the mask, and uses whatever numbers lie under it."""

from contextlib import suppress
from typing import Any

import numpy as np

from sparsetr.errors import EvaluationError


class MaskedEntry(EvaluationError, ValueError):
    """A number that is needed is masked.

    In an argument that is bad input. From a user's function it is a failure like NaN, since `numpy.ma` masks the result
    of an operation outside its domain.
    """


def with_mask(value: Any) -> np.ma.MaskedArray | None:
    """Return a masked array, or a list that holds some, as one masked array. Return None if no entry is masked."""
    if isinstance(value, list | tuple) and any(issubclass(kind, np.ma.MaskedArray) for kind in set(map(type, value))):
        with suppress(ValueError):  # A ragged list is left for the check of its shape.
            value = np.ma.stack(value)
    return value if isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value) else None


def unmasked(value: Any, name: str) -> Any:
    """Return the value as it is, or raise `MaskedEntry` if it has one."""
    if (masked := with_mask(value)) is None:
        return value
    if masked.ndim == 0:
        raise MaskedEntry(f"{name}: the value is masked")
    index = [int(i) for i in np.unravel_index(np.argmax(masked.mask), masked.shape)]
    raise MaskedEntry(f"{name}: entry {index} is masked; give it a value, as numpy.ma.filled does, or leave it out")
