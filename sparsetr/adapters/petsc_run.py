"""`sparsetr.minimize` with both `hess_approx` and a preconditioner of our own, a pair that it refuses."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult, OptimizeWarning

import sparsetr
from sparsetr.constraints.entry import solve
from sparsetr.inputs.problem import PROBLEM_ARGUMENTS, read_problem
from sparsetr.linalg.ranks import ranks_of
from sparsetr.objectives.base import BadStart
from sparsetr.options import OPTION_NAMES, Options


def minimize_with_block(fun: Any, x0: Any, **given: Any) -> OptimizeResult:
    if not (callable(given.get("hess_approx")) and callable(given.get("preconditioner"))):
        return sparsetr.minimize(fun, x0, **given)
    ranks, block = ranks_of(given.pop("comm")), given.pop("hess_approx")
    arguments = {name: given.pop(name, None) for name in PROBLEM_ARGUMENTS} | {"fun": fun}
    if unknown := [name for name in given if name not in OPTION_NAMES]:
        warnings.warn(f"Unknown solver options: {', '.join(unknown)}", OptimizeWarning, stacklevel=3)
    with np.errstate(all="ignore"), ranks.together():
        options, problem = Options.read(given), read_problem(x0, (), arguments, None)
        problem.require_suitable(options, ranks.count)
    try:
        return solve(replace(problem, hess_approx=block), options, ranks)
    except BadStart as error:
        raise ValueError(str(error)) from error.__cause__
