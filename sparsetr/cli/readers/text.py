"""A vector or a dense matrix from text: which of its numbers are values, and which only label them."""

import math
import re
import warnings

import numpy as np
from numpy.typing import NDArray

from sparsetr.arrays import Vector
from sparsetr.cli.numerals import parse_number
from sparsetr.cli.readers.fields import FieldReader, quote
from sparsetr.cli.readers.labels import Labels, counts
from sparsetr.cli.readers.sheet import Sheet, read_sheet
from sparsetr.cli.readers.table import Table, read_table


def read_text_vector(text: str, reader: FieldReader, shape: tuple[int, ...] | None, labels: Labels) -> Vector:
    """Return the entries of an array of this shape, in the order of its rows. None stands for any length."""
    sheet, table = _read(text, reader, square=False)
    if shape is None:
        numbered = table.width == 2 and table.widths.size > 1 and counts(table.first_column)
        shape = (table.widths.size if numbered or sheet.labels is not None else table.values.size,)
    size = math.prod(shape)
    if sheet.labels is not None:
        table, names = _without_numeric_heading(sheet, table, size)
        labels.note(f"the rows of {reader.path}", names)
        _require_one_column(reader, table)
    else:
        table = _without_numbering(sheet, table, reader, size)
        if table.widths.size == 1 and len(sheet.heading) >= size > 1:
            labels.note(f"the columns of {reader.path}", sheet.heading[-size:])
    if table.values.size != size:
        found = f"{table.values.size} value{'s' * (table.values.size != 1)}"
        hint = _length_hint(sheet, table, size)
        raise ValueError(f"{reader.path} holds {found}, but the problem has {size} variables{hint}")
    if table.width == 1:
        _require_no_hidden_gap(sheet, table, reader)
    elif table.widths.size > 1 and (table.widths.size, table.width) != shape:
        _require_wrapped(sheet, table, reader, shape)
    return table.values


def read_text_matrix(text: str, reader: FieldReader, labels: Labels) -> NDArray[np.float64]:
    """Return a square matrix, with or without labels for its rows and its columns."""
    sheet, table = _read(text, reader, square=True)
    if sheet.labels is not None:
        table, names = _without_numeric_heading(sheet, table, int(table.widths[-1]))
        labels.note(f"the rows of {reader.path}", names)
    else:
        rows, width = table.widths.size, table.widths[-1]
        over_values = table.widths[0] in (rows - 1, width - 1) and width in (rows - 1, rows)
        if rows > 1 and over_values and not sheet.cornered and counts(table.first_row):
            table = table.without_first_row()
        numbered = table.width == table.widths.size + 1 and counts(table.first_column)
        if numbered or (sheet.cornered and table.width):
            _require_same_numbers(sheet, table, reader)
            table = _without_index(table, reader)
    size = _order(sheet, table, reader)
    if len(sheet.heading) in (size, size + 1):
        labels.note(f"the columns of {reader.path}", sheet.heading[-size:])
    return table.values.reshape(size, size)


def _require_same_numbers(sheet: Sheet, table: Table, reader: FieldReader) -> None:
    """Raise an error if numbers label the columns, but neither count them nor are the labels of the rows."""
    columns = [parse_number(name.replace(",", ".")) for name in sheet.heading[1:]]
    if len(columns) != table.widths[0] - 1 or None in columns or not columns:
        return
    if not counts(np.array(columns)) and not np.array_equal(np.array(columns), table.first_column):
        cause = "if this is a heading, its numbers are not those of the rows"
        raise reader.error(sheet.titles[-1][0], f"a value is missing; or, {cause}" if sheet.cornered else cause)


def _read(text: str, reader: FieldReader, *, square: bool) -> tuple[Sheet, Table]:
    sheet = read_sheet(text, reader, decimal_comma=reader.comma_is_decimal, square=square)
    # Spreadsheets that separate by semicolons are those that write decimal commas.
    reader.comma_is_decimal |= sheet.separator == ";"
    return sheet, read_table(sheet, reader)


def _without_numeric_heading(sheet: Sheet, table: Table, rows: int) -> tuple[Table, list[str]]:
    """Return the table and its labels without a heading such as "name,0,1", which looks like one more labelled row."""
    names = sheet.labels or []
    if table.widths.size == rows + 1 and not sheet.titles and table.values[0] == 0 and counts(table.first_row):
        return table.without_first_row(), names[1:]
    return table, names


def _without_numbering(sheet: Sheet, table: Table, reader: FieldReader, size: int) -> Table:
    """Drop the numbers that pandas, R and others give to the rows or the columns of a vector."""
    widths, rows = table.widths, table.widths.size
    if rows == size + 1 and widths[0] == 1 and widths.max() == 2 and table.values[0] in (0, size):
        table = table.without_first_row()
    elif rows == 2 and size > 2 and table.width == size and counts(table.first_row):
        return table.without_first_row()
    elif rows == size + 1 and table.width == 1 and _has_pandas_heading(sheet):
        warnings.warn(f"{reader.path}, line {sheet.start}: 0 was taken for the heading of pandas", stacklevel=1)
        return table.without_first_row()
    if table.widths.size == 1 and table.widths[0] > 1:
        return _row_without_name(sheet, table, reader, size)
    return _column_without_numbers(sheet, table, reader, size)


def _row_without_name(sheet: Sheet, table: Table, reader: FieldReader, size: int) -> Table:
    heading, width = sheet.heading, table.widths[0]
    if sheet.separator and len(heading) > width and sheet.body.partition("\n")[0].count(sheet.separator) >= width:
        margin = next(i for i, name in enumerate(heading) if name)
        if sheet.indexed or len(heading) - margin > width:
            raise reader.error(table.lines[0], "a value is missing")
    as_r_writes = len(heading) == width - 1 and sheet.body.startswith('"1"')
    numbered = size == 1 and width == 2 and len(heading) == 2 and counts(table.first_column)
    return table.without_first_column() if sheet.cornered or as_r_writes or numbered else table


def _column_without_numbers(sheet: Sheet, table: Table, reader: FieldReader, size: int) -> Table:
    widths, widest = table.widths, table.widths.max()
    if not (sheet.cornered or counts(table.first_column)):
        return table
    two_names = sheet.separator is not None and len(sheet.heading) == 2 and all(sheet.heading)
    open_ended = widths.size > 2 and re.match(r".*[,;\t] *(\"\")?\n", sheet.body)
    if widths.min() == 1 and (widest == 2 or (widest == 1 and (sheet.indexed or two_names or open_ended))):
        raise reader.error(table.lines[np.argmin(widths)], "a value is missing")
    if widest == 2:
        return _without_index(table, reader)
    if widest > 2 and (sheet.cornered or (widths.size > 2 and table.width)):
        raise reader.error(table.lines[0], f"there are {widest - 1} columns beside the row numbers; keep one")
    return table


def _has_pandas_heading(sheet: Sheet) -> bool:
    """Return whether the first line is the heading 0 that pandas writes above a column.

    A program that writes one whole number as 2.0 does not write another as 0, so that is no value.
    """
    if sheet.titles or not re.match(r'"?0"?[ ,;]*\n', sheet.body):
        return False
    return bool(re.search(r'\.0"?[ ,;]*\n', sheet.body)) and not re.search(r'\n"?-?\d+"?[ ,;]*\n', sheet.body)


def _without_index(table: Table, reader: FieldReader) -> Table:
    index = table.first_column
    if (back := np.flatnonzero(index[1:] <= index[:-1])).size:
        cause = (
            f"row number {index[back[0] + 1]:.15g} follows {index[back[0]]:.15g}; sort the rows, or drop the numbers"
        )
        raise reader.error(table.lines[back[0] + 1], cause)
    return table.without_first_column()


def _require_one_column(reader: FieldReader, table: Table) -> None:
    if table.width != 1:
        row = np.argmax(table.widths)
        raise reader.error(table.lines[row], f"there are {table.widths[row]} values beside the label; keep one column")


def _require_no_hidden_gap(sheet: Sheet, table: Table, reader: FieldReader) -> None:
    """Raise an error if a numeric heading may hide an empty cell, by making the count of values come out right."""
    one_gap = table.lines[-1] - table.lines[0] == table.lines.size
    if one_gap and re.match(rf'"?(0|{table.values.size})"?[,;]*\n', sheet.body) and not (sheet.labels or sheet.titles):
        gap = table.lines[np.argmax(np.diff(table.lines))] + 1
        cause = f"a value is missing, if line {sheet.start} is a heading or a count; otherwise remove this line"
        raise reader.error(gap, cause)


def _require_wrapped(sheet: Sheet, table: Table, reader: FieldReader, shape: tuple[int, ...]) -> None:
    """Allow one list that goes on from line to line. A full block could be a table, so it needs more evidence."""
    widths = table.widths
    wrapped = (widths[:-1] == widths[0]).all() and widths[-1] <= widths[0]
    tabular = (
        sheet.separator is not None
        or len(sheet.heading) == widths[0]
        or (len(shape) > 1 and shape[::-1] == (widths.size, widths[0]))
    )
    if not wrapped or (table.width and tabular):
        row = np.argmax(widths > 1)
        raise reader.error(
            table.lines[row],
            f"{widths[row]} values on one of {widths.size} lines leave the order ambiguous; "
            "give a vector as one row or one column",
        )
    if table.width:
        warnings.warn(
            f"{reader.path}: its {widths.size} lines of {widths[0]} values were read line by line", stacklevel=1
        )


def _length_hint(sheet: Sheet, table: Table, size: int) -> str:
    count, rows = table.values.size, table.widths.size
    if count == size + 1 and rows > 1 and table.widths[0] == 1 and table.values[0] in (0, size):
        return f"; if line {table.lines[0]} is a count or a heading, put # before it"
    if rows == size > 1 and table.width:
        return f"; it has {table.width} columns, and the first does not number the rows in order. Keep one"
    gaps = np.flatnonzero(np.diff(table.lines) > 1)
    if count < size and gaps.size and table.lines[-1] - table.lines[0] + 1 == size:
        return f"; line {table.lines[gaps[0]] + 1} has no value"
    if count < size and sheet.titles:
        return _title_hint(sheet)
    if rows == 1 and count == 2 * size:
        return f"; if line {table.lines[0]} has decimal commas, separate its values by semicolons"
    return ""


def _title_hint(sheet: Sheet) -> str:
    return f"; line {sheet.titles[-1][0]}, {quote(sheet.titles[-1][1])}, was taken for a title" if sheet.titles else ""


def _order(sheet: Sheet, table: Table, reader: FieldReader) -> int:
    """Return the number of rows of the matrix. Fortran may wrap each of them, or all of them as one list."""
    widths, size = table.widths, math.isqrt(table.values.size)
    if table.width == widths.size:
        return size
    if size**2 == table.values.size and sheet.separator is None and sheet.labels is None and widths[0] > 1:
        ends = np.cumsum(widths[:-1])[widths[:-1] != widths[0]]
        if widths.max() == widths[0] and not (ends % size).any() and not _are_triplets(table):
            return size
    if table.width is None:
        usual = np.bincount(widths).argmax()
        row = np.argmax(widths != usual)
        raise reader.error(table.lines[row], f"this row has {widths[row]} values, and others have {usual}")
    hint = _title_hint(sheet) if widths.size < table.width else ""
    if _are_triplets(table):
        header = f"%%MatrixMarket matrix coordinate real general' and 'N N {widths.size}"
        hint = f"; if these are a row, a column and a value, counted from 1, put the lines '{header}' above them"
    raise ValueError(f"{reader.path}: H must be a square matrix, but this table is {widths.size} x {table.width}{hint}")


def _are_triplets(table: Table) -> bool:
    if table.width != 3:
        return False
    indices = table.values.reshape(-1, 3)[:, :2]
    return bool(((indices >= 0) & (indices % 1 == 0)).all())
