"""One solver on one CUTEst problem, in a forked process that ends as soon as the outcome is known.

To study a single problem: ``load("HS38").solve(verbose=1)``.
"""

import dataclasses
import multiprocessing
import os
import resource
import time
import warnings

import numpy as np
from harness.rule import projected_gradient
from optiprofiler.problem_libs.s2mpj import s2mpj_load
from scipy.optimize import Bounds

from sparsetr.problems import Problem
from sparsetr.problems.problem import products_of

TOLERANCE = 1e-5  # On max |x - P(x - g)|: the usual one for these problems.
BUDGET = 1000  # Evaluations of f.
FEASIBILITY = 1e-12  # TRB oversteps its bounds by round-off.


def load(name: str) -> Problem:
    source = s2mpj_load(name)

    def quiet(function):
        return np.errstate(all="ignore")(function)  # Trial points overflow in many of these problems.

    start, hess = np.clip(source.x0, source.xl, source.xu), quiet(source.hess)
    bounds = Bounds(source.xl, source.xu)
    return Problem(name, quiet(source.fun), quiet(source.grad), start, bounds, hess, products_of(hess))


def hessian_seconds(problem: Problem) -> float:
    """The processor time of one Hessian."""
    start = time.process_time()
    problem.hess(problem.x0)
    return time.process_time() - start


def run(solver, problem: Problem, interrupt: bool, time_cap: int) -> dict:
    """The row for ``solver(problem)``. With `interrupt`, the first solved point ends the run.

    The cap is in processor seconds, so that a busy machine does not change the outcome.
    """
    context = multiprocessing.get_context("fork")
    receiver, sender = context.Pipe(duplex=False)
    child = context.Process(target=_child, args=(solver, problem, interrupt, time_cap, sender))
    child.start()
    sender.close()
    try:
        row = receiver.recv()
    except EOFError:
        row = {"solved": False, "ending": "time cap or crash"}
    child.join()
    return row


def _child(solver, problem, interrupt, time_cap, sender):
    resource.setrlimit(resource.RLIMIT_CPU, (time_cap, time_cap))
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)  # Compiled peers print, whatever their options say.
    referee = _Referee(problem, interrupt, sender)
    watched = dataclasses.replace(problem, fun=referee.fun, jac=referee.jac, hess=referee.hess, hessp=referee.hessp)
    with warnings.catch_warnings(record=True) as referee.warnings:
        try:
            result = solver(watched)
        except Exception as error:
            referee.finish(f"{type(error).__name__}: {error}")
        if isinstance(result, dict):  # Only sparsetr returns an OptimizeResult.
            referee.judge(result.x, result.jac)
            referee.row |= {"fun": float(result.fun), "success": bool(result.success), "nit": int(result.nit)}
            referee.finish(result.status.name)
        referee.finish("gave up")


class _Referee:
    """Counts a solver's calls, and applies the rule wherever it asks for a gradient."""

    def __init__(self, problem, interrupt, sender):
        self._problem, self._interrupt, self._sender = problem, interrupt, sender
        self._start = time.process_time()
        self.warnings = []
        self.row = {"solved": False, "nfev": 0, "njev": 0, "nhev": 0}

    def fun(self, x):
        if self.row["nfev"] == BUDGET and self._interrupt:
            self.finish("budget")
        self.row["nfev"] += 1
        self.row["fun"] = value = float(self._problem.fun(x))
        return value

    def jac(self, x):
        self.row["njev"] += 1
        gradient = self._problem.jac(x)
        self.judge(x, gradient)
        if self.row["solved"] and self._interrupt:
            self.row["nfev"] = max(self.row["nfev"], 1)  # Ipopt asks for its first gradient before any value.
            self.row["fun"] = float(self._problem.fun(x))
            self.finish("solved")
        return gradient

    def hess(self, x):
        self.row["nhev"] += 1
        return self._problem.hess(x)

    def hessp(self, x, v):
        self.row["nhev"] += 1
        return self._problem.hessp(x, v)

    def judge(self, x, gradient):
        lower, upper = self._problem.bounds.lb, self._problem.bounds.ub
        with np.errstate(invalid="ignore"):
            residual = float(np.max(np.abs(projected_gradient(x, gradient, lower, upper))))
        feasible = np.all((lower - FEASIBILITY <= x) & (x <= upper + FEASIBILITY))
        self.row.setdefault("first_residual", residual)
        self.row |= {"residual": residual, "solved": bool(feasible and residual <= TOLERANCE)}

    def finish(self, ending):
        """Leave the process outright, since an exception cannot pass through a Fortran solver."""
        messages = sorted({str(warning.message) for warning in self.warnings})
        seconds = time.process_time() - self._start
        self._sender.send(self.row | {"ending": ending, "seconds": seconds, "warnings": messages})
        os._exit(0)
