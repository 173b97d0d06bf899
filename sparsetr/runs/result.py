"""The result that the user gets. It needs no reduction, so it can be built after any failure."""

from dataclasses import asdict

import numpy as np
from scipy.optimize import OptimizeResult

from sparsetr.arrays import Indices, Vector
from sparsetr.kernels.affine import mark_active
from sparsetr.linalg.box import Box, FreeVariables
from sparsetr.termination.status import Ending, Status
from sparsetr.trust_region.state import HISTORY, State

# A variable further from a bound than this share of its range, or of the size of x, is never active.
NEAR = 1e-4


def snapshot(state: State, free: FreeVariables) -> OptimizeResult:
    """The current point and the counts, in the user's variables."""
    return OptimizeResult(
        x=free.point(state.point.x),
        fun=float(state.point.user_f),
        jac=state.point.full_gradient.copy(),
        nit=state.nit,
        **asdict(state.counts),
        cg_niter=state.statistics.iterations,
        optimality=float(state.optimality),
    )


def final_result(
    result: OptimizeResult, state: State, free: FreeVariables, ending: Ending, lagrangian_gradient: Vector | None
) -> OptimizeResult:
    """The snapshot, completed. `lagrangian_gradient` is the gradient that the bounds hold, if that is not its `jac`."""
    lagrangian_gradient, active = (
        result.jac if lagrangian_gradient is None else lagrangian_gradient,
        _active_mask(state, free.box),
    )
    if free.indices is not None:  # A fixed variable is at the bound that its gradient presses on.
        active = free.extend(active, np.where(lagrangian_gradient < 0, 1, -1))
    result.update(
        success=ending.status is Status.CONVERGED,
        status=ending.status,
        message=_message(ending, state),
        noise=float(state.noise_level),
        jac_noise=float(state.noise.gradient),
        active_mask=active,
        multipliers=np.where(active != 0, lagrangian_gradient, 0.0),
        history=np.array(state.history, dtype=HISTORY),
        subproblem=state.statistics.method,
        preconditioner=state.statistics.preconditioner,
    )
    return result


def failed_start(x: Vector | None, f: float, message: str) -> OptimizeResult:
    """The result of a run that could not begin."""
    counts = {"nit": 0, "nfev": 1, "njev": 0, "nhev": 0}
    jac, status = np.full_like(x, np.nan), Status.EVALUATION_FAILED
    return OptimizeResult(x=x, fun=float(f), jac=jac, success=False, status=status, message=message, **counts)


def _message(ending: Ending, state: State) -> str:
    if not state.noise.measured or not (
        ending.status is Status.CONVERGED or ending in (Ending.NOISE, Ending.NO_PROGRESS)
    ):
        return ending.message
    found = f"{state.noise_level:.1e} in f and {state.noise.gradient:.1e} in the gradient"
    return f"{ending.message} The noise found is {found}."


def _active_mask(state: State, box: Box) -> Indices:
    """A bound is active if it is near, and the variable's own Newton step -g_i / H_ii would cross it."""
    point, scaling, mask = state.point, state.persistent.scaling, np.empty(state.point.x.size, dtype=int)
    at = point.x, point.g, box.lower, box.upper, scaling.weights
    mark_active(0, mask.size, *at, float(scaling.hessian_norm), NEAR, float(state.norms.typical_entry), mask)
    return mask
