"""Decimal text to float64, correctly rounded, several times as fast as NumPy's parser.

A number is m 10^e with an integer m of up to 19 digits. Both factors are held as the sum of two floats, which gives the
product to about 2^-100. If that leaves the rounding in doubt, or the text is anything but plain, the kernel gives up.
"""

from fractions import Fraction
from functools import cache

import numpy as np
from numpy.typing import NDArray

from sparsetr.arrays import Vector
from sparsetr.kernels.jit import kernel

# Within these powers of ten, no part of a product overflows or loses digits to underflow.
LARGEST_POWER = 250
MOST_DIGITS = 19  # They fit in 64 bits.
DOUBT = 2.0**-95
SPLITTER = 2.0**27 + 1  # Veltkamp's.
LINE_FEED, TAB, SPACE, QUOTE, PLUS, MINUS, POINT, ZERO, NINE = b'\n\t "+-.09'
SMALL_D, SMALL_E, SMALL_F, SMALL_I, SMALL_N = b"defin"
CASE_BIT = 32


@cache
def powers_of_ten() -> NDArray[np.float64]:
    """Row `LARGEST_POWER` + e holds 10^e, as its nearest float and the remainder."""
    exact = [Fraction(10) ** power for power in range(-LARGEST_POWER, LARGEST_POWER + 1)]
    return np.array([(float(value), float(value - Fraction(float(value)))) for value in exact])


@kernel
def _halves(a: float) -> tuple[float, float]:
    scaled = SPLITTER * a
    high = scaled - (scaled - a)
    return high, a - high


@kernel
def _nearest(digits: np.uint64, power: float, remainder: float) -> float:
    """The float nearest to digits (power + remainder), or NaN if it is too near a tie to tell."""
    a = np.float64(digits)
    rest = np.float64(np.int64(digits - np.uint64(a)))
    product = float(a * power)
    (a1, a2), (b1, b2) = _halves(a), _halves(power)
    error = ((a1 * b1 - product) + a1 * b2 + a2 * b1) + a2 * b2  # Exact (Dekker, 1971).
    low = float(error + (a * remainder + rest * power))
    below, above = product + (low - DOUBT * product), product + (low + DOUBT * product)
    return below if below == above else np.nan


@kernel
def _spells_inf(text: NDArray[np.uint8], at: int) -> bool:
    return text[at] | CASE_BIT == SMALL_I and text[at + 1] | CASE_BIT == SMALL_N and text[at + 2] | CASE_BIT == SMALL_F


@kernel
def parse_rows(text: NDArray[np.uint8], separator: int, powers: NDArray[np.float64], out: Vector) -> tuple[int, int]:
    """Fill `out` from lines of equally many numbers, and return the counts of lines and columns, or zeros.

    `text` ends in a line feed, at which every inner loop stops. A `separator` of `SPACE` means any spaces and tabs.
    """
    at = count = rows = width = 0
    tab = TAB if separator != TAB else SPACE
    while at < text.size:
        while text[at] == SPACE or text[at] == tab:
            at += 1
        quoted = text[at] == QUOTE
        at += quoted
        negative = text[at] == MINUS
        at += negative or text[at] == PLUS
        digits, seen, significant, exponent, fraction = np.uint64(0), 0, 0, 0, False
        infinite = _spells_inf(text, at)
        while ZERO <= text[at] <= NINE or (text[at] == POINT and not fraction):
            if text[at] == POINT:
                fraction = True
            else:
                digits = digits * np.uint64(10) + np.uint64(text[at] - ZERO)
                seen += 1
                significant += significant > 0 or text[at] != ZERO
                exponent -= fraction
            at += 1
        if text[at] | CASE_BIT == SMALL_E or text[at] | CASE_BIT == SMALL_D:
            at += 1
            sign = -1 if text[at] == MINUS else 1
            at += text[at] == MINUS or text[at] == PLUS
            first, written = at, 0
            while ZERO <= text[at] <= NINE:
                written = 10 * written + (text[at] - ZERO)
                at += 1
            if not 0 < at - first <= 4:
                return 0, 0
            exponent += sign * written
        at += 3 * infinite
        if (
            not (seen or infinite)
            or significant > MOST_DIGITS
            or abs(exponent) > LARGEST_POWER
            or quoted != (text[at] == QUOTE)
        ):
            return 0, 0
        value = _nearest(digits, powers[LARGEST_POWER + exponent, 0], powers[LARGEST_POWER + exponent, 1])
        if value != value or count == out.size:
            return 0, 0
        out[count] = (-1.0 if negative else 1.0) * (np.inf if infinite else value)
        count += 1
        at = end = at + quoted
        while text[at] == SPACE or text[at] == tab:
            at += 1
        if text[at] == LINE_FEED:
            rows, width, at = rows + 1, width or count, at + 1
            if count != rows * width:
                return 0, 0
        elif text[at] == separator:
            at += 1
        elif separator != SPACE or at == end:
            return 0, 0
    return rows, width
