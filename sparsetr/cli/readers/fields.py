"""From lines of text to numbers: comments, decimal commas, and errors that name the line."""

import math
import re
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from sparsetr.cli.numerals import parse_number, plain
from sparsetr.cli.readers.bulk import LONG_TEXT, parse_rows
from sparsetr.cli.readers.precision import Spelling

# A comment starts a line or follows a space, so that "5%" and "1.#INF" are not cut down to numbers.
# Nor is a spreadsheet's "#N/A" a comment, or the sign in "5 %".
_COMMENT = re.compile(
    r"""^\s*"?(?:%|!|//|\#(?!N/A|DIV/0|VALUE!|REF!|NUM!|NAME\?|NULL!)).*
      | \s(?:%(?=.*[^\W\d])|!|//|\#(?!N/A|DIV/0|VALUE!|REF!|NUM!|NAME\?|NULL!)).*""",
    re.VERBOSE,
)
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
END_OF_FILE = "\x1a"  # Appended by DOS tools, such as `copy`.
# A text is parsed in pieces of about this many characters, so that one odd line slows down only its own piece.
STRETCH_LENGTH = LONG_TEXT
QUOTED_LENGTH = 40  # Enough of a line or a field to find it by, and short enough for a one-line message.


def content(line: str) -> str:
    """Return `line` without its comment and its line end."""
    return _COMMENT.sub("", plain(line)).rstrip("\n" + END_OF_FILE)


def quote(text: str) -> str:
    """Return a piece of a file as an error message shows it."""
    text = text.strip()
    return repr(text if len(text) <= QUOTED_LENGTH else text[:QUOTED_LENGTH] + "...")


def pieces(text: str) -> Iterator[str]:
    """Runs of whole lines, from a text that ends with one."""
    start = 0
    while start < len(text):
        end = text.find("\n", start + STRETCH_LENGTH) + 1 or len(text)
        yield text[start:end]
        start = end


class FieldReader:
    """Converts the fields of one file, in which a comma may be the decimal mark.

    Whether "1,234" is near one or above a thousand depends on the other fields, so `finish` must be called.
    """

    def __init__(self, path: str, *, decimal_comma: bool, finite: bool, spelling: Spelling | None = None) -> None:
        self.path = path
        self.spelling = spelling or Spelling()
        self._finite = finite
        self.comma_is_decimal = decimal_comma
        self._first_with: dict[str, tuple[int, str]] = {}

    def error(self, line: int, cause: str) -> ValueError:
        """Return the error to raise for a fault on `line`."""
        return ValueError(f"{self.path}, line {line}: {cause}")

    def block(self, line: int, text: str, separator: str | None = None) -> NDArray[np.float64] | None:
        """Return the rows in `text`, which begins on `line`, parsed in bulk. None leaves them to `value`."""
        if separator != "," and "," in text:
            if "." in text or not (self.comma_is_decimal and "," in self._first_with):
                return None
            text = text.replace(",", ".")
        elif "." not in self._first_with and (point := text.find(".")) >= 0:
            start, end = text.rfind("\n", 0, point) + 1, text.find("\n", point)
            if (rows := parse_rows(text, separator)) is not None:
                self._first_with["."] = line + text.count("\n", 0, point), text[start:end]
            return self._accepted(rows, text)
        return self._accepted(parse_rows(text, separator), text)

    def _accepted(self, rows: NDArray[np.float64] | None, text: str) -> NDArray[np.float64] | None:
        if rows is None or not (np.isfinite(rows) if self._finite else ~np.isnan(rows)).all():
            return None
        self.spelling.note(text)
        return rows

    def value(self, line: int, field: str) -> float:
        """Return the number in `field`."""
        if not field:
            raise self.error(line, "a value is missing")
        value = parse_number(field.replace(",", "."))
        if value is None:
            grouped = re.fullmatch(r"[+-]?\d{1,3}([.,'\s]\d{3})+([.,]\d*)?", field)
            hint = "; write it without thousands separators" if grouped else ""
            raise self.error(line, f"{quote(field)} is not a number{hint}")
        if math.isnan(value) or (self._finite and math.isinf(value)):
            hint = "" if self._finite else "; write inf or -inf for no bound"
            raise self.error(line, f"{quote(field)} is not a finite number{hint}")
        if "," in field:
            self._first_with.setdefault(",", (line, field))
            self.comma_is_decimal = self.comma_is_decimal or not _THOUSANDS.fullmatch(field)
        elif "." in field:
            self._first_with.setdefault(".", (line, field))
        self.spelling.note(field.replace(",", "."))
        return value

    def finish(self) -> None:
        """Raise `ValueError` if the file as a whole leaves the meaning of a comma in doubt."""
        if "," not in self._first_with:
            return
        line, field = self._first_with[","]
        if "." in self._first_with:
            other_line, other = self._first_with["."]
            raise self.error(
                line,
                f"{quote(field)} has a comma, but {quote(other)} on line {other_line} has a point; "
                "use one decimal mark, and no thousands separators",
            )
        if not self.comma_is_decimal:
            raise self.error(
                line,
                f"the comma in {quote(field)} is ambiguous: pass --decimal-comma if it is the decimal mark, "
                "or remove it if it separates thousands",
            )
