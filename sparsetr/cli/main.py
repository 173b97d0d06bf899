"""The entry point: parse the arguments, run one command, and report how it ended."""

import os
import sys
import traceback
import warnings
from collections.abc import Sequence

from sparsetr.cli.console import Console, open_console
from sparsetr.cli.outcomes import SIGNAL_OFFSET, ExitCode, Outcome, Signals, exit_code, one_line
from sparsetr.cli.parser import parse_arguments, split_program


def main(argv: Sequence[str] | None = None) -> int:
    """Run the `sparsetr` command.

    Parameters
    ----------
    argv : sequence of str, optional
        The arguments after the command's name. By default they are the process's own, and the process is
        expected to end when this returns.

    Returns
    -------
    int
        The exit code.
    """
    words = sys.argv[1:] if argv is None else list(argv)
    own = split_program(words)[0]
    as_json = "--json" in own and not {"-h", "--help", "--version"} & set(own)
    signals = Signals()
    with (
        open_console(as_json=as_json, until_exit=argv is None) as console,
        signals.installed(),
        warnings.catch_warnings(),
    ):
        warnings.showwarning = lambda *warning: console.complain("warning", _warning_line(*warning[:4]))
        outcome, model = _execute(words, console, signals)
        with signals.held():
            return _report(outcome, model, console, show_traceback="--traceback" in own)


def _execute(words: list[str], console: Console, signals: Signals) -> tuple[Outcome, str | None]:
    """Run the command. Also return the path of its model file, if it has one."""
    model = None
    try:
        try:
            arguments = parse_arguments(words)
        except SystemExit:  # The help or the version has been printed.
            console.out.write("")
            return Outcome(ExitCode.OK), None
        problem = getattr(arguments, "problem", "")
        if problem.lower().endswith(".py") or os.path.dirname(problem):
            model = os.path.abspath(os.path.expanduser(problem))

        from sparsetr.cli.commands import execute

        return execute(arguments, model, console, signals), model
    except BaseException as error:
        return Outcome(exit_code(error, signals, model), {"success": False}, error=error), model


def _report(outcome: Outcome, model: str | None, console: Console, *, show_traceback: bool) -> int:
    record, message = outcome.record, None
    if outcome.error is not None and outcome.code != ExitCode.CLOSED_PIPE:
        message = "interrupted" if outcome.code > SIGNAL_OFFSET else one_line(outcome.error, model)
        record = {**record, "error": message}
    console.answer(record, outcome.text)
    if message is not None:
        if show_traceback:
            console.err.write("".join(traceback.format_exception(outcome.error)))
        console.complain("error", message)
    failure = console.out.failure
    if failure is not None and not isinstance(failure, BrokenPipeError):
        console.complain("error", f"cannot write to standard output: {failure.strerror}")
        return ExitCode.FAILED
    return int(outcome.code)


def _warning_line(message: Warning | str, category: type[Warning], filename: str, line: int) -> str:
    """Return a warning's text, with its place unless that is inside this package."""
    if filename.startswith(os.path.dirname(os.path.dirname(__file__)) + os.sep):
        return str(message)
    return f"{os.path.basename(filename)}, line {line}: {category.__name__}: {message}"
