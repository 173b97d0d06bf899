"""A reduced functional as `fun`, `jac` and `hessp`."""

import inspect
import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import numpy as np

from sparsetr.adapters.pyadjoint_controls import FlatControls
from sparsetr.arrays import Vector
from sparsetr.errors import EvaluationError

# dolfin raises a plain RuntimeError, and `math` a plain ValueError, so only their words tell a failed solve from a bug.
FAILED_SOLVE = re.compile(
    r"converge|diverge|singular|unable to solve|(KSP|SNES)Solve|math domain|expected a \w+ input", re.IGNORECASE
)


def blocks_of(functional: Any) -> list[Any]:
    """Return the blocks on the tape that depend on the controls. A functional of the user's own may have no tape."""
    reached, blocks = {id(control.block_variable) for control in functional.controls}, []
    for block in functional.tape.get_blocks() if hasattr(functional, "tape") else ():
        if any(id(variable) in reached for variable in block.get_dependencies()):
            reached.update(id(variable) for variable in block.get_outputs())
            blocks.append(block)
    return blocks


def communicator(functional: Any) -> Any:
    """Return the communicator of a mesh under the controls or on the tape if it has several ranks, or else None."""
    values = [control.control for control in functional.controls]
    values += [variable.output for block in blocks_of(functional) for variable in block.get_dependencies()]
    return next((comm for comm in map(_comm_of, values) if comm is not None and comm.size > 1), None)


def _comm_of(value: Any) -> Any:
    """Return the communicator of a mesh of dolfin, or of a Function of dolfin or dolfinx. Anything else has None."""
    space = getattr(value, "function_space", None)
    if space is not None and not callable(space):
        return getattr(getattr(space, "mesh", None), "comm", None)
    mesh = space().mesh() if space is not None and hasattr(value, "vector") else value
    return mesh.mpi_comm() if hasattr(mesh, "mpi_comm") else None


def has_second_derivatives(functional: Any, base: type) -> bool:
    """Return whether every block overrides the tangent and the Hessian of pyadjoint's `base`, which only raise."""

    def replaces(kind: type, method: str) -> bool:
        return any(getattr(kind, name) is not getattr(base, name) for name in (method, f"{method}_component"))

    if getattr(functional, "derivative_components", None):  # The Hessian would need the adjoints that this leaves out.
        return False
    kinds = {type(block) for block in blocks_of(functional)}
    return all(replaces(kind, "evaluate_tlm") and replaces(kind, "evaluate_hessian") for kind in kinds)


@contextmanager
def borrowed(functional: Any, pyadjoint: Any) -> Iterator[None]:
    """Meanwhile nothing is annotated, and products of floats have the right second derivative."""
    with ExitStack() as stack:
        stack.enter_context(pyadjoint.stop_annotating())
        while pyadjoint.annotate_tape():  # pyadjoint 2023 counts pauses against each `continue_annotation`.
            stack.enter_context(pyadjoint.stop_annotating())
        for block in blocks_of(functional):
            if type(block) is getattr(pyadjoint.adjfloat, "MulBlock", None):
                block.evaluate_hessian_component = partial(_of_product, block.get_dependencies())
                stack.callback(delattr, block, "evaluate_hessian_component")
        yield


def _of_product(factors: Any, inputs: Any, hessians: Any, adjoints: Any, variable: Any, index: int, *_: Any) -> float:
    """Return the second-order adjoint of a factor. Up to 2025.4, pyadjoint's own may take that factor for the other."""
    tangent = factors[1 - index].tlm_value or 0.0
    return float(hessians[0]) * float(inputs[1 - index]) + float(adjoints[0]) * float(tangent)


class TapeModel:
    """The tape is at one point at a time. Its derivatives take no x, and a product needs the adjoint before it.

    Attributes
    ----------
    replays
        The evaluations that the solver has not asked for.
    """

    def __init__(self, functional: Any, controls: FlatControls, comm: Any) -> None:
        self._functional, self._controls, self._comm = functional, controls, comm
        self._only = getattr(functional, "derivative_components", None)
        self._x: Vector | None = None
        self._checkpoints: list[Any] = []
        self._has_adjoint = self._products_fail = self.used = False
        self.replays = 0

    def value(self, x: Vector) -> float:
        self._x, self._has_adjoint, self.used = None, False, True
        f = _rejecting_failure(self._functional, self._controls.each(x))
        if not isinstance(f, float | int | np.number):
            raise TypeError(f"reduced_functional: its value must be one number, not a {type(f).__name__}")
        self._x, self._checkpoints = x, self._held()
        return float(f)

    def gradient(self, x: Vector) -> Vector:
        if self._disturbed:
            self._replay(x)
        derivative = self._functional.derivative
        gradient = self._controls.flat(_rejecting_failure(derivative, **_raw(derivative)), self._only)
        self._has_adjoint = True
        return gradient

    def product(self, x: Vector, v: Vector) -> Vector:
        """Once the tape has proved unable to give products, the solver is left to take differences of gradients."""
        if self._products_fail:
            raise EvaluationError("the tape gives no Hessian products")
        if self._disturbed or not self._has_adjoint:
            self.gradient(x)
        hessian = self._functional.hessian
        try:
            return self._controls.flat(_rejecting_failure(hessian, self._controls.shaped(v), **_raw(hessian)))
        except (RuntimeError, TypeError, AttributeError) as error:  # Such as a block's None for a zero derivative.
            self._products_fail = True
            if not isinstance(error, NotImplementedError):
                warnings.warn(f"The tape's Hessian failed, so gradients stand in for it: {error!r}", stacklevel=1)
            raise EvaluationError(str(error)) from error

    def leave_at(self, x: Vector) -> None:
        """Have the controls and all that depends on them hold their values at x."""
        elsewhere = self._disturbed or self._x is None or not np.array_equal(x, self._x)
        if elsewhere if self._comm is None else self._comm.allreduce(elsewhere):
            # The controls come first, in case the simulation fails.
            for control, value in zip(self._functional.controls, self._controls.each(x), strict=True):
                control.update(value)
            self._replay(x)

    @property
    def _disturbed(self) -> bool:
        """Whether someone else, such as the user's callback, has evaluated the functional since."""
        return any(now is not then for now, then in zip(self._held(), self._checkpoints, strict=False))

    def _held(self) -> list[Any]:
        return [control.block_variable.checkpoint for control in self._functional.controls]

    def _replay(self, x: Vector) -> None:
        self.replays += 1
        self.value(x)


def _raw(method: Callable[..., Any]) -> dict[str, Any]:
    """Return the keywords that ask `method` to apply no Riesz map. They changed in pyadjoint 2025.10."""
    parameters = inspect.signature(method).parameters
    if "apply_riesz" in parameters:
        return {"apply_riesz": False}
    return {"options": {"riesz_representation": "l2"}} if "options" in parameters else {}


def _rejecting_failure(function: Callable[..., Any], *arguments: Any, **keywords: Any) -> Any:
    try:
        return function(*arguments, **keywords)
    except Exception as error:
        numerical = isinstance(error, ArithmeticError | np.linalg.LinAlgError) or "Convergence" in type(error).__name__
        if numerical or (isinstance(error, RuntimeError | ValueError) and FAILED_SOLVE.search(str(error))):
            raise EvaluationError(f"{type(error).__name__}: {error}") from error
        raise
