"""The result that the user gets. It needs no reduction, so it can be built after any failure."""

from dataclasses import asdict

import numpy as np
from scipy.optimize import OptimizeResult

from sparsetr.arrays import Indices
from sparsetr.kernels.scaling import mark_active
from sparsetr.linalg.box import FreeVariables
from sparsetr.solver.loop import Solver
from sparsetr.solver.referee import Referee
from sparsetr.solver.state import HISTORY
from sparsetr.solver.status import Ending, Status

# A variable further from a bound than this share of its range, or of the size of x, is never active.
NEAR = 1e-4


def snapshot(solver: Solver, free: FreeVariables) -> OptimizeResult:
    """The current point and the counts, in the user's variables."""
    state = solver.state
    return OptimizeResult(
        x=free.point(state.point.x),
        fun=float(state.point.f),
        jac=state.point.full_gradient.copy(),
        nit=state.nit,
        **asdict(solver.objective.counts),
        cg_niter=solver.stepper.planner.iterations,
        optimality=float(state.optimality),
    )


def final_result(solver: Solver, free: FreeVariables, ending: Ending) -> OptimizeResult:
    solver.source.space.release()
    result = snapshot(solver, free)
    active = _active_mask(solver)
    if free.indices is not None:  # A fixed variable is at the bound that its gradient presses on.
        active = free.extend(active, np.where(result.jac < 0, 1, -1))
    result.update(
        success=ending.status is Status.CONVERGED,
        status=ending.status,
        message=_message(ending, solver.referee),
        noise=float(solver.referee.allowance),
        jac_noise=float(solver.referee.noise.jac),
        active_mask=active,
        multipliers=np.where(active != 0, result.jac, 0.0),
        history=np.array(solver.state.history, dtype=HISTORY),
        subproblem=solver.stepper.planner.method,
        preconditioner=solver.stepper.planner.preconditioner,
    )
    return result


def _message(ending: Ending, referee: Referee) -> str:
    if not referee.noise.fun or not (ending.status is Status.CONVERGED or ending in (Ending.NOISE, Ending.NO_PROGRESS)):
        return ending.message
    return (
        f"{ending.message} The noise found is {referee.allowance:.1e} in f and {referee.noise.jac:.1e} in the gradient."
    )


def _active_mask(solver: Solver) -> Indices:
    """A bound is active if it is near, and the variable's own Newton step -g_i / H_ii would cross it."""
    point, box, units = solver.state.point, solver.box, solver.source.units
    mask, at = np.empty(point.x.size, dtype=int), (point.x, point.g, box.lower, box.upper, units.space.weights)
    units.space.each(mark_active, *at, float(units.stiffness), NEAR, float(solver.state.sizes.length), mask)
    return mask
