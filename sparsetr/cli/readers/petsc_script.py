"""The MATLAB scripts that PETSc's ASCII viewer writes in the format `ascii_matlab`."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from sparsetr.arrays import Vector
from sparsetr.cli.readers.capacity import require_room_for_matrix
from sparsetr.cli.readers.fields import FieldReader, content, pieces
from sparsetr.cli.readers.printouts import from_triplets
from sparsetr.cli.readers.variables import Wanted

_OPENING = re.compile(r"^[ \t]*([^\s%=][^\n=]*?)[ \t]*=[ \t]*\[[ \t]*\n", re.MULTILINE)
_COMMENT = re.compile(r"^\s*%\s*(?:(?:Mat|Vec)\s+Object:|Size\s*=\s*\d+\s+\d)", re.MULTILINE)
_SIZE = re.compile(r"%\s*Size\s*=\s*(\d+)\s+(\d+)")
_ZEROS = re.compile(r"=\s*zeros\((\d+),\s*(\d+)\)")
_CONVERSION = re.compile(r"\];?\s*([^\s%=][^\n=]*?)\s*=\s*spconvert\(")
TRIPLETS = "zzz"  # The array that holds the row, the column and the value of each entry of a sparse matrix.


@dataclass(frozen=True)
class _Array:
    """The text between two brackets, which begins on `line`, and the count of numbers that is declared for it."""

    name: str
    shape: tuple[int, ...]
    is_sparse: bool
    count: int | None
    line: int
    body: str


def is_petsc_script(top: str) -> bool:
    """Return whether a text that begins with `top` is such a script."""
    return bool(_COMMENT.search(top) and _OPENING.search(top))


def read_petsc_script(text: str, wanted: Wanted, reader: FieldReader) -> Any:
    """Return the wanted matrix or vector. A name that comes again is numbered, as in u, u.2 and u.3."""
    arrays: dict[str, _Array] = {}
    names: list[str] = []
    for array in _arrays(text, reader):
        names.append(array.name)
        arrays[f"{array.name}.{names.count(array.name)}" if array.name in arrays else array.name] = array
    array = arrays[wanted.among_shapes({name: array.shape for name, array in arrays.items()})]
    values = _numbers(array, reader)
    if array.count not in (None, values.size):
        raise reader.error(array.line, f"{array.name} should have {array.count} numbers, and has {values.size}")
    if len(array.shape) == 1:
        return values
    rows, columns = array.shape
    if not array.is_sparse:
        return values.reshape(rows, columns)
    require_room_for_matrix(f"{reader.path}, line {array.line}", rows, columns, values.size // 3)
    return from_triplets(values[2::3], values[0::3] - 1, values[1::3] - 1, (rows, columns), reader)


def _arrays(text: str, reader: FieldReader) -> Iterator[_Array]:
    end, line = 0, 1
    while opening := _OPENING.search(text, end):
        above, start = text[end : opening.start()], opening.end()
        line += text.count("\n", end, start)
        end = text.find("]", start)
        if end < 0:
            raise reader.error(line - 1, "this bracket is never closed, so the file may have been cut short")
        body, name = text[start:end], opening[1]
        size, zeros, conversion = _SIZE.search(above), _ZEROS.search(above), _CONVERSION.match(text, end)
        is_sparse = conversion is not None or (name == TRIPLETS and zeros is not None)
        if is_sparse and not (size and zeros and conversion):
            raise reader.error(line - 1, "a sparse matrix needs PETSc's lines with Size, zeros and spconvert")
        shape: tuple[int, ...] = (body.count("\n"),)
        count = None
        if zeros:
            declared = size if size and is_sparse else zeros
            shape = int(declared[1]), int(declared[2])
            count = int(zeros[1]) * (3 if is_sparse else int(zeros[2]))
        name = re.sub(r"\W|^(?=\d)", "_", conversion[1] if conversion else name, flags=re.ASCII)
        yield _Array(name, shape, is_sparse, count, line, body.rstrip() + "\n")
        line += body.count("\n")


def _numbers(array: _Array, reader: FieldReader) -> Vector:
    parts, line = [], array.line
    for piece in pieces(array.body):
        block: Any = reader.block(line, piece)
        if block is None:
            rows = enumerate(piece.split("\n"), line)
            block = [reader.value(number, field) for number, row in rows for field in content(row).split()]
        parts.append(np.ravel(block))
        line += piece.count("\n")
    reader.finish()
    return np.concatenate(parts)
