"""A problem from the user's own Python file. Whatever it defines under one of `NAMES` is used, or else reported."""

import argparse
import inspect
import math
import os
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from sparsetr.cli.importing import import_model
from sparsetr.cli.parameters import convert_parameters, defaults_of
from sparsetr.cli.usage import globals_read, set_as_script

# What a model may define: the arguments of `minimize` that describe a problem, and `shape` for plots.
NAMES = (
    *("fun", "x0", "args", "jac", "hess", "hessp", "bounds", "hess_sparsity", "hess_approx"),
    *("metric", "x_scale", "near_nullspace", "preconditioner", "stateful", "constraints", "shape"),
)
REQUIRED = {
    "fun": "the objective, fun(x)",
    "jac": "the gradient, jac(x), or jac = True if fun returns (value, gradient)",
    "x0": "the start, a vector",
}
# Without one of these a run still succeeds, at the answer to another question.
FEASIBLE_SET = ("bounds", "constraints")
# A model with one of these and no `bounds` surely meant to have some.
BOUND_LOOKALIKES = ("lower", "upper", "lb", "ub", "bnds", "bound", "BOUNDS", "lower_bounds", "upper_bounds")
CONSTRAINT_LOOKALIKES = ("cons", "constraint", "CONSTRAINTS", "linear_constraint", "nonlinear_constraint")
LOOKALIKES = (*BOUND_LOOKALIKES, *CONSTRAINT_LOOKALIKES)


def load_model(path: str, label: str, given: Mapping[str, str | None]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Run the file at `path`, called `label` in messages, with the parameters `given` on the command line.

    Returns what it defines out of `NAMES`, and the values of all its parameters.
    """
    folder, namespace = os.getcwd(), vars(import_model(path, label))
    problem = namespace.get("problem")
    if callable(problem) and (inspect.isclass(problem) or not hasattr(problem, "fun")):
        parameters = convert_parameters(label, given, defaults_of(problem))
        if os.getcwd() != folder:  # The user typed a path from where they stand.
            parameters |= {name: folder / parameters[name] for name in given if isinstance(parameters[name], Path)}
        found = _built(problem(**parameters), f"problem() in {label}")
        found = _joined(found, _top_level(namespace), globals_read(problem, namespace), label)
    else:
        parameters, top = convert_parameters(label, given, {}), _top_level(namespace)
        found = _members(problem) | top
        for key in problem.keys() - NAMES if isinstance(problem, Mapping) and "fun" in problem else ():
            warnings.warn(f"{label}: the key {key!r} of problem is unknown, and is not used", stacklevel=1)
        if "args" in top and not isinstance(top["args"], tuple | list) and not _takes(found.get("fun"), top["args"]):
            found = _members(problem) | _without_args(top, label)
    for name in set_as_script(path) & set(FEASIBLE_SET) - set(found):
        raise ValueError(
            f'{label}: {name} is set only under `if __name__ == "__main__"`, which is skipped; '
            f"move it out, or set {name} = None for none"
        )
    return _checked(found, label), parameters


def _members(source: Any) -> dict[str, Any]:
    """Return the entries of a mapping, or the attributes of an object, that say something about the problem."""
    wanted = (*NAMES, *LOOKALIKES)
    if isinstance(source, Mapping):
        return {name: source[name] for name in wanted if name in source}
    return {name: getattr(source, name) for name in wanted if hasattr(source, name)}


def _top_level(namespace: dict[str, Any]) -> dict[str, Any]:
    """Return the members of the file itself.

    A library's namesakes are left out, such as the `shape` of ``from numpy import *``.
    """

    def imported(name: str, value: Any) -> bool:
        foreign = callable(value) and getattr(value, "__module__", None) != namespace["__name__"]
        return inspect.ismodule(value) or (foreign and name in ("shape", *LOOKALIKES))

    return {name: value for name, value in _members(namespace).items() if not imported(name, value)}


def _built(built: Any, label: str) -> dict[str, Any]:
    if isinstance(built, Mapping):
        for key in built.keys() - NAMES:
            raise ValueError(f"{label} returns the unknown key {key!r}; it may have {', '.join(NAMES)}")
    elif not hasattr(built, "fun"):
        raise ValueError(f"{label} must return a dict with fun, jac and x0, not {type(built).__name__}")
    return _members(built)


def _joined(built: dict[str, Any], top: dict[str, Any], read: set[str], label: str) -> dict[str, Any]:
    """Return what problem() has built, with the top-level names that it has neither given nor `read` itself."""
    for name in top.keys() & read & set(FEASIBLE_SET) - set(built):
        raise ValueError(
            f"problem() in {label} reads {name} but does not return it; return {name}={name}, or {name}=None for none"
        )
    spare = {name: value for name, value in top.items() if name not in read}
    for name in spare.keys() & built.keys() & set(NAMES):
        if spare[name] is not built[name]:
            warnings.warn(f"{label}: problem() gives its own {name}, so the top-level one is not used", stacklevel=1)
    if "args" in spare and "args" not in built and not _takes((spare | built).get("fun"), spare["args"]):
        spare = _without_args(spare, label)
    return spare | built


def _takes(fun: Any, args: Any) -> bool:
    """Return whether a top-level `args` is meant for `fun`. It may instead be a script's own parsed command line."""
    try:
        signature = inspect.signature(fun)
    except (TypeError, ValueError):  # Compiled code may have no signature.
        return not isinstance(args, argparse.Namespace)

    def accepts(count: int) -> bool:
        try:
            return bool(signature.bind(*[None] * count))
        except TypeError:
            return False

    return not accepts(1) or (accepts(2) and not isinstance(args, argparse.Namespace))


def _without_args(members: dict[str, Any], label: str) -> dict[str, Any]:
    if members["args"] is not None:
        warnings.warn(f"{label}: args is not passed to fun, which needs only x", stacklevel=1)
    return {name: value for name, value in members.items() if name != "args"}


def _checked(found: dict[str, Any], label: str) -> dict[str, Any]:
    for name, meaning in REQUIRED.items():
        if found.get(name) is None:
            raise ValueError(f"{label} does not define {name}: {meaning}")
    for name in BOUND_LOOKALIKES:
        if name in found and "bounds" not in found:
            raise ValueError(
                f"{label} defines {name} but not bounds; "
                "set bounds = scipy.optimize.Bounds(lower, upper), or bounds = None for none"
            )
    for name in CONSTRAINT_LOOKALIKES:
        if name in found and "constraints" not in found:
            warnings.warn(f"{label} defines {name}, which is not used; to impose it, set constraints", stacklevel=1)
    model = {name: found[name] for name in NAMES if found.get(name) is not None}
    # A zip or a generator can be read only once, and the solve and the plot both need it.
    model |= {name: list(model[name]) for name in ("x0", *FEASIBLE_SET) if isinstance(model.get(name), Iterator)}
    if callable(model["x0"]):
        raise ValueError(f"{label}: x0 must be a vector, not a function")
    if "args" in model and isinstance(model["args"], list):
        model["args"] = tuple(model["args"])
    if "shape" in model:
        shape = np.atleast_1d(model["shape"])
        size = np.size(model["x0"])
        if shape.dtype.kind not in "iu" or shape.ndim > 1 or (shape < 1).any() or math.prod(shape) != size:
            raise ValueError(f"{label}: shape = {model['shape']!r} is not a layout of the {size} variables")
        model["shape"] = tuple(shape.tolist())
    return model
