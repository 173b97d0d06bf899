"""A problem's parameters, from the text of their options."""

import argparse
import difflib
import inspect
from collections.abc import Callable, Mapping
from enum import Enum
from pathlib import Path, PurePath
from typing import Any

import numpy as np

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
MOST_SHOWN = 8  # A longer list would swamp a title.
OTHER_OPTIONS = (*FLAGS, "x0", "decimal_comma", "output", "plot", "quiet", "json", "traceback")


def defaults_of(function: Callable[..., Any]) -> dict[str, Any]:
    """Return the default of each named parameter of a model's function."""
    named = (inspect.Parameter.POSITIONAL_OR_KEYWORD, inspect.Parameter.KEYWORD_ONLY)
    parameters = inspect.signature(function).parameters
    return {name: parameter.default for name, parameter in parameters.items() if parameter.kind in named}


def convert_parameters(label: str, given: Mapping[str, str | None], defaults: Mapping[str, Any]) -> dict[str, Any]:
    """Return each parameter of the problem `label`: the `given` value in the type of its default, or the default."""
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
    """Return the parameters as they would be typed."""
    typed = {name: _as_typed(value) for name, value in parameters.items()}
    return " ".join(f"{flag_of(name)} {text}" for name, text in typed.items() if text is not None)


def _as_typed(value: Any) -> str | None:
    if isinstance(value, tuple | list) and 0 < len(value) <= MOST_SHOWN:
        entries = [text for entry in value if (text := _as_typed(entry)) is not None]
        return ",".join(entries) if len(entries) == len(value) else None
    if isinstance(value, Enum):
        return value.name
    return str(value) if isinstance(value, str | int | float | PurePath | np.number) else None


def _hint(name: str, defaults: Mapping[str, Any]) -> str:
    if name in OTHER_OPTIONS:
        return "that is an option of `run`, not of `check`"
    if close := difflib.get_close_matches(name, [*defaults, *OTHER_OPTIONS], n=1, cutoff=0.7):
        return f"did you mean {flag_of(close[0])}?"
    return f"it takes {', '.join(map(flag_of, defaults)) or 'none'}"


def _convert(text: str | None, default: Any) -> Any:
    if isinstance(default, bool | np.bool_):
        if text is not None and text.lower() not in TRUTH:
            raise argparse.ArgumentTypeError(f"expected true or false, not {text!r}")
        return text is None or TRUTH[text.lower()]
    if text is None:
        raise argparse.ArgumentTypeError("expected a value")
    if isinstance(default, PurePath):
        return Path(text).expanduser() if isinstance(default, Path) else type(default)(text)
    if isinstance(default, tuple | list | np.ndarray):
        return _sequence(text, default)
    if isinstance(default, Enum):
        return _member(text, type(default))
    if isinstance(default, complex):
        try:
            return complex(text)
        except ValueError:
            raise argparse.ArgumentTypeError(f"expected a complex number such as 1+2j, not {text!r}") from None
    if isinstance(default, int | np.integer):
        return count(text)
    if isinstance(default, float | np.floating):
        return number(text)
    if isinstance(default, str) or (value := parse_number(text)) is None:
        return text
    return int(text) if text.lstrip("+-").isdigit() else value


def _sequence(text: str, default: Any) -> Any:
    """Entries between commas, each in the type of the default's entry at its place, or of the last."""
    models = np.atleast_1d(default).tolist() if isinstance(default, np.ndarray) else list(default)
    if any(isinstance(model, tuple | list) for model in models):
        raise argparse.ArgumentTypeError("its default is nested, so it cannot be set from the command line")
    inner = text.strip()
    inner = inner[1:-1] if inner[:1] + inner[-1:] in ("()", "[]") else inner
    words = [word.strip() for word in inner.removesuffix(",").split(",")] if inner else []
    values = [_convert(word, models[min(i, len(models) - 1)] if models else None) for i, word in enumerate(words)]
    if isinstance(default, np.ndarray):
        return np.array(values)
    if not hasattr(default, "_fields"):
        return type(default)(values)
    if len(values) != len(default):
        raise argparse.ArgumentTypeError(f"expected {','.join(default._fields)}, not {text!r}")
    return type(default)(*values)


def _member(text: str, kind: type[Enum]) -> Enum:
    for member in kind:
        if text in (member.name, str(member.value)):
            return member
    raise argparse.ArgumentTypeError(f"expected one of {', '.join(kind.__members__)}, not {text!r}")
