"""Matrix Market files.

The entries go through strict parsers and not `scipy.io.mmread`, which stops at the first character
that it does not expect: it reads both "1.5D+03" and "1,5" as numbers near one, with no error.
"""

import re
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from sparsetr.arrays import index_type
from sparsetr.cli.readers.capacity import require_room_for_matrix
from sparsetr.cli.readers.fields import FieldReader, content, quote

Table = NDArray[np.float64]

BANNER = re.compile(r"""[\s"\ufeff]*%+\s*MatrixMarket\b""", re.IGNORECASE)
EXAMPLE_BANNER = "%%MatrixMarket matrix coordinate real symmetric"
CHUNK_LINES = 20_000  # Amortises the parser's call, and keeps the slow parse of a chunk with a comment brief.
UNUSABLE = {
    "complex": "the entries are complex, and must be real",
    "pattern": "a pattern file holds positions but no values",
    "skew-symmetric": "the matrix is skew-symmetric, and a Hessian must be symmetric",
}


@dataclass(frozen=True)
class Header:
    """What a file declares. `indices` come before each value, and `line` is the number of its size line."""

    indices: int
    symmetric: bool
    rows: int
    columns: int
    entries: int
    line: int


def read_market(lines: Iterator[str], first: int, reader: FieldReader) -> sparse.csr_array | Table:
    """Return the matrix in `lines`, which begin with the banner, on line `first` of the file."""
    header = _read_header(lines, first, reader)
    table = _read_entries(lines, header, reader)
    if header.indices:
        return _from_coordinates(table, header, reader.path)
    if not header.symmetric:
        return table.reshape(header.columns, header.rows).T
    matrix = np.empty((header.rows, header.rows))
    upper = np.triu_indices(header.rows)
    matrix[upper] = matrix.T[upper] = table[:, 0]
    return matrix


def off_diagonal(matrix: sparse.csr_array | Table, side: np.ufunc) -> sparse.csr_array:
    """Return the entries for which ``side(row, column)`` holds. SciPy's `tril` and `triu` are changing their type."""
    entries = sparse.coo_array(matrix)
    kept = side(entries.row, entries.col)
    return sparse.csr_array((entries.data[kept], (entries.row[kept], entries.col[kept])), shape=matrix.shape)


def _read_header(lines: Iterator[str], first: int, reader: FieldReader) -> Header:
    words = re.findall(r"[\w\ufffd-]+", next(lines).lower())[1:]
    for word in UNUSABLE.keys() & words:
        raise reader.error(first, UNUSABLE[word])
    match words:
        case [
            "matrix" | "vector" as kind,
            "coordinate" | "array" as layout,
            "real" | "double" | "integer" | "unsigned-integer",
            "general" | "symmetric" | "hermitian" as symmetry,
        ]:
            coordinate, symmetric = layout == "coordinate", symmetry != "general"
        case _:
            raise reader.error(first, f"the banner must have the form '{EXAMPLE_BANNER}'")

    numbered = ((number, _fields(line)) for number, line in enumerate(lines, first + 1))
    number, fields = next(((number, fields) for number, fields in numbered if fields), (first, []))
    if len(fields) == 1:
        fields = fields[0].strip(",").split(",")
    indices = 2 * coordinate
    if kind == "vector" and len(fields) == 1 + coordinate:
        fields.insert(1, "1")
        indices = int(coordinate)
    if len(fields) != 2 + coordinate or not all(re.fullmatch("[0-9]{1,100}", field) for field in fields):
        expected = "rows, columns and entries" if coordinate else "rows and columns"
        raise reader.error(number, f"expected the numbers of {expected}, not {quote(' '.join(fields))}")
    rows, columns = int(fields[0]), int(fields[1])
    if symmetric and rows != columns:
        raise reader.error(number, f"a symmetric matrix cannot be {rows} x {columns}")
    in_array = rows * (rows + 1) // 2 if symmetric else rows * columns
    entries = int(fields[2]) if coordinate else in_array
    require_room_for_matrix(f"{reader.path}, line {number}", rows, columns, entries)
    return Header(indices, symmetric, rows, columns, entries, number)


def _fields(line: str) -> list[str]:
    """Split at spaces and semicolons, and at commas that cannot be decimal marks."""
    return re.sub(r'[;"]|,(?=\s|$)', " ", content(line)).split()


def _read_entries(lines: Iterator[str], header: Header, reader: FieldReader) -> Table:
    """Return one row for each entry: its value, after its indices if it has them."""
    width = header.indices + 1
    tables = [np.empty((0, width))]
    start, remaining = header.line + 1, header.entries
    while chunk := list(islice(lines, CHUNK_LINES)):
        table = reader.block(start, "".join(chunk).replace("D", "e"))
        if table is None or table.shape[1] != width or len(table) > remaining or not _indices_valid(table, header):
            table = np.reshape(list(_parse_slowly(chunk, start, remaining, header, reader)), (-1, width))
        tables.append(table)
        start, remaining = start + len(chunk), remaining - len(table)
    reader.finish()
    if remaining:
        found = header.entries - remaining
        raise reader.error(header.line, f"{header.entries} entries are declared, but the file ends after {found}")
    return np.concatenate(tables)


def _indices_valid(table: Table, header: Header) -> bool:
    indices, limits = table[:, : header.indices], (header.rows, header.columns)[: header.indices]
    return bool(((indices >= 1) & (indices <= limits) & (indices == np.floor(indices))).all())


def _parse_slowly(
    chunk: list[str], start: int, remaining: int, header: Header, reader: FieldReader
) -> Iterator[list[float]]:
    """Yield the entries line by line, in any spelling, and name the line of any fault."""
    for number, line in enumerate(chunk, start):
        fields = _fields(line)
        if not fields:
            continue
        if header.indices and len(fields) == 1:
            fields = fields[0].split(",")
        if len(fields) != header.indices + 1:
            expected = ("one value", "a row and a value", "a row, a column and a value")[header.indices]
            raise reader.error(number, f"expected {expected}, not {quote(line)}")
        if (remaining := remaining - 1) < 0:
            raise reader.error(number, f"more entries than the {header.entries} declared on line {header.line}")
        entry = [reader.value(number, field) for field in fields]
        for name, index, limit in zip(("row", "column"), entry[:-1], (header.rows, header.columns), strict=False):
            if not 1 <= index <= limit or index % 1:
                hint = "; Matrix Market counts from 1" if index == 0 else ""
                raise reader.error(number, f"{name} {index:.15g} is not one of 1 to {limit}{hint}")
        yield entry


def _from_coordinates(table: Table, header: Header, path: str) -> sparse.csr_array:
    index = index_type(max(header.rows, header.columns))
    rows = table[:, 0].astype(index) - 1
    columns = table[:, 1].astype(index) - 1 if header.indices == 2 else np.zeros_like(rows)
    matrix = sparse.csr_array((table[:, -1], (rows, columns)), shape=(header.rows, header.columns))
    if repeats := header.entries - matrix.nnz:
        warnings.warn(f"{path}: entries at the same position were added up ({repeats} of them)", stacklevel=1)
    if not header.symmetric:
        return matrix
    below, above = (off_diagonal(matrix, side) for side in (np.greater, np.less))
    twice = (below != 0).multiply(above.T != 0).tocoo()
    if twice.nnz:
        i, j = twice.row[0] + 1, twice.col[0] + 1
        lines = f"both ({i}, {j}) and ({j}, {i}) are stored"
        raise ValueError(f"{path}: the banner says symmetric, but {lines}; keep one triangle, or say general")
    return sparse.csr_array(matrix + below.T + above.T)
