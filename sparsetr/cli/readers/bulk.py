"""Many lines of plain numbers at once, correctly rounded, by the parsers of SciPy and NumPy.

SciPy's Matrix Market reader converts decimals several times as fast as `numpy.loadtxt`. It takes one number a line and
ignores whatever follows it, so the text is checked first and then handed over as a single column.
"""

import io
import re
import warnings

import numpy as np
from numpy.typing import NDArray
from scipy.io import mmread

# A text of fewer characters than this is left to `numpy.loadtxt`, whose time does not matter at that size.
LONG_TEXT = 2**18

# The layout of a line is the line with one character for all digits, one for both signs and one for all exponent
# letters. A long table has few distinct layouts, so checking those is much quicker than checking every line.
_TO_LAYOUT = bytes.maketrans(b"123456789+EdD", b"000000000-eee")
_NUMBER_LAYOUT = r"-?(?:(?:0+(?:\.0*)?|\.0+)(?:e-?0{1,4})?|[iI][nN][fF])"
_FIELD_LAYOUT = re.compile(f'[ \t]*(?:{_NUMBER_LAYOUT}|"{_NUMBER_LAYOUT}")[ \t]*'.encode())


def parse_rows(text: str, separator: str | None) -> NDArray[np.float64] | None:
    """Return the rows of a text that has equally many numbers on each line, or None if it holds anything else.

    A `separator` of None stands for any white space.
    """
    if len(text) >= LONG_TEXT and text.isascii() and text.endswith("\n"):
        rows = _parse_with_scipy(text.encode(), separator.encode() if separator else None)
        if rows is not None:
            return rows
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)  # NumPy only warns of lines that are all blank.
        try:
            return np.loadtxt(
                text.split("\n"), delimiter=separator, comments=None, quotechar=separator and '"', ndmin=2
            )
        except (ValueError, UserWarning):
            return None


def _parse_with_scipy(text: bytes, separator: bytes | None) -> NDArray[np.float64] | None:
    """Return the rows of a text that ends with a line feed, or None unless all hold equally many plain numbers."""
    layouts = text.translate(_TO_LAYOUT).split(b"\n")[:-1]
    width = _common_width(set(layouts), separator)
    if not width:
        return None
    # SciPy knows neither quotes, nor a leading plus sign, nor Fortran's exponent letter.
    to_column = bytes.maketrans(b"dD \t" + (separator or b" "), b"ee\n\n\n")
    column = text.translate(to_column, delete=b'"+')
    header = f"%%MatrixMarket matrix array real general\n{len(layouts) * width} 1\n"
    try:
        values = mmread(io.BytesIO(header.encode() + column)).ravel()
    except (ValueError, OverflowError, RuntimeError):  # The last, if it cannot start its threads.
        return None
    # SciPy adds each value to an array of zeros, which loses the sign of -0.
    zeros = np.flatnonzero(values == 0)
    if zeros.size and b"-" in column:
        words = column.split()
        values[zeros] = [float(words[i]) for i in zeros.tolist()]
    return values.reshape(len(layouts), width)


def _common_width(layouts: set[bytes], separator: bytes | None) -> int:
    """Return the number of fields in each of these layouts, or 0 if that varies or if any field is not one number."""
    widths: set[int] = set()
    fields: set[bytes] = set()
    for layout in layouts:
        row = layout.split(separator) if separator else re.findall(rb"[^ \t]+", layout)
        widths.add(len(row))
        fields.update(row)
    return widths.pop() if len(widths) == 1 and all(map(_FIELD_LAYOUT.fullmatch, fields)) else 0
