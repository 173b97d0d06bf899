"""`minimize` for a problem that is set up for PETSc's TAO."""

from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from sparsetr.adapters.libraries import library
from sparsetr.adapters.petsc_model import TaoModel, as_aij, has_entries, own_block
from sparsetr.adapters.petsc_multigrid import ShiftedPC
from sparsetr.adapters.petsc_run import minimize_with_block
from sparsetr.adapters.relay import dressing_interrupted, refuse_supplied, relaying
from sparsetr.arrays import Vector
from sparsetr.inputs.matrices import as_columns
from sparsetr.inputs.shapes import converted
from sparsetr.inputs.vectors import as_bounds, from_sides
from sparsetr.linalg.ranks import ranks_of
from sparsetr.termination.status import Status
from sparsetr.workspace import present

__all__ = ["minimize"]

TAO_REASONS = {
    Status.CONVERGED: "CONVERGED_USER",
    Status.MAX_ITERATIONS: "DIVERGED_MAXITS",
    Status.MAX_EVALUATIONS: "DIVERGED_MAXFCN",
    Status.STALLED: "DIVERGED_TR_REDUCTION",
    Status.EVALUATION_FAILED: "DIVERGED_NAN",
}
# The names under which petsc4py keeps the routines of constraints.
TAO_CONSTRAINTS = ("__constraints__", "__equality_constraints__", "__inequality_constraints__")


def minimize(tao: Any, x: Any = None, *, bounds: Any = None, **options: Any) -> OptimizeResult:
    """Do what ``tao.solve(x)`` does, by sparsetr's method. All ranks of x's communicator call it.

    The preconditioner is PETSc's GAMG on the matrix P of ``tao.setHessian``, with the method's diagonal shift.
    The options database changes it, under TAO's prefix: ``-pc_type hypre``. H may be a shell. Without a Hessian,
    curvature comes from gradients.

    Parameters
    ----------
    tao : petsc4py.PETSc.TAO
        It gives the objective, gradient, Hessian and bounds. Its type and tolerances are not used.
        Afterwards its getters describe the result, and its monitors have been called once, with that.
    x : petsc4py.PETSc.Vec, optional
        The start, by default ``tao.getSolution()``. It is overwritten by the best point, however the run ends.
    bounds : pair, optional
        The lower and the upper bound in the place of TAO's: each a Vec, a number or None.
    **options
        Those of `sparsetr.minimize`. `metric` may be a Vec or a Mat, `x_scale` a Vec, and `preconditioner` a
        ``PETSc.PC``. Arrays and functions, `constraints` too, are in terms of this rank's slice. `stateful` is
        true by default if H is a shell.

    Returns
    -------
    scipy.optimize.OptimizeResult
        As from `sparsetr.minimize`. Here, in `callback` and in an exception's ``sparsetr_result``, ``x``, ``jac``,
        ``active_mask`` and ``multipliers`` are Vecs. ``nhev`` counts the calls of the Hessian routine.
    """
    petsc = library("petsc4py.PETSc", "petsc")
    library("mpi4py", "petsc")
    refuse_supplied(options, ("args", "jac", "hess", "hessp", "comm"), "tao")
    x = _start(petsc, tao, x)
    comm = x.getComm().tompi4py() if x.getComm().getSize() > 1 else None
    sides = _sides(tao, x) if bounds is None else bounds
    if isinstance(options.get("metric"), petsc.Mat):
        options["metric"] = own_block(as_aij(options["metric"]))
    with ranks_of(comm).together():
        lower, upper = _box(petsc, sides, x)
        options |= {name: _own(petsc, options[name], name, x) for name in ("metric", "x_scale") if name in options}
        _require_matching(tao, x)
    model = TaoModel(petsc, tao, x, lower == upper)
    options = relaying(options, lambda result: converted(result, model.vec), comm)
    options = _with_curvature(petsc, model, x, tao.getOptionsPrefix(), options)
    shifted = options.get("preconditioner")

    def deliver(result: OptimizeResult) -> OptimizeResult:
        x.setArray(result.x)
        converted(result, model.vec).x = x
        if isinstance(shifted, ShiftedPC) and result.preconditioner == "user":
            result.preconditioner = shifted.name
        _record(tao, result)
        return result

    box, start = from_sides(lower, upper), x.array_r.copy()
    try:
        with dressing_interrupted(deliver):
            result = minimize_with_block(model.value_and_gradient, start, jac=True, bounds=box, comm=comm, **options)
        present(options.get("workspace"), shaped=model.vec)
        return deliver(result)
    finally:
        if isinstance(shifted, ShiftedPC) and options.get("workspace") is None:  # A workspace goes on using it.
            shifted.close()


def _record(tao: Any, result: OptimizeResult) -> None:
    """Leave the result where TAO's getters look for that of ``tao.solve``."""
    tao.setIterationNumber(result.nit)
    tao.setConvergedReason(getattr(tao.Reason, TAO_REASONS.get(result.status, "DIVERGED_USER")))
    if gradient := tao.getGradient()[0]:
        result.jac.copy(gradient)
    else:  # petsc4py takes the Vec only together with a routine, so the user's is registered again.
        for name, register in (("__objgrad__", tao.setObjectiveGradient), ("__gradient__", tao.setGradient)):
            if (registered := tao.getAttr(name)) is not None:
                routine, args, keywords = registered
                register(routine, result.jac.copy(), args, keywords)
    # This is the only way to set these values. It also calls TAO's monitors.
    tao.monitor(result.nit, result.fun, _residual_norm(tao, result), result.get("constr_violation", 0.0))


def _residual_norm(tao: Any, result: OptimizeResult) -> float:
    """Return TAO's norm of the projected gradient. Under constraints, where that need not vanish, `optimality`."""
    if "constr_violation" in result:
        return result.optimality
    projected = result.jac.copy()
    projected.array[result.active_mask.array_r != 0] = 0.0
    weights = tao.getGradientNorm()
    return projected.dot(weights * projected) ** 0.5 if weights else projected.norm()


def _start(petsc: Any, tao: Any, x: Any) -> Any:
    if not isinstance(tao, petsc.TAO) or not tao:
        raise TypeError(f"tao: expected a TAO object from PETSc.TAO().create(), got {type(tao).__name__}")
    if np.dtype(petsc.ScalarType).kind == "c":
        raise TypeError("this PETSc is built for complex numbers, and minimising needs real ones")
    if any(tao.getAttr(name) is not None for name in TAO_CONSTRAINTS):
        raise ValueError("tao: it has constraints other than bounds, which are not read; pass them as constraints=")
    if x is None and not (x := tao.getSolution()):
        raise ValueError("x: pass the start, or give it to tao.setSolution")
    if not isinstance(x, petsc.Vec) or not x:
        raise TypeError(f"x: expected a PETSc Vec, got {type(x).__name__}")
    tao.setSolution(x)
    return x


def _sides(tao: Any, x: Any) -> tuple[Any, Any]:
    """TAO's bounds, whether they were given as vectors or as a routine."""
    lower, upper = tao.getVariableBounds()
    if tao.getAttr("__varbounds__") is not None or not (lower or upper):
        tao.computeVariableBounds(lower := x.duplicate(), upper := x.duplicate())
    return lower or None, upper or None


def _box(petsc: Any, sides: Any, x: Any) -> tuple[Vector, Vector]:
    if not isinstance(sides, tuple | list) or len(sides) != 2:
        raise TypeError("bounds: expected the pair (lower, upper), each a Vec, a number or None")
    given = from_sides(*(_own(petsc, side, "bounds", x) for side in sides))
    lower, upper = as_bounds(given, x.getLocalSize())
    return np.where(lower <= petsc.NINFINITY, -np.inf, lower), np.where(upper >= petsc.INFINITY, np.inf, upper)


def _own(petsc: Any, value: Any, name: str, x: Any) -> Any:
    """Return a copy of this rank's slice of a Vec, or any other value as it is."""
    if not isinstance(value, petsc.Vec):
        return value
    if value.getSizes() != x.getSizes():
        raise ValueError(f"{name}: a Vec has the local and global sizes {value.getSizes()}, but x has {x.getSizes()}")
    return value.array_r.copy()


def _require_matching(tao: Any, x: Any) -> None:
    for matrix in tao.getHessian()[:2]:
        if matrix and matrix.getSizes() != (x.getSizes(),) * 2:
            raise ValueError(
                f"tao: its Hessian has the local and global sizes {matrix.getSizes()}, but x has {x.getSizes()}"
            )


def _with_curvature(petsc: Any, model: TaoModel, x: Any, prefix: str | None, options: dict[str, Any]) -> dict[str, Any]:
    """Return the options, with those added that give H and its preconditioner."""
    options = {name: value for name, value in options.items() if value is not None}
    choice = options.get("preconditioner")
    pc, preconditionable = choice if isinstance(choice, petsc.PC) else None, model.P and has_entries(model.P)
    if pc is not None and not preconditionable:
        raise ValueError("preconditioner: a PC needs entries; give tao.setHessian an assembled matrix as P")
    if not model.H:
        return options
    assembled = has_entries(model.H)
    whole = assembled and model.comm.size == 1
    defaults = {"hess": model.matrix if whole else model.operator, "stateful": not assembled}
    if preconditionable and choice not in ("lowrank", "none"):
        if not whole or model.H != model.P:
            defaults["hess_approx"] = model.block  # It also relaxes each step along the edge of the active set.
        if pc is not None or (choice is None and "hess_approx" not in options):
            with ranks_of(model.comm if model.comm.size > 1 else None).together():
                modes = as_columns(options.get("near_nullspace"), "near_nullspace", x.getLocalSize())
            options["preconditioner"] = ShiftedPC(petsc, model, x, prefix, pc, modes)
            if model.H == model.P:
                defaults["memory"] = 2  # The algebra of more pairs would cost more than the cycles that it saves.
    return defaults | options
