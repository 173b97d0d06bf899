"""MATLAB's .mat files, up to version 7, after MathWorks's "MAT-File Format".

SciPy's compiled reader of version 5 trusts the file, so that one wrong byte can end the process. Nor can it list a file
that holds an object. So arrays of numbers are read here, and all other variables are only named.
"""

import inspect
import io
import math
import re
import struct
import warnings
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.io import loadmat

from sparsetr.cli.readers.capacity import require_memory, require_room_for_matrix
from sparsetr.cli.readers.variables import Wanted

_VERSION_5 = b"MATLAB 5.0 MAT"
# Version 4 has no signature. It starts with a small type, two sizes, a flag, and the length of the name that follows.
_VERSION_4 = re.compile(rb"[\x00-\x34]\0{3}.{8}[\0\1]\0{3}[\x02-\x40]\0{3}[A-Za-z]\w*\0", re.DOTALL)
# Newer versions of SciPy warn unless they are told which kind of sparse matrix to give.
_AS_ARRAYS = {"spmatrix": False} if "spmatrix" in inspect.signature(loadmat).parameters else {}

HEADER_BYTES = 128
LABEL_BYTES = 8192  # Enough for the flags, the dimensions and the name with which a variable begins.
# The types of a data element.
NUMBER_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8"}
ARRAY, COMPRESSED = 14, 15
# The classes of an array, and two of its flags.
SPARSE, DENSE, OPAQUE = 5, range(6, 16), 17
OTHER_CLASSES = {1: "cell", 2: "struct", 3: "object", 4: "char", 16: "function_handle", OPAQUE: "object"}
LOGICAL, COMPLEX = 0x200, 0x800

Element = tuple[int, memoryview]


@dataclass(frozen=True)
class _Array:
    """The start of a variable. `parts` yields the elements that follow its name."""

    name: str
    kind: int
    flags: int
    shape: tuple[int, ...]
    parts: Iterator[Element]


def is_matlab(start: bytes) -> bool:
    """Return whether a file that begins with `start` is a MATLAB file."""
    return start.startswith(_VERSION_5) or bool(_VERSION_4.match(start))


def read_matlab(stream: IO[bytes], wanted: Wanted) -> Any:
    """Return the wanted variable, dense or sparse."""
    data = stream.read()
    return _read_version_5(memoryview(data), wanted) if data.startswith(_VERSION_5) else _read_version_4(data, wanted)


@contextmanager
def _damage_named(path: str) -> Iterator[None]:
    try:
        yield
    except (ValueError, TypeError, LookupError, ArithmeticError, Warning, struct.error, zlib.error) as error:
        raise ValueError(f"{path}: the MATLAB file is damaged or cut short ({error})") from None


def _read_version_4(data: bytes, wanted: Wanted) -> Any:
    """SciPy reads this version in Python, and safely."""
    with _damage_named(wanted.path), warnings.catch_warnings():
        for category in (UserWarning, RuntimeWarning):  # It only warns of some damage.
            warnings.simplefilter("error", category)
        variables = loadmat(io.BytesIO(data), **_AS_ARRAYS)
    array = variables[wanted.among(list(variables))]
    if not sparse.issparse(array):
        return array
    require_room_for_matrix(wanted.path, array.shape[0], array.shape[1], 0)
    return sparse.csr_array(array)


def _read_version_5(data: memoryview, wanted: Wanted) -> Any:
    path = wanted.path
    with _damage_named(path):
        order = {b"IM": "<", b"MI": ">"}.get(bytes(data[HEADER_BYTES - 2 : HEADER_BYTES]))
        if order is None:
            raise ValueError("its header has no byte order")
        elements = _elements(data[HEADER_BYTES:], order, padded=False)
        variables = {_open(element, order, whole=False).name: element for element in elements}
    variables.pop("", None)  # MATLAB keeps the contents of all objects in one array with no name.
    name = wanted.among(list(variables))
    array = _open(variables[name], order, whole=False)
    if array.kind in OTHER_CLASSES:
        kind = OTHER_CLASSES[array.kind]
        hint = "; save its fields with `save -struct`" if kind == "struct" else ""
        raise ValueError(f"{path}: {name} is of class {kind}, and must be an array of numbers{hint}")
    if array.flags & COMPLEX:
        raise ValueError(f"{path}: {name} is complex, and must be real")
    if array.kind == SPARSE:
        require_room_for_matrix(path, array.shape[0], array.shape[1], 0)
    else:
        require_memory(path, f"{name}, of shape {array.shape},", 8 * math.prod(array.shape))
    with _damage_named(path):
        array = _open(variables[name], order, whole=True)
        return _sparse(array, order) if array.kind == SPARSE else _dense(array, order)


def _elements(data: memoryview, order: str, *, padded: bool = True) -> Iterator[Element]:
    """Yield the type and the bytes of each data element. Those inside an array are `padded` to eight bytes."""
    start = 0
    while start < len(data):
        if len(data) - start < 8:
            raise ValueError("it ends within the tag of an element")
        kind, size = struct.unpack_from(f"{order}II", data, start)
        first, end = start + 8, start + 8 + size + (-size % 8 if padded else 0)
        if kind >> 16:  # Up to four bytes of data may share the tag.
            kind, size, first, end = kind & 0xFFFF, kind >> 16, start + 4, start + 8
        if first + size > min(end, len(data)):
            raise ValueError(f"an element declares {size} bytes, and has fewer")
        yield kind, data[first : first + size]
        start = end


def _open(element: Element, order: str, *, whole: bool) -> _Array:
    """Return the start of a variable. Unless it is wanted `whole`, no more than that is decompressed."""
    kind, data = element
    if kind == COMPRESSED:
        inflated = zlib.decompress(data) if whole else zlib.decompressobj().decompress(data, LABEL_BYTES)
        kind, data = struct.unpack_from(f"{order}I", inflated)[0], memoryview(inflated)[8:]
    if kind != ARRAY:
        raise ValueError(f"an element of type {kind} stands in the place of a variable")
    parts = _elements(data, order)
    flags = int(_integers(_next(parts), order)[0])
    kind = flags & 0xFF
    shape = () if kind == OPAQUE else tuple(_integers(_next(parts), order).tolist())
    name = bytes(_next(parts)[1]).decode("latin-1")
    known = kind in OTHER_CLASSES or kind in DENSE or (kind == SPARSE and len(shape) == 2)
    if not known or min(shape, default=0) < 0:
        raise ValueError(f"a variable has class {kind} and shape {shape}")
    return _Array(name, kind, flags, shape, parts)


def _next(parts: Iterator[Element]) -> Element:
    part = next(parts, None)
    if part is None:
        raise ValueError("a variable lacks one of its parts")
    return part


def _numbers(element: Element, order: str) -> NDArray[Any]:
    kind, data = element
    if kind not in NUMBER_TYPES:
        raise ValueError(f"an element of type {kind} stands in the place of numbers")
    return np.frombuffer(data, order + NUMBER_TYPES[kind])


def _integers(element: Element, order: str) -> NDArray[np.int64]:
    return _numbers(element, order).astype(np.int64, casting="same_kind")


def _dense(array: _Array, order: str) -> NDArray[Any]:
    (values,) = array.parts
    return _numbers(values, order).reshape(array.shape, order="F")


def _sparse(array: _Array, order: str) -> sparse.csr_array:
    """Return the matrix in compressed columns, whose rows and values may have room for more entries than it has."""
    row_part, start_part, (kind, data) = array.parts
    rows, starts = _integers(row_part, order), _integers(start_part, order)
    if array.flags & LOGICAL and len(data) <= rows.size:  # MATLAB writes a byte for each, and calls them doubles.
        kind = 2
    values = _numbers((kind, data), order).astype(float)
    if (np.diff(starts) < 0).any() or not starts[-1] <= values.size <= max(rows.size, 1):
        raise ValueError("the columns of a sparse matrix do not fit its entries")
    matrix = sparse.csc_array((values[: starts[-1]], rows[: starts[-1]], starts), shape=array.shape)
    matrix.check_format(full_check=True)  # SciPy's compiled routines trust the indices.
    if not matrix.has_canonical_format and not matrix.sorted_indices().has_canonical_format:
        raise ValueError("a sparse matrix has two entries at one position")
    return sparse.csr_array(matrix)
