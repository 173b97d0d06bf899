"""A warm start on a quadratic, which the active-set method may finish before an interior run is set up."""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy.optimize import OptimizeResult

from sparsetr.arrays import EPS, Indices, Vector
from sparsetr.inputs.problem import UserProblem
from sparsetr.inputs.vectors import as_vector
from sparsetr.kernels.vectors import dot
from sparsetr.kernels.working_set import summarise
from sparsetr.linalg.ranks import Ranks
from sparsetr.linalg.threads import ThreadPool
from sparsetr.objectives.caller import Caller
from sparsetr.objectives.hessians import Constant
from sparsetr.options import Options
from sparsetr.runs.assembly import Assembly
from sparsetr.runs.reporting import Reporter
from sparsetr.runs.run import analysis
from sparsetr.sensitivity.minimiser import Minimiser
from sparsetr.steps.active_set_qp import ActiveSetMethod, suits
from sparsetr.termination.status import Ending, Status, Stop
from sparsetr.trust_region.state import HISTORY
from sparsetr.workspace import Kept, opened


def by_active_set(problem: UserProblem, options: Options) -> OptimizeResult | None:
    """Return the result, which counts as one iteration, or None if the problem is left to the interior method."""
    quadratic, box, ranks = problem.hess, problem.box, Ranks()
    if not (isinstance(quadratic, Constant) and quadratic.warm and suits(quadratic.matrix)):
        return None
    if problem.constraints or not allows_active_set(options):
        return None
    c, n, caller = quadratic.linear, quadratic.linear.size, Caller(ranks)
    with opened(options.workspace, n, ranks) as kept, np.errstate(all="ignore"):
        method = ActiveSetMethod(quadratic.matrix, c, box, box.clip(as_vector(problem.x0, "x0", n)))
        first_f = (dot(0, n, method.x, method.g) + dot(0, n, method.x, c)) / 2
        if (found := method.solve(options.tol, options.maxiter)) is None:
            return None
        x, g, mask, multipliers = found.x, found.g, np.empty(n, int), np.empty(n)
        f, terms, optimality = summarise(x, g, c, box.lower, box.upper, mask, multipliers)
        if not f <= first_f + 1e3 * EPS * terms:  # An indefinite H may have other minimisers, above the start.
            return None
        counts = {"nit": 1, "nfev": 2, "njev": 2, "nhev": 1, "cg_niter": 0}
        snapshot = OptimizeResult(x=x, fun=f, jac=g, **counts, optimality=optimality)
        row = 1, f, optimality, found.relative_step, np.inf, 1.0, True, 0, counts["nfev"]
        ending = Ending.TOLERANCE if found.relative_step <= options.tol else Ending.ROUND_OFF
        reporter = Reporter(options, caller)
        try:
            reporter.iteration(row, lambda: problem.shown(OptimizeResult(snapshot, x=x.copy(), jac=g.copy())))
        except Stop as stop:
            ending = stop.ending
        if kept.lasts:
            kept.conclude(analysis(problem, ending, partial(_minimiser, problem, options.tol, x.copy(), mask.copy())))
    snapshot.update(success=ending.status is Status.CONVERGED, status=ending.status, message=ending.message)
    snapshot.update(noise=4 * EPS * abs(f), jac_noise=0.0, active_mask=mask, multipliers=multipliers)
    snapshot.update(history=np.array([row], HISTORY), subproblem="active-set", preconditioner="direct")
    result = problem.shown(snapshot)
    reporter.summary(result)
    return result


def _minimiser(problem: UserProblem, tol: float, x: Vector, mask: Indices) -> Minimiser:
    """Set an interior run up at the answer, as far as its analysis needs."""
    options = Options(tol=tol, threads=1)
    assembly = Assembly(replace(problem, x0=problem.box.clip(x)), options, Caller(Ranks()), ThreadPool(), Kept())
    state = assembly.first_state()
    parts = assembly.curvature_parts(assembly.derivatives(state), state)
    assembly.provider(parts, state).at(state.point, retry=False)  # This takes the scaling from H.
    state.update_norms(parts.variables.space, parts.variables.box)
    return replace(assembly.minimiser(state), active=assembly.free.restrict(mask))


def allows_active_set(options: Options) -> bool:
    """Return whether the user has left the method open, needs no checkpoint, and allows a step."""
    open_choice = options.subproblem == options.preconditioner == "auto" and options.initial_radius is None
    has_budget = options.maxfev != 1 and options.max_time != 0
    return open_choice and has_budget and options.checkpoint is None and options.resume is None
