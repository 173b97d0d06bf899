"""Nested dataclasses of plain data as named arrays, and back. The names are the paths of the fields."""

from dataclasses import fields, is_dataclass
from enum import Enum
from types import GenericAlias, NoneType, UnionType
from typing import Any, TypeVar, Union, get_args, get_origin, get_type_hints

import numpy as np
from scipy.sparse import csr_array, issparse

from sparsetr.arrays import Arrays

Record = TypeVar("Record")
CSR_PARTS, DICT_PARTS = ("data", "indices", "indptr"), ("keys", "values")


def flattened(value: Any, path: str = "") -> Arrays:
    """Return the leaves of a record by their paths. None leaves no entry, and a method `packed` is called first."""
    value = value.packed() if hasattr(value, "packed") else value
    if is_dataclass(value):
        parts = {field.name: getattr(value, field.name) for field in fields(value)}
    elif hasattr(value, "_asdict"):
        parts = value._asdict()
    elif isinstance(value, list):
        parts = {"length": len(value)} | {str(k): item for k, item in enumerate(value)}
    elif isinstance(value, dict):
        parts = {"keys": list(value), "values": list(value.values())}
    elif issparse(value):
        parts = {name: getattr(value, name) for name in CSR_PARTS} | {"shape": np.array(value.shape)}
    elif isinstance(value, Enum):
        return {path: value.name}
    elif isinstance(value, np.ndarray | np.generic | float | int | str | None):
        return {} if value is None else {path: value}
    else:
        raise TypeError(f"{path} is a {type(value).__name__}, which a checkpoint cannot hold")
    return {key: leaf for name, part in parts.items() for key, leaf in flattened(part, _joined(path, name)).items()}


class Reader:
    """Rebuilds records from the arrays that `flattened` gives."""

    def __init__(self, arrays: Arrays) -> None:
        self._arrays = arrays
        self._paths = {key.rsplit(".", depth)[0] for key in arrays for depth in range(key.count(".") + 1)}

    def record(self, kind: type[Record], path: str = "", **given: Any) -> Record:
        """Return the dataclass or named tuple at `path`, with these fields given outright."""
        for name, hint in get_type_hints(kind).items():
            if name not in given:
                given[name] = self.value(hint, _joined(path, name))
        return kind(**given)

    def value(self, hint: Any, path: str) -> Any:
        """Return the value of type `hint` that is stored at `path`."""
        origin, arguments = get_origin(hint), get_args(hint)
        if origin in (Union, UnionType):
            present = next(argument for argument in arguments if argument is not NoneType)
            return self.value(present, path) if path in self._paths else None
        if is_dataclass(hint) or hasattr(hint, "_fields"):
            return self.record(hint, path)  # type: ignore[arg-type]
        if origin is list:
            return [self.value(arguments[0], f"{path}.{k}") for k in range(self.value(int, f"{path}.length"))]
        if origin is dict:
            keys, values = (self.value(GenericAlias(list, arguments[k]), f"{path}.{DICT_PARTS[k]}") for k in (0, 1))
            return dict(zip(keys, values, strict=True))
        if f"{path}.indptr" in self._arrays:
            parts = tuple(self.entry(f"{path}.{name}") for name in CSR_PARTS)
            return csr_array(parts, shape=tuple(self.entry(f"{path}.shape")))
        if isinstance(hint, type) and issubclass(hint, Enum):
            return hint[str(self.entry(path))]
        convert: Any = {float: np.float64, int: int, bool: bool, str: str}.get(hint)
        return self.entry(path) if convert is None else convert(np.asarray(self.entry(path))[()])

    def entry(self, path: str) -> Any:
        """Return the array at `path`, or raise `ValueError` if the checkpoint lacks it."""
        if path not in self._arrays:
            raise ValueError(f"resume: the checkpoint is damaged: it has no entry {path!r}")
        return self._arrays[path]


def _joined(path: str, name: str) -> str:
    return f"{path}.{name}" if path else name
