"""The `run` and `qp` commands: solve with progress, then save whatever there is, however it ended."""

import argparse
import os
import warnings
from collections.abc import Callable
from typing import Any

from scipy.optimize import OptimizeResult

from sparsetr.cli.console import Console
from sparsetr.cli.digits import Source, warn_of_few_digits
from sparsetr.cli.outcomes import SIGNAL_OFFSET, ExitCode, Outcome, Signals, exit_code, one_line
from sparsetr.cli.paths import WRITTEN, checked_paths
from sparsetr.cli.plot import save_plot
from sparsetr.cli.progress import Progress
from sparsetr.cli.save import save_result
from sparsetr.cli.summary import result_record, summary_text
from sparsetr.cli.task import Task
from sparsetr.files import Location, write_failure
from sparsetr.kernels.notice import announcing
from sparsetr.options import FLAGS

METHOD_OPTIONS = ("subproblem", "preconditioner", "memory", "threads")


def solve(
    load: Callable[[], Task],
    arguments: argparse.Namespace,
    model: str | None,
    console: Console,
    signals: Signals,
) -> Outcome:
    """Solve the task that `load` gives, as the arguments ask."""
    paths = checked_paths(arguments, model)
    options = {key: paths.get(key, getattr(arguments, key)) for key in FLAGS}
    options = {key: value for key, value in options.items() if value is not None}
    progress = Progress(None if arguments.quiet else console.progress)

    def callback(intermediate_result: OptimizeResult) -> None:
        progress.show(intermediate_result)
        if signals.received:
            raise KeyboardInterrupt
        if isinstance(console.out.failure, BrokenPipeError) and not paths.keys() & WRITTEN:
            raise console.out.failure  # Nobody is left to see the answer.

    # A model's own printing would run into the clock's unfinished line.
    with progress.clock(wanted=model is None), announcing(progress.say):
        task = load()
        progress.begin(f"{task.title}: {task.size:,} variable{'s' * (task.size != 1)}")
        result, outcome = attempt(lambda: task.solve(callback=callback, **options), signals, model)
    outcome = conclude(task, result, outcome, progress.seconds, arguments, paths, signals, model)
    if task.source is not None and outcome.error is None:
        with announcing(progress.say):
            _test_digits(task.source, result, outcome, options, signals)
    return outcome


def _test_digits(
    source: Source, result: OptimizeResult, outcome: Outcome, options: dict[str, Any], signals: Signals
) -> None:
    """Warn if the matrices have too few digits. The result is saved by now, and its summary survives a failure."""

    def callback(intermediate_result: OptimizeResult) -> None:
        if signals.received:
            raise KeyboardInterrupt

    kept = {key: value for key, value in options.items() if key in METHOD_OPTIONS}
    if "max_time" in options:  # The two solves share the time that is left.
        kept["max_time"] = (options["max_time"] - outcome.record["seconds"]) / 2
        if kept["max_time"] <= 0:
            return
    try:
        warn_of_few_digits(source, result, callback=callback, **kept)
    except (Exception, KeyboardInterrupt) as error:
        if signals.received or isinstance(error, KeyboardInterrupt):
            outcome.code, outcome.error = exit_code(error, signals, None), error
        else:
            cause = one_line(error, None)
            warnings.warn(f"{source.path} has few digits, and their effect could not be tested: {cause}", stacklevel=1)


def attempt(solve: Callable[[], OptimizeResult], signals: Signals, model: str | None) -> tuple[OptimizeResult, Outcome]:
    """Solve, and return the result even if an exception has ended the run, provided that it has one."""
    try:
        result = solve()
        return result, Outcome(ExitCode.OK if result.success else ExitCode.UNSUCCESSFUL)
    except BaseException as error:
        if (result := getattr(error, "sparsetr_result", None)) is None:
            raise
        code = exit_code(error, signals, model, under_way=True)
        return result, Outcome(code, error=None if code > SIGNAL_OFFSET else error)  # The summary tells of a signal.


def conclude(
    task: Task,
    result: OptimizeResult,
    outcome: Outcome,
    seconds: float,
    arguments: argparse.Namespace,
    paths: dict[str, Location],
    signals: Signals,
    model: str | None,
) -> Outcome:
    """Write the files that are asked for, and complete the outcome by the summary."""
    outcome.record = result_record(task, result, seconds)
    written = {}

    def write(option: str, writer: Callable[..., None], *data: Any) -> None:
        """Write one file. A failure is reported with the summary, and not in place of it."""
        try:
            writer(paths[option].absolute, *data)
            written[option] = getattr(arguments, option)
        except OSError as error:
            outcome.code = ExitCode.FAILED
            outcome.error = OSError(write_failure(error, paths[option], f"--{option}"))
        except (Exception, KeyboardInterrupt) as error:
            outcome.code, outcome.error = exit_code(error, signals, model, under_way=True), error

    if "output" in paths:
        with signals.held():
            write("output", save_result, result, outcome.record)
    if "plot" in paths:
        write("plot", save_plot, result, task.title, task.shape, task.sides())
    if "checkpoint" in paths and os.path.exists(paths["checkpoint"]):
        written["checkpoint"] = arguments.checkpoint
    outcome.text = "\n" * (not arguments.quiet) + summary_text(outcome.record, written)
    return outcome
