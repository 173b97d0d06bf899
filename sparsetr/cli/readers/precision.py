"""How far the entries of a matrix may have been rounded, as their digits show.

No file says whether its numbers are exact, so the rules for taking them as exact are heuristics.
"""

import re
from dataclasses import dataclass
from decimal import Decimal

import numpy as np

from sparsetr.arrays import Indices, Vector

FULL_DIGITS = 15  # With these, a text is as good as the arithmetic that is done on it.
SINGLE_DIGITS = 7
SAMPLE_VALUES = 2000  # The digits of this many values are counted,
SAMPLE_LENGTH = 20_000  # and those in this many characters of the text.
# Rounding seldom gives three zeros in the last decimal places, or ten in the last binary ones.
SPARE_ZEROS = 3
SPARE_BITS = 10
# A person may have typed this many different values, of this many digits.
TYPED_VALUES = 20
TYPED_DIGITS = 3

_FRACTION = re.compile(r"(?<![\w.])\d*\.\d+(?:e[+-]?\d{1,3})?(?![\w.])", re.ASCII)


@dataclass
class Spelling:
    """What a reader has seen of the way in which a file writes its numbers.

    Attributes
    ----------
    sample
        The first numbers of a text, as they are written. It is empty for a binary file.
    digits
        The number of significant digits, if the format fixes it.
    has_exponents
        Whether any number in the whole text has one.
    """

    sample: str = ""
    digits: int | None = None
    has_exponents: bool = False

    def note(self, numbers: str) -> None:
        if "e" in numbers or "E" in numbers or "D" in numbers or "d" in numbers:
            self.has_exponents = True
        if len(self.sample) < SAMPLE_LENGTH:
            self.sample += numbers[:SAMPLE_LENGTH].lower().replace("d", "e") + " "


@dataclass(frozen=True)
class Rounding:
    """The rounding of each of the different `magnitudes` of the entries, which are sorted.

    Attributes
    ----------
    errors
        Half a unit in the last place, or 0 for a magnitude that is evidently exact.
    groups
        Magnitudes with the same number here were rounded in the same direction.
    likely_exact
        Whether only the format gives cause for doubt, and not the values.
    """

    digits: int
    magnitudes: Vector
    errors: Vector
    groups: Indices
    likely_exact: bool = False


def rounding_of(entries: Vector, spelling: Spelling) -> Rounding | None:
    """Return the rounding of these entries, or None if they are exact or have double precision."""
    few = _spread(entries)
    may_be_decimal = bool(spelling.sample) and _most_digits(_shortest(few)) < FULL_DIGITS
    if not (may_be_decimal or _are_single(few)) or not entries.any():
        return None  # This spares most large matrices the sorting.
    magnitudes = np.unique(np.abs(entries[entries != 0]))
    # The text shows any zeros at the end of a fraction, and the values show the digits of the entries further on.
    written = [number for number in map(Decimal, _FRACTION.findall(spelling.sample)) if number]
    numbers = written + _shortest(_spread(magnitudes))
    if may_be_decimal and _most_digits(numbers) < FULL_DIGITS:
        return _decimal_rounding(magnitudes, numbers, spelling)
    return _single_rounding(magnitudes) if _are_single(magnitudes) else None


def _decimal_rounding(magnitudes: Vector, numbers: list[Decimal], spelling: Spelling) -> Rounding | None:
    """The writer kept a number of significant digits or of decimals. The coarser of the two units is its own."""
    digits = max(_most_digits(numbers), spelling.digits or 0)
    if digits <= TYPED_DIGITS and magnitudes.size <= TYPED_VALUES:
        return None
    places = np.floor(np.log10(magnitudes)) + 1 - digits
    if spelling.digits is None:
        places = np.maximum(places, min(0, *(int(number.as_tuple().exponent) for number in numbers)))
    errors = _half_units(magnitudes, np.maximum(10.0**places, np.finfo(float).tiny), 10**SPARE_ZEROS)
    # Whole numbers and fractions such as 0.25 are exact, unless the writer had no room for more, as in 9.02402e+06.
    whole = not (magnitudes % 2.0**-SPARE_BITS).any()
    had_room = errors.max() <= 0.5 or not spelling.has_exponents
    if not errors.any() or (whole and had_room and spelling.digits is None):
        return None
    # A format that is known to round may also have written 6002.003 as 6002.
    return Rounding(digits, magnitudes, errors, np.arange(magnitudes.size), whole and errors.max() < 0.5)


def _single_rounding(magnitudes: Vector) -> Rounding | None:
    """Values that differ by a power of two were rounded alike. Whole numbers are exact while the format has room."""
    fractions, exponents = np.frexp(magnitudes)
    errors = _half_units(magnitudes, np.ldexp(np.finfo(np.float32).epsneg.item(), exponents), 2**SPARE_BITS)
    if not errors.any() or (errors.max() <= 0.5 and not (magnitudes % 1).any()):
        return None
    return Rounding(SINGLE_DIGITS, magnitudes, errors, np.unique(fractions, return_inverse=True)[1])


def _half_units(magnitudes: Vector, units: Vector, round_multiple: int) -> Vector:
    return np.where(np.rint(magnitudes / units) % round_multiple == 0, 0.0, units / 2)


def _spread(values: Vector) -> Vector:
    return values[:: 1 + values.size // SAMPLE_VALUES]


def _shortest(values: Vector) -> list[Decimal]:
    return [Decimal(repr(value)).normalize() for value in values.tolist()]


def _most_digits(numbers: list[Decimal]) -> int:
    return max((len(number.as_tuple().digits) for number in numbers), default=0)


def _are_single(values: Vector) -> bool:
    with np.errstate(over="ignore"):
        return bool((values.astype(np.float32) == values).all())
