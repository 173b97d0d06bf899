"""Checking the files that a solve will write, before any time is spent on it."""

import argparse
import os

from sparsetr.cli.numerals import parse_number
from sparsetr.cli.plot import check_plot_format
from sparsetr.cli.readers.variables import split_variable
from sparsetr.cli.save import check_output_format
from sparsetr.files import Location, check_writable

WRITTEN = ("output", "plot", "checkpoint")
READ = {
    "hessian": "H",
    "linear": "c",
    "lower": "--lower",
    "upper": "--upper",
    "x0": "--x0",
    "resume": "--resume",
}


def checked_paths(arguments: argparse.Namespace, model: str | None) -> dict[str, Location]:
    """Return the files to write and to resume from, by option.

    Raises `ValueError` if one cannot be written, or would overwrite an input or another output.
    """
    taken = {} if model is None else {"the model": model}
    for option, role in READ.items():
        text = getattr(arguments, option, None)
        if text is not None and parse_number(text) is None:
            taken[role] = split_variable(text)[0]
    paths = {}
    for option in WRITTEN:
        if (text := getattr(arguments, option, None)) is None:
            continue
        flag, path = f"--{option}", os.path.expanduser(text)
        if path in ("", "-") or not os.path.basename(path):
            raise ValueError(f"{flag}: give a file name, not {text!r}")
        check_writable(path, flag)
        for role, other in taken.items():
            if _same_file(path, other) and (flag, role) != ("--checkpoint", "--resume"):
                raise ValueError(f"{flag}: {text} is also the file of {role}, which it would overwrite")
        taken[flag], paths[option] = path, Location(text, os.path.abspath(path), sole_record=True)
    if "output" in paths:
        check_output_format(arguments.output)
    if "plot" in paths:
        check_plot_format(arguments.plot)
    if getattr(arguments, "resume", None) is not None:
        paths["resume"] = Location(arguments.resume, os.path.abspath(os.path.expanduser(arguments.resume)))
        if not os.path.isfile(paths["resume"]):
            raise ValueError(f"--resume: {arguments.resume}: no such file")
    return paths


def _same_file(first: str, second: str) -> bool:
    try:
        return os.path.samefile(first, second)
    except OSError:
        return os.path.realpath(first) == os.path.realpath(second)
