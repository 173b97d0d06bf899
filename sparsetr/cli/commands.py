"""From the parsed arguments to the command that they name."""

import argparse
import shutil
import textwrap
from dataclasses import asdict
from functools import partial

import sparsetr
from sparsetr import problems
from sparsetr.cli.compiling import fill_cache
from sparsetr.cli.console import Console
from sparsetr.cli.jobs.commands import drive, one_step
from sparsetr.cli.outcomes import ExitCode, Outcome, Signals
from sparsetr.cli.parameters import as_options
from sparsetr.cli.solve import solve
from sparsetr.cli.task import CHECK_KEYWORDS, Task, gallery_task, model_task, quadratic_task
from sparsetr.kernels.notice import announcing


def execute(arguments: argparse.Namespace, model: str | None, console: Console, signals: Signals) -> Outcome:
    """Run the command. `model` is the path of its model file, if it has one."""
    if arguments.command == "list":
        return _list(problems.names() if arguments.name is None else [arguments.name], console)
    if arguments.command == "compile":
        return fill_cache(console)
    if arguments.command in ("drive", "step"):
        return (drive if arguments.command == "drive" else one_step)(arguments, console, signals)
    if arguments.command == "qp":
        load = partial(quadratic_task, arguments)
    else:
        load = partial(gallery_task, arguments) if model is None else partial(model_task, arguments, model)
    if arguments.command == "check":
        with announcing(console.progress.line):
            return _check(load())
    return solve(load, arguments, model, console, signals)


def _list(names: list[str], console: Console) -> Outcome:
    width = max(map(len, names))
    entries, lines = [], []
    for name in names:
        description, parameters = problems.describe(name), problems.parameters(name)
        entries.append({"name": name, "description": description, "parameters": parameters})
        lines.append(f"{name:<{width}}  {description}  [{as_options(parameters) or 'no parameters'}]")
    if console.out.is_terminal:  # In a pipe, each problem keeps to one line, for grep.
        columns, indent = shutil.get_terminal_size().columns, " " * (width + 2)
        lines = [textwrap.fill(line, columns, subsequent_indent=indent, break_on_hyphens=False) for line in lines]
    return Outcome(ExitCode.OK, {"problems": entries}, "\n".join(lines))


def _check(task: Task) -> Outcome:
    keywords = {key: task.keywords[key] for key in CHECK_KEYWORDS if key in task.keywords}
    report = sparsetr.check_derivatives(x=task.keywords["x0"], verbose=False, **keywords)
    record = {"problem": task.name, "parameters": task.parameters, "n": task.size, "ok": report.ok}
    return Outcome(ExitCode.OK if report.ok else ExitCode.UNSUCCESSFUL, record | asdict(report), str(report))
