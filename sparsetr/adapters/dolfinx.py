"""`minimize` for an energy that is written in UFL, on a mesh of FEniCSx."""

from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

import sparsetr
from sparsetr.adapters import petsc
from sparsetr.adapters.dolfinx_energy import Energy
from sparsetr.adapters.dolfinx_fields import Field
from sparsetr.adapters.libraries import library
from sparsetr.adapters.relay import dressing_interrupted, refuse_supplied, relaying
from sparsetr.arrays import Vector
from sparsetr.inputs.shapes import converted
from sparsetr.inputs.vectors import as_bounds, from_sides
from sparsetr.linalg.ranks import ranks_of
from sparsetr.workspace import present

__all__ = ["minimize"]


def minimize(energy: Any, u: Any, bcs: Any = (), *, bounds: Any = None, **options: Any) -> OptimizeResult:
    """Minimise an energy over the Function u, within bounds on its degrees of freedom. All ranks make the same call.

    The residual and the Hessian are derived from the form. The preconditioner is sparsetr's multigrid on one rank, and
    PETSc's on several. If u has a component for each dimension, either gets the rigid-body modes.

    Parameters
    ----------
    energy : ufl.Form
        A functional of u, with no test or trial function. Where it is not finite, the step is rejected.
    u : dolfinx.fem.Function
        The start. It is overwritten by the best point, with its ghost values, however the run ends.
    bcs : DirichletBC or sequence of them, optional
        They take the place of the bounds where they hold.
    bounds : pair, optional
        ``(lower, upper)``. Each is None, a number, a number for each component, or a Function in the space of u,
        whose values may be infinite.
    **options
        Those of `sparsetr.minimize`. `x_scale` may be a Function. Arrays and functions, `constraints` too, are in terms
        of the entries of ``u.x.array`` that this rank owns.

    Returns
    -------
    scipy.optimize.OptimizeResult
        As from `sparsetr.minimize`, with u as its ``x``. Here, in `callback` and in an exception's
        ``sparsetr_result``, ``x``, ``jac``, ``active_mask`` and ``multipliers`` are Functions.
    """
    refuse_supplied(options, ("x0", "args", "jac", "hess", "hessp", "comm"), "the energy and u")
    _require_functional(energy, u)
    field = Field(u)
    comm, start = field.comm if field.comm.size > 1 else None, field.read(u)
    lower, upper = _box(bounds, bcs, field, u.x.array.size)
    if hasattr(options.get("x_scale"), "function_space"):
        options["x_scale"] = field.given(options["x_scale"], "x_scale")
    if "near_nullspace" not in options:
        options["near_nullspace"] = field.rigid_body_modes()
    model = Energy(energy, u, field)

    def dress(result: OptimizeResult) -> OptimizeResult:
        return converted(result, lambda entries: field.make(entries if comm is None else field.read(entries)))

    def deliver(result: OptimizeResult) -> OptimizeResult:
        result.x = field.write(field.read(dress(result).x), u)
        present(options.get("workspace"), shaped=field.make)
        return result

    options, first = relaying(options, dress, comm), np.clip(start, lower, upper)
    try:
        with dressing_interrupted(deliver):
            if comm is None:
                given = {"jac": model.gradient, "hess": model.hessian, "bounds": from_sides(lower, upper)}
                return deliver(sparsetr.minimize(model.value, first, **given, **options))
            return deliver(petsc.minimize(model.as_tao(first), bounds=(lower, upper), **options))
    except BaseException as error:
        if not hasattr(error, "sparsetr_result"):
            field.write(start, u)
        raise


def _require_functional(energy: Any, u: Any) -> None:
    fem, ufl = library("dolfinx.fem", "dolfinx"), library("ufl", "dolfinx")
    if not isinstance(energy, ufl.Form):
        raise TypeError(f"energy: expected a UFL form such as psi * dx, not yet compiled, got {type(energy).__name__}")
    if not isinstance(u, fem.Function):
        raise TypeError(f"u: expected a dolfinx Function, got {type(u).__name__}")
    if u.x.array.dtype != np.float64:
        raise TypeError(f"u: expected values of float64, got {u.x.array.dtype}")
    if energy.arguments():
        raise ValueError("energy: it has a test or trial function. Give the energy itself, and not its derivative")
    if u not in energy.coefficients():
        raise ValueError("energy: it does not depend on u")


def _box(bounds: Any, bcs: Any, field: Field, with_ghosts: int) -> tuple[Vector, Vector]:
    """Return the bounds of this rank's entries. They are equal where a Dirichlet condition holds."""
    if bounds is not None and (not isinstance(bounds, tuple | list) or len(bounds) != 2):
        raise TypeError("bounds: expected the pair (lower, upper), each a Function, a number or None")
    lower, upper = (
        field.given(missing if side is None else side, f"bounds: {name}")
        for side, name, missing in zip(bounds or (None, None), ("lower", "upper"), (-np.inf, np.inf), strict=True)
    )
    values = np.full(with_ghosts, np.nan)
    for condition in bcs if isinstance(bcs, tuple | list) else [] if bcs is None else [bcs]:
        if not isinstance(condition, library("dolfinx.fem", "dolfinx").DirichletBC):
            raise TypeError(f"bcs: expected results of dolfinx.fem.dirichletbc, got {type(condition).__name__}")
        space = condition.function_space
        if not field.space._cpp_object.contains(getattr(space, "_cpp_object", space)):
            raise ValueError("bcs: a condition is not on the space of u, nor on one of its subspaces")
        condition.set(values)
    fixed = ~np.isnan(values := values[: field.size])
    lower[fixed] = upper[fixed] = values[fixed]
    with ranks_of(field.comm if field.comm.size > 1 else None).together():
        return as_bounds(from_sides(lower, upper), field.size)
