"""Nonlinear constraints that are written for the structure of x0, as constraints on the flat vector."""

from collections.abc import Callable, Mapping
from copy import copy
from functools import partial
from typing import Any, Protocol

import numpy as np
from scipy.optimize import LinearConstraint, NonlinearConstraint
from scipy.sparse.linalg import LinearOperator

from sparsetr.adapters.failures import rejecting
from sparsetr.adapters.layout import Layout
from sparsetr.arrays import Vector
from sparsetr.inputs.constraints import dict_arguments

Seen = Callable[[Vector], Vector]
Product = Callable[[Vector], Vector | None]  # Hv, or None if the model has no second derivative.


class Constrainable(Protocol):
    """What an adapter knows of its library. Every point is flat, and already rounded."""

    layout: Layout

    def is_failure(self, error: Exception) -> bool:
        """Return whether this is how the library says that the model has no value at a point."""

    def argument(self, point: Vector) -> Any:
        """Return the point in the form in which the user's objective gets it."""

    def jacobian(self, fun: Callable[[Any], Any]) -> Callable[[Vector], Any]:
        """Return a function of the flat point that gives the dense Jacobian of `fun`, which takes an `argument`."""

    def curvature(self, fun: Callable[[Any], Any]) -> Callable[[Vector, Vector], Product]:
        """Products with the Hessian of y'fun, as a function of the point and y."""


def flattened(given: Any, model: Constrainable, seen: Seen) -> Any:
    """Return the argument `constraints` in terms of the solver's flat x. The model is evaluated at `seen(x)`.

    What cannot be read is left for `minimize` to refuse.
    """
    if isinstance(given, Mapping | NonlinearConstraint | LinearConstraint | str) or not np.iterable(given):
        return _one(given, model, seen)
    return [_one(each, model, seen) for each in given]


def _one(given: Any, model: Constrainable, seen: Seen) -> Any:
    if isinstance(given, NonlinearConstraint):
        vars(given := copy(given)).update(_functions(vars(given), model, seen))
    elif isinstance(given, Mapping) and callable(given.get("fun")):
        given = {**given, "args": dict_arguments(given["fun"], given.get("args", ()))}
        return given | _functions(given, model, seen)
    return given


def _functions(given: Mapping[str, Any], model: Constrainable, seen: Seen) -> dict[str, Any]:
    """Those of one constraint. Differences would be lost in float32, so the library stands in for them."""
    if not callable(fun := given.get("fun")):
        return {}

    def called(function: Callable[..., Any], x: Vector, *rest: Any) -> Any:
        return model.layout.hosted(function(model.argument(seen(x)), *rest))

    functions: dict[str, Any] = {
        name: partial(called, given[name]) for name in ("fun", "jac", "hess") if callable(given.get(name))
    }
    if given.get("jac") is None or isinstance(given["jac"], str):
        args = given.get("args", ())
        jacobian, curvature = model.jacobian(lambda x: fun(x, *args)), model.curvature(lambda x: fun(x, *args))
        functions["jac"] = lambda x, *_: jacobian(seen(x))
        functions.setdefault("hess", lambda x, y, *_: _operator(curvature(seen(x), y), x))
    return {name: rejecting(function, model.is_failure) for name, function in functions.items()}


def scaled_product(product: Product, point: Vector, v: Vector) -> Vector | None:
    # v may be of any size. At one halfway from 1 to x's, neither v nor Hv is likely to leave the type's range.
    power = np.frexp(np.abs(point).max())[1] // 2 - np.frexp(np.abs(v).max())[1]
    image = product(np.ldexp(v, power))
    return None if image is None else np.ldexp(image, -power)


def _operator(product: Product, x: Vector) -> LinearOperator:
    """It gives NaN, which has the solver take differences, if there is no product."""

    def times(v: Vector) -> Vector:
        image = scaled_product(product, x, v.ravel())
        return np.full(x.size, np.nan) if image is None else image

    return LinearOperator((x.size, x.size), times, dtype=float)
