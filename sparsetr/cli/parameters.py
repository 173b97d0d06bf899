"""A problem's parameters, from the text of their options."""

import argparse
import difflib
import inspect
from collections.abc import Mapping
from typing import Any

from sparsetr.cli.numerals import parse_number
from sparsetr.cli.parser import count, flag_of, number
from sparsetr.options import FLAGS

TRUTH = {
    "true": True,
    "yes": True,
    "on": True,
    "1": True,
    "false": False,
    "no": False,
    "off": False,
    "0": False,
}
OTHER_OPTIONS = (*FLAGS, "x0", "decimal_comma", "output", "plot", "quiet", "json", "traceback")


def convert_parameters(label: str, given: Mapping[str, str | None], defaults: Mapping[str, Any]) -> dict[str, Any]:
    """The value of each parameter of the problem `label`: as `given`, in the type of its default, or that."""
    values = dict(defaults)
    for name, text in given.items():
        if name not in defaults:
            raise ValueError(f"{label} has no parameter {flag_of(name)}; {_hint(name, defaults)}")
        try:
            values[name] = _convert(text, defaults[name])
        except argparse.ArgumentTypeError as error:
            raise ValueError(f"{flag_of(name)}: {error}") from None
    for name, value in values.items():
        if value is inspect.Parameter.empty:
            raise ValueError(f"{label} needs a value for {flag_of(name)}")
    return values


def as_options(parameters: Mapping[str, Any]) -> str:
    """The parameters as they would be typed."""
    plain = {name: value for name, value in parameters.items() if isinstance(value, str | int | float)}
    return " ".join(f"{flag_of(name)} {value}" for name, value in plain.items())


def _hint(name: str, defaults: Mapping[str, Any]) -> str:
    if name in OTHER_OPTIONS:
        return "that is an option of `run`, not of `check`"
    if close := difflib.get_close_matches(name, [*defaults, *OTHER_OPTIONS], n=1, cutoff=0.7):
        return f"did you mean {flag_of(close[0])}?"
    return f"it takes {', '.join(map(flag_of, defaults)) or 'none'}"


def _convert(text: str | None, default: Any) -> Any:
    if isinstance(default, bool):
        if text is not None and text.lower() not in TRUTH:
            raise argparse.ArgumentTypeError(f"expected true or false, not {text!r}")
        return text is None or TRUTH[text.lower()]
    if text is None:
        raise argparse.ArgumentTypeError("expected a value")
    if isinstance(default, int):
        return count(text)
    if isinstance(default, float):
        return number(text)
    if isinstance(default, str) or (value := parse_number(text)) is None:
        return text
    return int(text) if text.lstrip("+-").isdigit() else value
