"""The result that the user gets. It needs no reduction, so it can be built after any failure."""

from dataclasses import asdict
from typing import NamedTuple

import numpy as np
from scipy.optimize import OptimizeResult

from sparsetr.arrays import Indices, Vector
from sparsetr.kernels.affine import mark_active
from sparsetr.linalg.box import Box, FreeVariables
from sparsetr.termination.status import Ending, Status
from sparsetr.trust_region.state import HISTORY, State

# A variable further from a bound than this fraction of its range, or of the size of x, is never active.
NEAR = 1e-4


class AtBounds(NamedTuple):
    """The active mask of the free variables, and the gradient whose active entries are the bounds' multipliers.

    That is the gradient of the Lagrangian without the terms of the bounds. None stands for the gradient of f.
    """

    active: Indices
    gradient: Vector | None = None


def snapshot(state: State, free: FreeVariables) -> OptimizeResult:
    """Return the current point and the counts, in the user's variables."""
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
    result: OptimizeResult, state: State, free: FreeVariables, ending: Ending, at_bounds: AtBounds
) -> OptimizeResult:
    """Complete a snapshot with the status, the active set and the multipliers of the bounds, and return it."""
    active, lagrangian_gradient = at_bounds.active, result.jac if at_bounds.gradient is None else at_bounds.gradient
    if free.indices is not None:  # A fixed variable counts as at the bound that the negative gradient points to.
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
    """Return the result of a run that could not begin."""
    counts = {"nit": 0, "nfev": 1, "njev": 0, "nhev": 0}
    jac, status = np.full_like(x, np.nan), Status.EVALUATION_FAILED
    return OptimizeResult(x=x, fun=float(f), jac=jac, success=False, status=status, message=message, **counts)


def _message(ending: Ending, state: State) -> str:
    """Return the ending's message, with the noise levels if they were measured and bear on that ending."""
    if not state.noise.measured or not (
        ending.status is Status.CONVERGED or ending in (Ending.NOISE, Ending.NO_PROGRESS)
    ):
        return ending.message
    found = f"{state.noise_level:.1e} in f and {state.noise.gradient:.1e} in the gradient"
    return f"{ending.message} The noise found is {found}."


def active_mask(state: State, box: Box) -> Indices:
    """Return -1 for each variable at its lower bound, 1 for each at its upper bound, and 0 for the others.

    A bound is active if it is near, and the variable's own Newton step -g_i / H_ii would cross it.
    """
    x, g, scaling = state.point.x, state.point.g, state.persistent.scaling
    hessian_norm, typical_entry = float(scaling.hessian_norm), float(state.norms.typical_entry)
    mask = np.empty(x.size, dtype=int)
    mark_active(0, mask.size, x, g, box.lower, box.upper, scaling.weights, hessian_norm, NEAR, typical_entry, mask)
    return mask
