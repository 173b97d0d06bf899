"""A vector written as text, in one row or one column.

The length is known beforehand and always checked. That is what makes it safe to skip titles and blank lines:
a value that was skipped by mistake cannot go unnoticed.
"""

import re
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from sparsetr.cli.numerals import parse_number
from sparsetr.cli.readers.fields import FieldReader, content, parse_clean, quote

Line = tuple[int, str]
Row = tuple[int, list[str]]

_BLANK = re.compile(r"""[\s,;|"'\[\]]*""")
_WORD = re.compile(r"(?<![\w.#/])[^\W\d][\w/]*")
_NOT_TITLES = {"inf", "infinity", "nan", "na", "n/a", "null", "none"}
_INDEX_HEADING = re.compile(r"""(""|"?(i|id|idx|index|row|node)"?|) *[,;\t][^,;\t]*[,;\t]*""", re.IGNORECASE)
_COMMA_BETWEEN_DIGITS = re.compile(r"\d,\d|^[+-]?,\d")
_TWO_INTEGERS = re.compile(r"[+-]?\d*,(0|[1-9]\d*)")
_QUOTED_COMMA = re.compile(r'(?:^|[,;\s])"[^",]*\d,\d[^"]*"')
_COMMA_OUTSIDE_QUOTES = re.compile(r'("[^"]*")|,')


def read_text_vector(
    lines: Sequence[str], path: str, size: int, *, decimal_comma: bool, finite: bool
) -> NDArray[np.float64]:
    """The `size` numbers in `lines`."""
    reader = FieldReader(path, decimal_comma=decimal_comma, finite=finite)
    first = next((i for i, line in enumerate(lines) if not _is_title(content(line))), len(lines))
    table = None if any(map(_heads_index, lines[:first])) else parse_clean(lines[first:])
    if table is not None and table.shape in ((size, 1), (1, size)) and reader.accepts(table):
        return table.ravel()

    titles, data = _titles_and_data(lines)
    if not data:
        _explain_no_data(reader, titles)
    indexed = any(_heads_index(text) for _, text in titles)
    separator = (
        "," if indexed and titles[-1][1].count(",") and len(data) > 1 else _separator(reader, data, decimal_comma)
    )
    # Spreadsheets that separate by semicolons are those that write decimal commas.
    reader = FieldReader(path, decimal_comma=decimal_comma or separator == ";", finite=finite)
    rows = _split(data, separator)
    rows = _without_margin(_without_index(rows) if indexed else rows)
    values = [reader.value(number, field) for number, fields in rows for field in fields]
    reader.finish()
    _require_row_or_column(reader, rows)
    if len(values) != size:
        found = f"{len(values)} value{'s' * (len(values) != 1)}"
        hint = _length_hint(titles, rows, values, size)
        raise ValueError(f"{path} holds {found}, but the problem has {size} variables{hint}")
    return np.array(values)


def _titles_and_data(lines: Sequence[str]) -> tuple[list[Line], list[Line]]:
    """The lines above the first line of numbers, and the rest, without comments and blank lines."""
    kept = [(number, content(line)) for number, line in enumerate(lines, 1)]
    kept = [(number, text) for number, text in kept if not _BLANK.fullmatch(text)]
    start = next((i for i, (_, text) in enumerate(kept) if not _is_title(text)), len(kept))
    if start + 1 < len(kept) and kept[start][1] == ",0" and kept[start + 1][1].startswith("0,"):
        start += 1  # The heading that pandas gives an index and an unnamed column.
    titles, data = kept[:start], kept[start:]
    if data:
        data[0] = (data[0][0], data[0][1].removeprefix("["))
        data[-1] = (data[-1][0], re.sub(r"\];?\s*$", "", data[-1][1]))
    return titles, data


def _is_title(text: str) -> bool:
    words = {word.lower() for word in _WORD.findall(text)}
    return bool(words - _NOT_TITLES) or not (words or re.search(r"[\d#]", text))


def _heads_index(title: str) -> bool:
    """Whether `title` is the header of two columns, of which the first numbers the rows."""
    return bool(_INDEX_HEADING.fullmatch(title.strip(" \n")))


def _explain_no_data(reader: FieldReader, titles: list[Line]) -> None:
    """Raise `ValueError`, for the field that kept a line of numbers from being read if there is one."""
    for number, text in titles:
        fields = re.split(r"[\s,;]+", text.strip())
        if any(parse_number(field) is not None for field in fields):
            for field in filter(None, fields):
                reader.value(number, field)
    raise ValueError(f"{reader.path} holds no numbers")


def _separator(reader: FieldReader, data: list[Line], decimal_comma: bool) -> str | None:
    """What stands between the values of a row, with None for white space."""
    whole = "\n".join(text for _, text in data)
    for mark in ";|":
        if mark in whole:
            return mark
    spacing = "\t" if re.search(r"\S *\t *\S", whole) else None
    if "," not in whole:
        return spacing
    if _QUOTED_COMMA.search(whole):
        return ","
    pieces = [(number, piece) for number, text in data for piece in text.split() if "," in piece]
    if not all(piece.count(",") == 1 and _COMMA_BETWEEN_DIGITS.search(piece) for _, piece in pieces):
        return ","
    # Each comma now has a digit on either side, as a decimal mark has.
    fields = whole.split()
    if len(fields) == 1:
        return None if decimal_comma and "." not in whole else ","
    if any("." in piece for _, piece in pieces):
        return ","
    two_columns = len(fields) == len(data) and all(map(_TWO_INTEGERS.fullmatch, fields))
    if two_columns and not decimal_comma:
        raise reader.error(
            data[0][0],
            f"the comma in {quote(fields[0])} is ambiguous: pass --decimal-comma if it is the decimal mark; "
            "otherwise give one column, with no thousands separators",
        )
    return spacing


def _split(data: list[Line], separator: str | None) -> list[Row]:
    """The fields of each line, without quotes and without empty ones at the end."""
    rows = []
    for number, text in data:
        if separator == "," and '"' in text:
            fields = _COMMA_OUTSIDE_QUOTES.sub(lambda match: match[1] or "\n", text).split("\n")
        else:
            fields = text.split(separator)
        fields = [field.strip().strip("\"'").strip() for field in fields]
        while fields and not fields[-1]:
            fields.pop()
        rows.append((number, fields))
    return rows


def _without_margin(rows: list[Row]) -> list[Row]:
    """Drop the empty columns to the left of a spreadsheet's data."""
    margin = min(next((i for i, field in enumerate(fields) if field), 0) for _, fields in rows)
    return [(number, fields[margin:]) for number, fields in rows] if margin else rows


def _without_index(rows: list[Row]) -> list[Row]:
    """Drop a first column that counts the rows, as pandas and R write by default."""
    labels = [parse_number(fields[0]) if fields else None for _, fields in rows]
    if any(labels == list(range(first, first + len(rows))) for first in (0, 1)):
        return [(number, fields[1:] or [""]) for number, fields in rows]
    return rows


def _require_row_or_column(reader: FieldReader, rows: list[Row]) -> None:
    for number, fields in rows:
        if len(fields) > 1 and len(rows) > 1:
            raise reader.error(
                number,
                f"{len(fields)} values on one of {len(rows)} lines leave the order ambiguous; "
                "give a vector as one row or one column",
            )


def _length_hint(titles: list[Line], rows: list[Row], values: list[float], size: int) -> str:
    if len(values) == size + 1 and len(rows) > 1 and values[0] in (0, size):
        return f"; if line {rows[0][0]} is a count or a heading, put # before it"
    if len(values) < size and titles:
        return f"; line {titles[-1][0]}, {quote(titles[-1][1])}, was taken for a title"
    if len(rows) == 1 and len(values) == 2 * size:
        return f"; if line {rows[0][0]} has decimal commas, separate its values by semicolons"
    return ""
