"""The rounding of values that have been printed and read again, as a program's are, from their decimal digits."""

import math
from collections.abc import Iterable

# So many different values must agree in having few digits. A float has at most so many by chance once in 100,000.
LEAST_VALUES, MOST_DIGITS = 4, 11
# A run judges by the values after so many of its latest steps.
RECENT_VALUES = 12


def decimal_rounding(values: Iterable[float]) -> float:
    """Return the unit of the last digit of the first of these values, or zero unless they all have few digits."""
    seen: list[float] = []
    digits = 0
    for value in values:
        if float(text := f"{value:.{MOST_DIGITS - 1}e}") != value:
            return 0.0
        digits = max(digits, len(text.lstrip("-").partition("e")[0].rstrip("0")) - 1)
        seen += [value] * (value not in seen)
    if len(seen) < LEAST_VALUES or not 0 < abs(seen[0]) < math.inf:
        return 0.0
    return 10.0 ** (math.floor(math.log10(abs(seen[0]))) + 1 - digits)
