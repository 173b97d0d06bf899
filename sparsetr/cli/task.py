"""What a command works on: a gallery problem, a model file or a quadratic from files, in one form."""

import argparse
import os
from collections.abc import Callable
from contextlib import chdir
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy.optimize import Bounds, OptimizeResult

import sparsetr
from sparsetr import problems
from sparsetr.arrays import Vector
from sparsetr.cli.digits import Source
from sparsetr.cli.model import load_model
from sparsetr.cli.parameters import as_options, convert_parameters
from sparsetr.cli.programs import solve_program
from sparsetr.cli.readers.arrays import number_or_vector, read_hessian, read_vector
from sparsetr.cli.readers.capacity import BYTES_PER_UNKNOWN, require_memory
from sparsetr.cli.readers.labels import Labels
from sparsetr.cli.readers.mps import read_program
from sparsetr.cli.readers.precision import Spelling
from sparsetr.inputs.shapes import Shape
from sparsetr.inputs.vectors import as_bounds

CHECK_KEYWORDS = ("fun", "args", "jac", "hess", "hessp", "bounds", "constraints")


@dataclass(frozen=True)
class Task:
    """A problem that is ready to solve.

    `solve` takes the solver's options. `keywords` holds the start, the bounds and any callbacks, under the
    names that `sparsetr.minimize` gives them. `source` has the matrices of a problem that was read from files.
    """

    name: str
    parameters: dict[str, Any]
    size: int
    shape: tuple[int, ...] | None
    keywords: dict[str, Any]
    solve: Callable[..., OptimizeResult]
    source: Source | None = None

    @property
    def title(self) -> str:
        return f"{self.name} {as_options(self.parameters)}".rstrip()

    def sides(self) -> tuple[Vector, Vector]:
        """Return the lower and the upper bounds, as vectors."""
        bounds = self.keywords.get("bounds")
        if "x0" in self.keywords and (own := Shape.of(self.keywords["x0"])):
            bounds = own.arguments({"bounds": bounds}).get("bounds")
        return as_bounds(bounds, self.size)


def gallery_task(arguments: argparse.Namespace) -> Task:
    """Return the gallery problem that the arguments name."""
    name = arguments.problem
    try:
        defaults = problems.parameters(name)
    except ValueError as error:
        if os.path.isfile(f"{name}.py"):
            raise ValueError(f"the gallery has no problem named {name!r}; did you mean {name}.py?") from None
        if os.path.isfile(name):
            raise ValueError(f"{name} is not a .py model file; `sparsetr qp` reads matrices") from None
        raise ValueError(str(error).partition("; choose from")[0] + " (see `sparsetr list`)") from None
    parameters = convert_parameters(name, arguments.parameters, defaults)
    # Every grid has at least two dimensions. Running out of memory later could get the process killed.
    least = max(parameters.get("n", 0), max(parameters.get("grid", 0), 0) ** 2)
    require_memory(name, f"{least:,} variables", BYTES_PER_UNKNOWN * least)
    problem = problems.get(name, **parameters)
    start = _start(arguments, problem.shape or (problem.x0.size,))
    keywords = {key: getattr(problem, key, None) for key in ("x0", *CHECK_KEYWORDS) if key != "args"} | start
    return Task(problem.name, parameters, problem.x0.size, problem.shape, keywords, partial(problem.solve, **start))


def model_task(arguments: argparse.Namespace, path: str) -> Task:
    """Return the problem in the model file at `path`."""
    folder = os.getcwd()  # The model may leave it.
    keywords, parameters = load_model(path, arguments.problem, arguments.parameters)
    own, size = Shape.of(keywords["x0"]), int(np.size(keywords["x0"]))
    shape = keywords.pop("shape", own and own.lengths)
    if keywords.get("hess") is not None:
        keywords_to_solve = {key: value for key, value in keywords.items() if key != "hessp"}
    else:
        keywords_to_solve = keywords
    with chdir(folder):
        start = _start(arguments, own.lengths if own else shape or (size,))
    if own and start:
        start["x0"] = start["x0"].reshape(own.lengths)
    solve = partial(sparsetr.minimize, **keywords_to_solve | start)
    return Task(arguments.problem, parameters, size, shape, keywords | start, solve)


def quadratic_task(arguments: argparse.Namespace) -> Task:
    """Return the quadratic in the files that the arguments name."""
    if arguments.linear is None:
        return _program_task(arguments)
    style: dict[str, Any] = {"decimal_comma": arguments.decimal_comma, "labels": Labels()}
    spelling = Spelling()
    hessian = read_hessian(arguments.hessian, triangle=arguments.triangle, spelling=spelling, **style)
    size = hessian.shape[0]
    linear = read_vector(arguments.linear, size, **style)
    lower, upper = (
        default if given is None else number_or_vector(flag, given, size, finite=False, **style)
        for flag, given, default in (("--lower", arguments.lower, -np.inf), ("--upper", arguments.upper, np.inf))
    )
    keywords = {"bounds": Bounds(lower, upper), **_start(arguments, (size,), style["labels"])}
    solve = partial(sparsetr.solve_qp, c=linear, **keywords)
    source = Source(arguments.hessian, spelling, [hessian], solve)
    return Task(arguments.hessian, {}, size, None, keywords, partial(solve, hessian), source)


def _program_task(arguments: argparse.Namespace) -> Task:
    """Return the program in an MPS or QPS file."""
    for flag in ("lower", "upper", "triangle"):
        if getattr(arguments, flag) not in (None, False):
            raise ValueError(f"--{flag} is for a matrix H, which needs c too. An MPS or QPS file has its own bounds")
    program = read_program(arguments.hessian)
    size = program.c.size
    start = _start(arguments, (size,))
    keywords = {"bounds": Bounds(program.lower, program.upper), **start}

    def solve(H: Any, A: Any, **options: Any) -> OptimizeResult:
        return solve_program(replace(program, H=H, A=A), **start | options)

    source = Source(arguments.hessian, program.spelling, [program.H, program.A], solve)
    return Task(arguments.hessian, {}, size, None, keywords, partial(solve, program.H, program.A), source)


def _start(arguments: argparse.Namespace, shape: tuple[int, ...], labels: Labels | None = None) -> dict[str, Any]:
    if arguments.x0 is None:
        return {}
    return {"x0": number_or_vector("--x0", arguments.x0, shape, decimal_comma=arguments.decimal_comma, labels=labels)}
