"""Checks of single values. They need no NumPy, so that the command line can load the options at once."""

import numbers
import os
from collections.abc import Callable
from typing import Any

from sparsetr.files import Location

# SciPy's names for the kinds of difference.
SCHEMES = ("2-point", "3-point", "cs")


def is_operator(value: Any) -> bool:
    return hasattr(value, "matvec") and hasattr(value, "shape")


def real_number(value: Any, name: str) -> float:
    """Return the value as a float, after checking that it is a number."""
    if not isinstance(value, numbers.Real) or isinstance(value, bool):
        raise TypeError(f"{name} must be a number, not {value!r}")
    if value != value:
        raise ValueError(f"{name} must be a number, not NaN")
    return float(value)


def number(value: Any, name: str) -> float:
    """Return the value as a float, after checking that it is a number and at least zero."""
    if real_number(value, name) < 0:
        raise ValueError(f"{name} must be at least 0, not {value}")
    return float(value)


def count(value: Any, name: str, least: int) -> int:
    """Return the value as an int of at least `least`. Floats such as 1e4 will do, and infinity means no limit."""
    whole = min(number(value, name), 2.0**62)
    if whole != int(whole) or whole < least:
        raise ValueError(f"{name} must be a whole number, at least {least}, not {value}")
    return int(whole)


def truth(value: Any, name: str) -> bool:
    if type(value).__name__ not in ("bool", "bool_"):  # NumPy's has had both names.
        raise TypeError(f"{name} must be True or False, not {value!r}")
    return bool(value)


def one_of(value: Any, name: str, names: tuple[str, ...]) -> str:
    if not isinstance(value, str) or value not in names:
        kind = ValueError if isinstance(value, str) else TypeError
        raise kind(f"{name} must be one of {', '.join(map(repr, names))}, not {value!r:.60}")
    return value


def function(value: Any, name: str, hint: str = "") -> Callable[..., Any]:
    if not callable(value) or is_operator(value):
        raise TypeError(f"{name}: expected a function, got {type(value).__name__}{hint}")
    return value


def file_name(value: Any, name: str) -> Location:
    if not isinstance(value, str | os.PathLike):
        raise TypeError(f"{name}: expected a file name, got {value!r}")
    return Location.of(value)
