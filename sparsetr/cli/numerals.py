"""One number, in the spellings that people and their programs use."""

import re

_LOOKALIKES = str.maketrans(
    {
        "\N{MINUS SIGN}": "-",
        "\N{EN DASH}": "-",
        "\N{INFINITY}": "inf",
        "\N{LEFT DOUBLE QUOTATION MARK}": '"',
        "\N{RIGHT DOUBLE QUOTATION MARK}": '"',
        "\N{ZERO WIDTH NO-BREAK SPACE}": None,  # The byte-order mark of a file appended to another.
        "\N{ZERO WIDTH SPACE}": None,
        # The full-width forms of ASCII, which East Asian keyboards type.
        **{chr(0xFF01 + i): chr(ord("!") + i) for i in range(94)},
    }
)
_NUMBER = re.compile(r"[+-]?(?:(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?|inf|infinity|nan)", re.ASCII | re.IGNORECASE)
# Fortran marks a double's exponent with D, and drops the letter when the exponent has three digits.
_FORTRAN_EXPONENT = re.compile(r"(?<=[\d.])[dq](?=[+-]?\d+$)|(?<=\d)(?=[+-]\d{3}$)", re.IGNORECASE)


def plain(text: str) -> str:
    """Replace the typographic forms that a word processor or a spreadsheet puts into numbers."""
    return text if text.isascii() else text.translate(_LOOKALIKES)


def parse_number(text: str) -> float | None:
    """Return the value of `text`, written with a decimal point, or None if it is not exactly one number."""
    if _NUMBER.fullmatch(text):
        return float(text)
    if "." in text or "d" in text.lower():
        text = _FORTRAN_EXPONENT.sub("e", text)
    return float(text) if _NUMBER.fullmatch(text) else None
