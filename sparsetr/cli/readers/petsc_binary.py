"""The files of PETSc's binary viewer, as the manual pages of `MatLoad` and `VecLoad` describe them.

A file is a series of objects with no names, in big-endian order. It does not say how wide its numbers are. The first
class identifier shows that for the integers, and the reals have the width with which the objects fill the file.
"""

import warnings
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from sparsetr.cli.readers.capacity import require_room_for_matrix
from sparsetr.cli.readers.variables import Wanted

CLASSES = {1211214: "Vec", 1211216: "Mat", 1211218: "IS"}
PETSC_MAGIC = tuple(identifier.to_bytes(width, "big") for identifier in CLASSES for width in (4, 8))
DENSE = -1  # Stands for the number of entries, if all of them follow, row by row.
SINGLE, DOUBLE, COMPLEX = 4, 8, 16


@dataclass(frozen=True)
class _Object:
    """The bytes of an object's values, and for a sparse matrix the length of each row and the column of each entry."""

    kind: str
    shape: tuple[int, ...]
    values: memoryview
    pattern: tuple[NDArray[Any], NDArray[Any]] | None = None


def read_petsc_binary(stream: IO[bytes], wanted: Wanted) -> Any:
    """Return the wanted object. They are named Mat1, Mat2, Vec1 and so on, in the order of the file."""
    path = wanted.path
    width, objects = _layout(memoryview(stream.read()), path)
    if width == COMPLEX:
        raise ValueError(f"{path} holds complex or quadruple-precision numbers, or else it has bytes to spare")
    if width == SINGLE and len(objects) == 1:
        doubt = "if PETSc wrote it in double precision, it has been cut short"
        warnings.warn(f"{path} was read in single precision, as its length suggests; {doubt}", stacklevel=1)
    counts: Counter[str] = Counter()
    named = {}
    for item in objects:
        counts[item.kind] += 1
        if item.kind != "IS":
            named[f"{item.kind}{counts[item.kind]}"] = item
    item = named[wanted.among_shapes({name: item.shape for name, item in named.items()})]
    with np.errstate(invalid="ignore"):  # A NaN is refused later, with its place.
        values = np.frombuffer(item.values, f">f{width}").astype(float)
    if item.pattern is None:
        return values.reshape(item.shape)
    return _sparse(values, *item.pattern, item.shape, path)


def _layout(data: memoryview, path: str) -> tuple[int, list[_Object]]:
    """Return the width of a real, and the objects. If two widths fit, the one that finds more objects is right."""
    layouts, fault = {}, None
    try:
        layouts[DOUBLE] = _Scanner(data, DOUBLE).objects()
    except ValueError as error:
        fault = error
    for width in (SINGLE, COMPLEX):
        with suppress(ValueError):
            layouts[width] = _Scanner(data, width).objects()
    if not layouts:
        raise ValueError(f"{path}: the PETSc file is damaged or cut short ({fault})")
    return max(layouts.items(), key=lambda layout: len(layout[1]))


class _Scanner:
    """One pass through a file, on the assumption that a real takes `width` bytes."""

    def __init__(self, data: memoryview, width: int) -> None:
        self._rest, self._width = data, width
        self._integer = np.dtype(">i4" if any(data[:4]) else ">i8")

    def objects(self) -> list[_Object]:
        found = []
        while spare := len(self._rest):
            kind = CLASSES.get(int(self._integers(1)[0])) if spare >= self._integer.itemsize else None
            if kind is None:
                raise ValueError(f"it has {spare} bytes to spare, which begin no Mat, Vec or IS")
            found.append(self._matrix() if kind == "Mat" else self._list(kind))
        return found

    def _list(self, kind: str) -> _Object:
        length = int(self._integers(1)[0])
        return _Object(kind, (length,), self._take(length, self._width if kind == "Vec" else self._integer.itemsize))

    def _matrix(self) -> _Object:
        rows, columns, entries = self._integers(3).tolist()
        if min(rows, columns) < 0:
            raise ValueError(f"a matrix is {rows} x {columns}")
        if entries == DENSE:
            return _Object("Mat", (rows, columns), self._take(rows * columns, self._width))
        pattern = self._integers(rows), self._integers(entries)
        return _Object("Mat", (rows, columns), self._take(entries, self._width), pattern)

    def _integers(self, count: int) -> NDArray[Any]:
        return np.frombuffer(self._take(count, self._integer.itemsize), self._integer)

    def _take(self, count: int, width: int) -> memoryview:
        size = count * width
        if not 0 <= size <= len(self._rest):
            raise ValueError(f"it declares {count} numbers where {len(self._rest)} bytes are left")
        taken, self._rest = self._rest[:size], self._rest[size:]
        return taken


def _sparse(
    values: NDArray[Any], lengths: NDArray[Any], columns: NDArray[Any], shape: tuple[int, ...], path: str
) -> sparse.csr_array:
    require_room_for_matrix(path, shape[0], shape[1], values.size)
    if ((lengths < 0) | (lengths > values.size)).any() or lengths.sum() != values.size:
        raise ValueError(f"{path}: the PETSc file is damaged (its rows do not add up to {values.size} entries)")
    if ((columns < 0) | (columns >= shape[1])).any():
        raise ValueError(f"{path}: the PETSc file is damaged (an entry lies outside the {shape[1]} columns)")
    rows = np.repeat(np.arange(shape[0]), lengths)
    matrix = sparse.csr_array((values, (rows, columns.astype(np.int64))), shape=shape)
    if matrix.nnz != values.size:
        raise ValueError(f"{path}: the PETSc file is damaged (two entries have one position)")
    return matrix
