"""Solves the program of an MPS or QPS file, and shows f as the file defines it."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

from scipy.optimize import Bounds, LinearConstraint, OptimizeResult

import sparsetr
from sparsetr.cli.readers.mps import Program


def solve_program(program: Program, callback: Callable[..., None], **options: Any) -> OptimizeResult:
    """Return the result of `solve_qp`, with the constant in f. The values of a maximisation get their own sign back."""
    sign = -1.0 if program.maximise else 1.0

    def shown(result: OptimizeResult) -> OptimizeResult:
        result.update(fun=sign * result.fun + program.constant, jac=sign * result.jac)
        if "history" in result:
            result.history["fun"] = sign * result.history["fun"] + program.constant
        return result

    if "ftarget" in options:
        options["ftarget"] = sign * (options["ftarget"] - program.constant)
    if program.below.size:
        options["constraints"] = LinearConstraint(program.A, program.below, program.above)
    options |= {
        "bounds": Bounds(program.lower, program.upper),
        "callback": lambda intermediate_result: callback(shown(intermediate_result)),
    }
    try:
        return shown(sparsetr.solve_qp(sign * program.H, sign * program.c, **options))
    except BaseException as error:
        with suppress(AttributeError):
            shown(error.sparsetr_result)  # type: ignore[attr-defined]
        raise
