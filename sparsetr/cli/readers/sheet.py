"""The parts of a text of numbers: titles, a heading, labels, the separator, and the lines that hold the values.

The size of what is read is always checked. That is what makes it safe to skip titles: a value that was skipped by
mistake cannot go unnoticed.
"""

import json
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice

from sparsetr.cli.numerals import parse_number, plain
from sparsetr.cli.readers.fields import END_OF_FILE, FieldReader, content, quote

Line = tuple[int, str]

BLANK = re.compile(r"""[\s,;|"'`\[\]]*""")
_WORD = re.compile(r"(?<![\w.#/])[^\W\d][\w/]*")
_NOT_TITLES = {"inf", "infinity", "nan", "na", "n/a", "null", "none"}
_LABEL = re.compile(r"[^\W\d]|\d{1,4}([-/.])\d{1,2}\1\d{1,4}")  # A word or a date.
_INDEX_HEADING = re.compile(r"""["]?(i|id|idx|index|row|node)"? *[,;\t][^,;\t]*[,;\t]*""", re.IGNORECASE)
_CORNER = re.compile(r'(?:"")?([,;|\t])')
_COMMA_BETWEEN_DIGITS = re.compile(r"\d,\d|^[+-]?,\d")
_TWO_INTEGERS = re.compile(r"[+-]?\d*,(0|[1-9]\d*)")
_NUMBERED = re.compile(r"(\d+),(0|[1-9]\d*)(e[+-]?\d+)?", re.IGNORECASE)
_GROUPED = re.compile(r"[1-9]\d{0,2},\d{3}\.\d*")
_QUOTED_COMMA = re.compile(r'(?:^|[,;\s])"[^",]*\d,\d[^"]*"')
# By a character of each: what PETSc puts above a rank's slice, R's console before a line, and PETSc after an index.
_ORNAMENTS = {"P": r"^ *Process \[\d+\] *$", "]": r"^ *\[\d+\](?= +\S)", ":": r"(?<=\d):(?= +\S+ *$)"}


@dataclass(frozen=True)
class Sheet:
    """A text, taken apart.

    Attributes
    ----------
    titles
        The lines above the values. The last may be a heading.
    body, start
        The lines of values, without comments and `labels`, and the number of the first.
    separator
        What stands between the values of a row, with None for white space.
    labels
        The words that name the rows, if words do.
    """

    titles: list[Line]
    body: str
    start: int
    separator: str | None
    labels: list[str] | None = None

    @property
    def heading(self) -> list[str]:
        """The fields of the last title, unless it reads as prose."""
        text = self.titles[-1][1] if self.titles else ""
        return [] if self.separator == "," and ", " in text else trimmed(split(text, self.separator))

    @property
    def cornered(self) -> bool:
        """Whether the heading is empty above the first column, which therefore labels the rows."""
        return bool(self.titles) and _has_empty_corner(self.titles[-1][1], self.body[: self.body.find("\n")])

    @property
    def indexed(self) -> bool:
        """Whether the heading says so in that way, or by a usual name for row numbers."""
        return self.cornered or (bool(self.titles) and bool(_INDEX_HEADING.fullmatch(self.titles[-1][1].strip(" "))))


def read_sheet(text: str, reader: FieldReader, *, decimal_comma: bool, square: bool) -> Sheet:
    """Return the parts of `text`, which holds a matrix if `square`, and otherwise a vector."""
    if (sheet := _labelled_sheet(text := _without_nesting(text))) is not None:
        if sheet.separator is not None:
            return sheet
        separator = _separator(reader, sheet, decimal_comma, square)
        return Sheet(sheet.titles, sheet.body, sheet.start, separator, sheet.labels)
    titles, lines = [], _filled_lines(text)
    for number, offset, line in lines:  # noqa: B007
        if not _is_title(line):
            break
        titles.append((number, line))
    else:
        raise _no_data(reader, titles)
    following = next(lines, None)
    if following is not None and _is_numeric_heading(line, following[2], decimal_comma):
        titles.append((number, line))
        number, offset, _ = following
    sheet = Sheet(titles, _body(text[offset:]), number, None)
    return Sheet(titles, sheet.body, number, _separator(reader, sheet, decimal_comma, square))


def split(line: str, separator: str | None) -> list[str]:
    """Return the fields of a line, without their quotes."""
    if '"' in line:
        mark = r"\s+" if separator is None else re.escape(separator)
        marked = re.sub(f'("[^"]*")|{mark}', lambda match: match[1] or "\n", line if separator else line.strip())
        fields = marked.split("\n")
    else:
        fields = line.split(separator)
    return [field.strip().strip("\"'").strip() for field in fields]


def trimmed(fields: list[str]) -> list[str]:
    """Without the empty fields that a spreadsheet leaves at the end."""
    while fields and not fields[-1]:
        fields.pop()
    return fields


def _filled_lines(text: str) -> Iterator[tuple[int, int, str]]:
    """Yield the number, offset and content of each line that has any."""
    for number, match in enumerate(re.finditer(r".*\n?", text), 1):
        if not BLANK.fullmatch(line := content(match[0])):
            yield number, match.start(), line


def _without_nesting(text: str) -> str:
    """Return a JSON list of lists with a row on each line, however it was laid out. Any other text stays as it is."""
    if re.match(r"\s*\[\s*\[", text):
        with suppress(ValueError, TypeError, RecursionError):
            rows = json.loads(text, parse_float=str, parse_int=str, parse_constant=str)
            if all(isinstance(row, list) for row in rows):
                return "".join(" ".join(row) + "\n" for row in rows)
    return text


def _body(text: str) -> str:
    """Return the same lines without comments and ornaments. A large file is searched only for what it may hold."""
    text = plain(text)
    if any(mark in text for mark in f"#%!/{END_OF_FILE}"):
        text = re.sub(f"(?m)^.*[#%!/{END_OF_FILE}].*", lambda match: content(match[0]), text)
    for sign, ornament in _ORNAMENTS.items():
        if sign in text:
            text = re.sub(ornament, "", text, flags=re.MULTILINE)
    if "[" in text or "]" in text:
        text = re.sub(r"(?m)^[ \[]*\[|\][\],; ]*$", "", text)
    return text if text.endswith("\n") else text + "\n"


def _is_title(text: str) -> bool:
    words = {word.lower() for word in _WORD.findall(text)}
    return bool(words - _NOT_TITLES) or not (words or re.search(r"[\d#]", text))


def _has_empty_corner(line: str, following: str) -> bool:
    corner = _CORNER.match(line)
    return corner is not None and corner[1] in following and not following.lstrip(" ").startswith(corner[1])


def _is_numeric_heading(line: str, following: str, decimal_comma: bool) -> bool:
    """Return whether `line` is the heading that pandas gives an index and columns that have numbers for names."""
    if decimal_comma and line.startswith(","):
        return line == ",0" and following.startswith("0,")
    return _has_empty_corner(line, following)


def _no_data(reader: FieldReader, titles: list[Line]) -> ValueError:
    """Raises for the field that kept a line of numbers from being read, if there is one."""
    for number, text in titles:
        fields = re.split(r"[\s,;]+", text.strip())
        if any(parse_number(field) is not None for field in fields):
            for field in filter(None, fields):
                reader.value(number, field)
    return ValueError(f"{reader.path} holds no numbers")


def _labelled_forms(line: str) -> list[tuple[str | None, int]]:
    """Return each separator with which `line` is a label and then values, and the count of its fields."""

    def is_value(field: str) -> bool:
        return not field or field.lower() in _NOT_TITLES or parse_number(field.replace(",", ".")) is not None

    def is_label(field: str) -> bool:
        return bool(line.startswith('"') or _LABEL.match(field)) and not is_value(field) and not field.endswith(",")

    splits = {mark: split(line, mark) for mark in (";", "|", "\t", None, ",") if mark is None or mark in line}
    return [
        (mark, len(fields))
        for mark, fields in splits.items()
        if len(fields) > 1 and is_label(fields[0]) and all(map(is_value, fields[1:]))
    ]


def _labelled_sheet(text: str) -> Sheet | None:
    """Return the parts of a text whose rows have words for labels.

    Its last two lines tell, since they are no titles.
    """
    end = len(text)
    last: list[str] = []
    while end > 0 and len(last) < 2:
        start = text.rfind("\n", 0, end - 1) + 1
        line, end = content(text[start:end]), start
        if not BLANK.fullmatch(line):
            if not _LABEL.match(line.lstrip('" ')):
                return None
            last.append(line)
    forms = [form for form in _labelled_forms(last[0]) if form in _labelled_forms(last[1])] if last[1:] else []
    if not forms:
        return None
    titles: list[Line] = []
    for number, offset, line in _filled_lines(text):  # noqa: B007
        if any(any(split(line, mark)[1:]) for mark, _ in set(forms) & set(_labelled_forms(line))):
            break
        titles.append((number, line))
    else:
        return None
    if not all(_is_title(title) for _, title in titles[:-1]):
        return None
    # "a 1,5" may also be the label "a 1" and the value 5. A comma in the heading says that it is.
    separator = "," if titles and "," in titles[-1][1] and forms[-1][0] == "," else forms[0][0]
    mark = re.escape(separator) if separator else " \t"
    label = re.compile(f'^ *("[^"\n]*"|[^{mark}\n]+) *[{mark}]', re.MULTILINE)
    body = _body(text[offset:])
    parts = label.split(body)
    rows = parts[::2]
    if "\n" in rows[1:]:  # The quotes keep a row whose one value is missing from looking blank.
        rows[1:] = ['""\n' if row == "\n" else row for row in rows[1:]]
    labels = [name.strip(' "') for name in parts[1::2]] if '"' in body or " " in body else parts[1::2]
    return Sheet(titles, "".join(rows), number, separator, labels)


def _separator(reader: FieldReader, sheet: Sheet, decimal_comma: bool, square: bool) -> str | None:
    body = sheet.body
    for mark in ";|":
        if mark in body:
            return mark
    spacing = "\t" if "\t" in body and re.search(r"\S *\t *\S", body) else None
    if "," not in body:
        return spacing
    heading = sheet.titles[-1][1] if sheet.titles else ""
    top = [line for _, _, line in islice(_filled_lines(body), 2)]
    named = heading.count(",") == 1 and ", " not in heading and not decimal_comma
    counted = [line.partition(",")[0] for line in top] in (["0", "1"], ["1", "2"])
    if "," in heading and (sheet.indexed or (named and counted)):
        return ","
    if counted and not square and all(_GROUPED.fullmatch(field[0]) for field in re.finditer(r"\S+", body)):
        raise reader.error(sheet.start, _ambiguous(top[0], "remove it if it separates thousands", numbered=True))
    for piece in (match[0] for match in re.finditer(r"\S+", body) if "," in match[0]):
        if "." in piece or piece.count(",") > 1 or not _COMMA_BETWEEN_DIGITS.search(piece):
            return ","
    if '"' in body and _QUOTED_COMMA.search(body):
        return ","
    # Each comma now has a digit on either side, as a decimal mark has.
    fields = body.split()
    if decimal_comma and "." not in body:
        return spacing
    if len(fields) == 1:
        return ","
    if decimal_comma or len(fields) > sum(1 for _ in re.finditer(r"\S.*", body)):
        return spacing
    if square:
        return ","
    numbered = counted and all(map(_NUMBERED.fullmatch, fields))
    if all(map(_TWO_INTEGERS.fullmatch, fields)) or (numbered and _count_up(fields)):
        cure = "pass --decimal-comma if it is the decimal mark"
        if not numbered:
            cure += "; otherwise give one column, with no thousands separators"
        raise reader.error(sheet.start, _ambiguous(fields[0], cure, numbered=numbered))
    return spacing


def _count_up(fields: list[str]) -> bool:
    return len({int(field.partition(",")[0]) - row for row, field in enumerate(fields)}) == 1


def _ambiguous(field: str, cure: str, *, numbered: bool) -> str:
    if numbered:
        cure = f"the first column may be row numbers. If so, put the line 'i,value' above it; or {cure}"
    return f"the comma in {quote(field)} is ambiguous: {cure}"
