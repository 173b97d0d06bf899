"""`minimize` for a reduced functional of pyadjoint, as dolfin-adjoint and dolfinx-adjoint record one."""

import gc
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np
from scipy.optimize import Bounds, OptimizeResult

import sparsetr
from sparsetr.adapters.libraries import library
from sparsetr.adapters.pyadjoint_controls import FlatControls
from sparsetr.adapters.pyadjoint_tape import TapeModel, borrowed, communicator, has_second_derivatives
from sparsetr.adapters.relay import dressing_interrupted, refuse_supplied, relaying
from sparsetr.arrays import Vector
from sparsetr.inputs.shapes import converted
from sparsetr.inputs.vectors import as_bounds, from_sides
from sparsetr.linalg.ranks import ranks_of
from sparsetr.workspace import present

__all__ = ["minimize"]


def minimize(reduced_functional: Any, *, bounds: Any = None, **options: Any) -> OptimizeResult:
    """Minimise a reduced functional, from the values that its controls have on the tape.

    Gradients and Hessian products come from the tape, which is not annotated meanwhile. If a block has no second
    derivative, gradients serve alone. A solver that fails in a trial simulation has the step rejected. However the
    run ends, the tape is left at the best point, which may take one more simulation than `maxfev` allows. On a
    distributed mesh, all ranks make the same call.

    Parameters
    ----------
    reduced_functional : pyadjoint.ReducedFunctional
        Its controls may be Functions, Constants, AdjFloats or arrays. Those that ``derivative_components`` leaves
        out stay as they are.
    bounds : pair, optional
        ``(lower, upper)``, as for pyadjoint's own ``minimize``. Each is None, a number, an object like the control,
        or a list with one of those for each control.
    **options
        Those of `sparsetr.minimize`. `metric` is by default the mass matrix of each Function. It, `x_scale`
        and `hess_approx` may be lists with an entry for each control, and a matrix may be an assembled one of FEniCS.
        ``hessp=None`` leaves the tape's Hessian unused. Anything else, `constraints` too, is in terms of the flat
        vector: the controls' entries one after another, and under MPI this rank's.

    Returns
    -------
    scipy.optimize.OptimizeResult
        As from `sparsetr.minimize`. Here, in `callback` and in an exception's ``sparsetr_result``, ``x``, ``jac``,
        ``active_mask`` and ``multipliers`` have the structure of the controls. ``jac`` holds plain partial
        derivatives, with no Riesz map.
    """
    pyadjoint = library("pyadjoint", "pyadjoint")
    refuse_supplied(options, ("x0", "args", "jac", "comm"), "the reduced functional")
    if not options.get("stateful", True):
        raise ValueError("stateful: a tape gives derivatives only where it was last evaluated, so this must be true")
    functional = _unwrapped(reduced_functional)
    with borrowed(functional, pyadjoint):
        comm = communicator(functional)
        controls = FlatControls(functional.controls, comm)
        model, start = TapeModel(functional, controls, comm), controls.current()
        box = _box(bounds, functional, controls, start, comm)
        for name in ("metric", "x_scale", "hess_approx"):
            options[name] = controls.option(options.get(name), name)
        if options["metric"] is None:
            options["metric"] = controls.metric()
        if has_second_derivatives(functional, pyadjoint.Block):
            options.setdefault("hessp", model.product)
        options = relaying(options | {"stateful": True}, lambda result: converted(result, controls.shaped), comm)

        def deliver(result: OptimizeResult) -> OptimizeResult:
            x = result.x
            converted(result, controls.shaped)
            model.leave_at(x)
            result.nfev += model.replays
            return result

        try:
            with dressing_interrupted(deliver), _collecting_together(model.value, comm) as value:
                result = sparsetr.minimize(value, start, jac=model.gradient, bounds=box, comm=comm, **options)
        except BaseException as error:
            if model.used and not hasattr(error, "sparsetr_result"):
                with suppress(Exception):  # The start itself may be what fails.
                    model.leave_at(start)
            raise
        present(options.get("workspace"), shaped=controls.shaped, surroundings=lambda: borrowed(functional, pyadjoint))
        return deliver(result)


@contextmanager
def _collecting_together(value: Callable[..., float], comm: Any) -> Iterator[Callable[..., float]]:
    """Yield `value`. On several ranks it is wrapped so that garbage is collected only when it is called.

    dolfin's destructors are collective, so ranks that each chose their own moment would wait for each other for ever.
    """
    if comm is None or comm.size == 1 or not gc.isenabled():
        yield value
        return

    def after_collecting(*arguments: Any) -> float:
        gc.collect(1)
        return value(*arguments)

    gc.disable()
    try:
        yield after_collecting
    finally:
        gc.enable()


def _unwrapped(functional: Any) -> Any:
    """Return the functional without its NumPy wrapper, which gathers every vector and may apply a Riesz map."""
    if isinstance(functional, library("pyadjoint.reduced_functional_numpy", "pyadjoint").ReducedFunctionalNumPy):
        functional = functional.rf
    if not (callable(functional) and hasattr(functional, "controls") and hasattr(functional, "derivative")):
        raise TypeError(
            f"reduced_functional: expected ReducedFunctional(J, Control(m)), got {type(functional).__name__}"
        )
    for i, control in enumerate(functional.controls):
        if not hasattr(control, "tape_value"):
            raise TypeError(f"reduced_functional: control {i} is a bare {type(control).__name__}; wrap it in Control")
    if not len(functional.controls):
        raise ValueError("reduced_functional: it has no controls")
    return functional


def _box(bounds: Any, functional: Any, controls: FlatControls, start: Vector, comm: Any) -> Bounds:
    if bounds is not None and not isinstance(bounds, Bounds):
        if not isinstance(bounds, tuple | list | np.ndarray) or len(bounds) != 2:
            raise ValueError(
                "bounds: expected (lower, upper), or for several controls ([lower, lower, ...], [upper, upper, ...])"
            )
        sides = controls.given(bounds[0], "bounds: lower", -np.inf), controls.given(bounds[1], "bounds: upper", np.inf)
        bounds = from_sides(*sides)
    with ranks_of(comm).together():
        lower, upper = as_bounds(bounds, start.size)
    if varied := getattr(functional, "derivative_components", None):
        for own in (own for i, own in enumerate(controls.slices) if i not in varied):
            lower[own] = upper[own] = start[own]
    return from_sides(lower, upper)
