"""A problem from the user's own Python file."""

import inspect
import math
import os
import sys
import types
from collections.abc import Callable, Mapping
from importlib.util import find_spec
from typing import Any

import numpy as np

from sparsetr.cli.parameters import convert_parameters
from sparsetr.cli.readers.source import wide_encoding

# What a model may define: the arguments of `minimize` that describe a problem, and `shape` for plots.
# Constraints are passed on so that the solver refuses them.
NAMES = (
    *("fun", "x0", "args", "jac", "hess", "hessp", "bounds", "hess_sparsity", "hess_approx"),
    *("metric", "preconditioner", "stateful", "constraints", "shape"),
)
REQUIRED = {
    "fun": "the objective, fun(x)",
    "jac": "the gradient, jac(x), or jac = True if fun returns (value, gradient)",
    "x0": "the start, a vector",
}
# A model with one of these and no `bounds` surely meant to have some.
BOUND_LOOKALIKES = ("lower", "upper", "lb", "ub", "bnds", "bound", "BOUNDS", "lower_bounds", "upper_bounds")


def load_model(path: str, label: str, given: Mapping[str, str | None]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Run the file at `path`, called `label` in messages, with the parameters `given` on the command line.

    Returns what it defines out of `NAMES`, and the values of all its parameters.
    """
    namespace = vars(_import(path, label))
    problem = namespace.get("problem")
    if callable(problem) and (inspect.isclass(problem) or not hasattr(problem, "fun")):
        parameters = convert_parameters(label, given, _defaults(problem))
        built = problem(**parameters)
        label = f"problem() in {label}"
        if isinstance(built, Mapping):
            for key in built.keys() - NAMES:
                raise ValueError(f"{label} returns the unknown key {key!r}; it may have {', '.join(NAMES)}")
        elif not hasattr(built, "fun"):
            raise ValueError(f"{label} must return a dict with fun, jac and x0, not {type(built).__name__}")
        found = _members(built)
    else:
        parameters = convert_parameters(label, given, {})
        found = _members(problem) | _members(namespace)
        if not isinstance(found.get("args", ()), tuple | list):
            del found["args"]  # A script's own parsed command line.
    return _checked(found, label), parameters


def _import(path: str, label: str) -> types.ModuleType:
    """Run a file as ``python FILE`` would, except that its ``if __name__ == "__main__"`` block is skipped."""
    try:
        with open(path, "rb") as file:
            source = file.read()
    except OSError as error:
        raise ValueError(f"{label}: {error.strerror.lower() if error.strerror else error}") from None
    encoding = wide_encoding(source)
    try:
        code = compile(source.decode(encoding) if encoding else source, path, "exec", dont_inherit=True)
    except (SyntaxError, ValueError) as error:
        if getattr(error, "lineno", None):
            raise
        raise ValueError(f"{label} is not Python source: {getattr(error, 'msg', error)}") from None

    # Under its own name, the model can be found by pickle and by worker processes. It must not hide another.
    name = os.path.splitext(os.path.basename(path))[0]
    sys.path.insert(0, os.path.dirname(path))
    if not name.isidentifier() or name in sys.modules or getattr(find_spec(name), "origin", path) != path:
        name = "__sparsetr_model__"
    module = sys.modules[name] = types.ModuleType(name)
    module.__file__ = path
    sys.argv = [path]
    exec(code, vars(module))
    return module


def _defaults(function: Callable[..., Any]) -> dict[str, Any]:
    named = (inspect.Parameter.POSITIONAL_OR_KEYWORD, inspect.Parameter.KEYWORD_ONLY)
    parameters = inspect.signature(function).parameters
    return {name: parameter.default for name, parameter in parameters.items() if parameter.kind in named}


def _members(source: Any) -> dict[str, Any]:
    """The entries of a mapping, or the attributes of an object, that say something about the problem."""
    wanted = (*NAMES, *BOUND_LOOKALIKES)
    if isinstance(source, Mapping):
        return {name: source[name] for name in wanted if name in source}
    return {name: getattr(source, name) for name in wanted if hasattr(source, name)}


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
    model = {name: found[name] for name in NAMES if found.get(name) is not None}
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
