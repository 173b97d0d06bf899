"""The text formats that Octave's `save` and PETSc's `MatView` write by default."""

import re
from collections.abc import Iterable
from typing import Any

import numpy as np
from scipy import sparse

from sparsetr.cli.readers.capacity import require_room_for_matrix
from sparsetr.cli.readers.fields import FieldReader, quote
from sparsetr.cli.readers.variables import Wanted

OCTAVE_VARIABLE = re.compile(
    r"^# name: (\w+)\s+# type: (?:global )?(?:float )?(.*\S)\s+((?:# \w+: \d+\s+)*)", re.MULTILINE
)
PETSC_ROW = re.compile(r" *row (\d+):((?: *\(\d+, [^()]*\))*)\s*$")
PETSC_DIGITS = 6
_PETSC_ENTRY = re.compile(r"\((\d+), ([^()]*)\)")


def read_octave(text: str, wanted: Wanted, reader: FieldReader) -> Any:
    """Return the wanted variable."""
    found = list(OCTAVE_VARIABLE.finditer(text))
    names = [match[1] for match in found]
    place = names.index(wanted.among(names))
    (name, kind, declared), start = found[place].groups(), found[place].end()
    if place and any(re.search("struct|cell", match[2]) for match in found[:place]):
        kind = "that follows a struct or a cell"  # Their members look like variables.
    line, sizes = (
        text.count("\n", 0, start) + 1,
        {key: int(size) for key, size in re.findall(r"(\w+): (\d+)", declared)},
    )
    rows, columns = sizes.get("rows", 1), sizes.get("columns", 1)
    counts = {"scalar": 1, "matrix": rows * columns, "diagonal matrix": min(rows, columns)}
    counts["sparse matrix"] = 3 * sizes.get("nnz", 0)
    if kind not in counts or "ndims" in sizes:
        raise reader.error(line - 1, f"{name} is no plain matrix ({kind}); write the file with `save -v7`")
    require_room_for_matrix(f"{reader.path}, line {line - 1}", rows, columns, counts[kind])
    body = text[start : found[place + 1].start() if found[place + 1 :] else None].rstrip() + "\n"
    values: Any = reader.block(line, body)
    if values is None:
        values = [reader.value(n, field) for n, row in enumerate(body.split("\n"), line) for field in row.split()]
    reader.finish()
    if (values := np.ravel(values)).size != counts[kind]:
        raise reader.error(line, f"{name} should have {counts[kind]} numbers, and has {values.size}")
    if kind == "diagonal matrix":
        return sparse.csr_array(sparse.diags_array(values, shape=(rows, columns)))
    if kind == "sparse matrix":
        return from_triplets(values[2::3], values[0::3] - 1, values[1::3] - 1, (rows, columns), reader)
    return values.reshape(rows, columns)


def read_petsc_matrix(lines: Iterable[str], first: int, reader: FieldReader) -> sparse.csr_array:
    """Return the matrix in `lines`, which begin with its first row, on line `first` of the file."""
    widths: list[int] = []
    columns: list[int] = []
    values: list[float] = []
    for number, line in enumerate(lines, first):
        if not line.strip():
            continue
        if (row := PETSC_ROW.match(line)) is None or int(row[1]) != len(widths):
            raise reader.error(number, f"expected row {len(widths)} of a PETSc matrix, not {quote(line)}")
        entries = _PETSC_ENTRY.findall(row[2])
        widths.append(len(entries))
        columns += [int(column) for column, _ in entries]
        values += [reader.value(number, value.strip()) for _, value in entries]
    reader.finish()
    reader.spelling.digits = PETSC_DIGITS
    size = len(widths)
    return from_triplets(
        values, np.repeat(np.arange(size), widths), np.array(columns, dtype=float), (size, size), reader
    )


def from_triplets(
    values: Any, rows: Any, columns: Any, shape: tuple[int, int], reader: FieldReader
) -> sparse.csr_array:
    """Return the matrix with these entries, whose indices count from 0 and are checked."""
    for indices, length in zip((rows, columns), shape, strict=True):
        if not ((indices >= 0) & (indices < length) & (indices % 1 == 0)).all():
            raise ValueError(f"{reader.path}: an entry lies outside the matrix, which is {shape[0]} x {shape[1]}")
    return sparse.csr_array((values, (rows.astype(np.int64), columns.astype(np.int64))), shape=shape, dtype=float)
