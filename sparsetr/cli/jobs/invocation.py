"""What `drive` and `step` share: the problem from the arguments, the optimizer, and the telling of results."""

import argparse
import os
import time
from collections.abc import Callable
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from scipy.optimize import Bounds

from sparsetr.api.optimizer import Optimizer
from sparsetr.arrays import Vector
from sparsetr.cli.jobs.exchange import Results, read_results
from sparsetr.cli.jobs.job import Job
from sparsetr.cli.jobs.supervisor import OUTPUT
from sparsetr.cli.numerals import parse_number, plain
from sparsetr.cli.readers.arrays import number_or_vector, read_vector
from sparsetr.inputs.vectors import as_bounds
from sparsetr.options import FLAGS, Options

SETTINGS = ("copy", "format", "keep", "retries", "workers", "no_gradient")
HEADING = f"{'simulation':>10} {'f':>20} {'best f':>20} {'seconds':>9}  folder"
# An error at the start shows so many characters from the end of the program's output.
TAIL = 600


class Invocation:
    """One process's work on a job. `say` prints a line of progress.

    The time spent is that of the drivers, or `by_calendar` all the time since the job began.
    """

    def __init__(
        self, job: Job, arguments: argparse.Namespace, say: Callable[[str], None], by_calendar: bool = False
    ) -> None:
        self.job, self.say, self._headed = job, say, False
        self.problem = _problem(arguments, job.saved_problem())
        given = {name: value for name in (*SETTINGS, *FLAGS) if (value := getattr(arguments, name, None)) is not None}
        if "copy" in given:
            given["copy"] = [_to_copy(path, job.path) for path in given["copy"]]
        # `step` is called again and again, so it remembers its options.
        self.settings = (job.ledger.settings if arguments.command == "step" else {}) | given
        self._options = {name: value for name, value in self.settings.items() if name in FLAGS}
        Options.read(self._options)
        job.bind(self.problem, getattr(arguments, "program", None))
        if self.settings.get("no_gradient") and job.ledger.gradient:
            raise ValueError(f"--no-gradient: {job.name} holds a job that uses the gradient. Name another folder")
        job.ledger.settings = self.settings
        self.bounds = Bounds(self.problem["lower"], self.problem["upper"])
        job.ledger.began = job.ledger.began or time.time()
        self._origin = job.ledger.began if by_calendar else time.time() - job.ledger.seconds

    @cached_property
    def first_point(self) -> Vector:
        """The start, moved inside the bounds. It does not depend on whether there is a gradient."""
        return Optimizer(self.problem["x0"], bounds=self.bounds, **self._options).ask()

    def optimizer(self) -> Optimizer:
        ledger, given = self.job.ledger, {"bounds": self.bounds, "folder": self.job.path / "record", **self._options}
        return Optimizer(self.problem["x0"], jac=bool(ledger.gradient), **given)

    def wanted(self, optimizer: Optimizer) -> list[Vector]:
        """Return the points that can be simulated now."""
        self.job.forget_others(points := list(optimizer.ask(batch=True)))
        return points

    def results(self, folder: Path, cause: str) -> Results | str:
        """Return what a simulation has written, or why it has failed. `cause` is that, if it is known already."""
        ledger = self.job.ledger
        gradient = False if self.settings.get("no_gradient") else ledger.gradient
        try:
            return cause or read_results(folder, self.problem["x0"].size, gradient, ledger.whole_lines)
        except (ValueError, OSError) as error:
            return str(error)

    def begin(self, x: Vector, folder: Path, results: Results | str) -> None:
        """Learn from the first simulation whether there is a gradient, or raise `ValueError` if it has failed."""
        ledger = self.job.ledger
        if isinstance(results, str):
            self.job.forget(x)
            self.save()
            raise ValueError(f"the first simulation, in {self.job.shown(folder)}, failed: {results}{_tail(folder)}")
        ledger.gradient, ledger.whole_lines = results.g is not None, results.whole_lines
        self.save()

    def report(self, x: Vector, folder: Path, results: Results | str) -> None:
        """Count a simulation, and show it."""
        job, failed = self.job, isinstance(results, str)
        job.count(x, None if isinstance(results, str) else results.f)
        if not self._headed:
            self.say(HEADING)
            self._headed = True
        f = "failed" if isinstance(results, str) else f"{results.f:.12e}"
        best = "-" if job.ledger.least is None else f"{job.ledger.least:.12e}"
        line = f"{job.ledger.simulations:10d} {f:>20} {best:>20} {self.seconds:9.1f}  {job.shown(folder)}"
        self.say(line + f": {results}" * failed)

    def tell(self, optimizer: Optimizer, x: Vector, results: Results | str) -> None:
        """Tell the result at the point that was last asked for, after which its folder may go."""
        optimizer.tell(*((None,) if isinstance(results, str) else (results.f, results.g)))
        self.job.forget(x)
        self.save()

    def save(self) -> None:
        self.job.ledger.seconds = self.seconds
        self.job.remove_old()
        self.job.save()

    @property
    def seconds(self) -> float:
        return time.time() - self._origin


def _problem(arguments: argparse.Namespace, saved: dict[str, Vector]) -> dict[str, Vector]:
    """Return x0 and the bounds. For `step`, those that are left out are the job's own."""
    texts = {name: text for name in ("x0", "lower", "upper") if (text := getattr(arguments, name)) is not None}
    files = [name for name, text in texts.items() if parse_number(plain(text).replace(",", ".")) is None]
    style: dict[str, Any] = {"decimal_comma": arguments.decimal_comma}
    if files:
        size = read_vector(texts[files[0]], None, role=f"--{files[0]}", finite=False, **style).size
    elif saved:
        size = saved["x0"].size
    else:
        raise ValueError("--x0 or a bound must be a file, since that gives the number of variables")
    problem = {"lower": np.full(size, -np.inf), "upper": np.full(size, np.inf)}
    problem |= saved if arguments.command == "step" and saved.get("x0", problem["lower"]).size == size else {}
    for name, text in texts.items():
        problem[name] = number_or_vector(f"--{name}", text, size, finite=name == "x0", **style)
    if "x0" not in problem:
        raise ValueError("--x0 is needed to begin a job")
    as_bounds(Bounds(problem["lower"], problem["upper"]), size)
    return {name: problem[name] for name in ("x0", "lower", "upper")}


def _to_copy(text: str, job: Path) -> str:
    path = os.path.abspath(os.path.expanduser(text))
    if not os.path.exists(path):
        raise ValueError(f"--copy: {text}: no such file or folder")
    if job.resolve().is_relative_to(os.path.realpath(path)):
        raise ValueError(f"--copy: {text} holds the job's own folder")
    return path


def _tail(folder: Path) -> str:
    try:
        with (folder / OUTPUT).open("rb") as file:
            file.seek(max(file.seek(0, os.SEEK_END) - TAIL, 0))
            lines = [line.strip() for line in file.read().decode(errors="replace").splitlines() if line.strip()]
    except OSError:
        return ""
    return f". Its output ends: {' | '.join(lines)}" if lines else ". It printed nothing"
