"""The values of a sheet, line by line."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from sparsetr.arrays import Indices, Vector
from sparsetr.cli.readers.fields import FieldReader, pieces
from sparsetr.cli.readers.sheet import BLANK, Sheet, split, trimmed

# Fortran's fixed-width fields leave no space before a minus sign when they are full.
_TOUCHING = re.compile(r"(?<=\d)(?=[+-]\d*\.\d)")


@dataclass(frozen=True)
class Table:
    """The values in the order of reading; and for each line that has any, their count and the line's number."""

    values: Vector
    widths: Indices
    lines: Indices

    @property
    def width(self) -> int | None:
        """That of all the rows, if they agree."""
        return int(self.widths[0]) if (self.widths == self.widths[0]).all() else None

    @property
    def first_row(self) -> Vector:
        return self.values[: self.widths[0]]

    @property
    def first_column(self) -> Vector:
        width = self.width
        return self.values[::width] if width else self.values[np.cumsum(self.widths) - self.widths]

    def without_first_row(self) -> "Table":
        return Table(self.values[self.widths[0] :], self.widths[1:], self.lines[1:])

    def without_first_column(self) -> "Table":
        """Return the table without its first column. All rows must have the same width."""
        return replace(self, values=self.values.reshape(self.widths.size, -1)[:, 1:].ravel(), widths=self.widths - 1)


def read_table(sheet: Sheet, reader: FieldReader) -> Table:
    """Plain stretches of the text are parsed in bulk, and only the others field by field."""
    opening = split(sheet.body[: sheet.body.find("\n")], sheet.separator) if sheet.separator else []
    # A spreadsheet's data may have empty columns to its left.
    margin = 0 if sheet.labels else next((i for i, field in enumerate(opening) if field), 0)
    parts, start = [], sheet.start
    for piece in pieces(sheet.body):
        block = None if margin else reader.block(start, piece, sheet.separator)
        count = piece.count("\n")
        if block is not None and len(block) == count:
            parts.append((block.ravel(), np.full(count, block.shape[1]), np.arange(start, start + count)))
        elif rows := list(_rows(piece, start, sheet, margin, reader)):
            values = [value for _, row in rows for value in row]
            parts.append((np.array(values), np.array([len(row) for _, row in rows]), np.array([n for n, _ in rows])))
        start += count
    reader.finish()
    if not parts:
        raise ValueError(f"{reader.path} holds no numbers")
    return Table(*(np.concatenate(arrays) for arrays in zip(*parts, strict=True)))


def _rows(piece: str, start: int, sheet: Sheet, margin: int, reader: FieldReader) -> Iterator[tuple[int, list[float]]]:
    separator = sheet.separator
    for number, line in enumerate(piece.split("\n"), start):
        if line.strip() == '""':  # As pandas writes a NaN in a single column.
            raise reader.error(number, "a value is missing")
        if BLANK.fullmatch(line):
            continue
        fields = trimmed(split(line if separator else _TOUCHING.sub(" ", line), separator))
        if any(fields[:margin]):
            raise reader.error(sheet.start, "a value is missing")
        yield number, [reader.value(number, field) for field in fields[margin:]]
