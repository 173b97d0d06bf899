"""Runs a checked problem, with or without constraints."""

from scipy.optimize import OptimizeResult

from sparsetr.constraints.assembly import ConstrainedAssembly
from sparsetr.constraints.presolve import presolved
from sparsetr.inputs.problem import UserProblem
from sparsetr.linalg.ranks import Ranks
from sparsetr.options import Options
from sparsetr.runs import checkpoint
from sparsetr.runs.assembly import Assembly
from sparsetr.runs.run import run
from sparsetr.runs.warm_quadratic import by_active_set


def solve(problem: UserProblem, options: Options, ranks: Ranks) -> OptimizeResult:
    """Turn rows into bounds where that pays, and solve by the method that suits what is left."""
    if problem.constraints and ranks.count == 1 and not _has_rows_on_file(problem, options):
        problem = presolved(problem, options)
    if (result := by_active_set(problem, options)) is not None:
        return result
    return run(problem, options, ranks, ConstrainedAssembly if problem.constraints else Assembly)


def _has_rows_on_file(problem: UserProblem, options: Options) -> bool:
    """Return whether the run goes on from a checkpoint in which no row has become a bound."""
    path = options.resume or options.checkpoint
    saved = {} if path is None else checkpoint.peek(path, ("constr", "bounds"))
    return "constr" in saved and saved.get("bounds") == checkpoint.fingerprint(problem.box)
