"""An x of any shape, such as an image. The solver sees its entries in C order, and the user sees the shape."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial, wraps
from math import prod
from typing import Any

import numpy as np
from scipy.optimize import Bounds, OptimizeResult
from scipy.sparse import issparse

from sparsetr.checks import is_operator
from sparsetr.inputs.masks import unmasked
from sparsetr.inputs.vectors import from_sides, real_array

# The fields of a result that have an entry for each variable.
PER_VARIABLE = ("x", "jac", "active_mask", "multipliers")


def converted(result: OptimizeResult, convert: Callable[[Any], Any]) -> OptimizeResult:
    """Convert each field of `result` that has an entry for each variable, in place, and return the result."""
    result.update({name: convert(result[name]) for name in PER_VARIABLE if name in result})
    return result


def _call_with_shape(function: Any, lengths: tuple[int, ...], x: Any, *rest: Any) -> Any:
    return function(x.reshape(lengths), *rest)


@dataclass(frozen=True)
class Shape:
    """Turns the arguments of `minimize` into those for a vector. What it cannot read is left for their own checks."""

    lengths: tuple[int, ...]

    @classmethod
    def of(cls, x0: Any) -> "Shape | None":
        """Return the shape of x0, or None if it is a vector, a single row or a single column."""
        lengths = x0.shape if isinstance(x0, np.ndarray) else real_array(x0, "x0").shape
        return cls(lengths) if sum(length != 1 for length in lengths) > 1 else None

    @property
    def size(self) -> int:
        return prod(self.lengths)

    def arguments(self, given: dict[str, Any]) -> dict[str, Any]:
        """Those of `given` that depend on the shape, for the vector."""
        readers: dict[str, Callable[[Any, str], Any]] = {
            "fun": self._with_gradient if given.get("jac") is True else self.of_x,
            "jac": self._gradient,
            "hess": self.matrix,
            "hess_approx": self.matrix,
            "hessp": self._product,
            "preconditioner": self._preconditioner,
            "bounds": self._bounds,
            "metric": self._metric,
            "near_nullspace": self._columns,
            **dict.fromkeys(("x_scale", "eps", "finite_diff_rel_step"), self._spread),
        }
        return {name: read(given[name], name) for name, read in readers.items() if given.get(name) is not None}

    def flat(self, value: Any, name: str) -> Any:
        """Return the entries of an array of this shape. A vector is taken to be in their order already."""
        array = value if isinstance(value, np.ndarray) else real_array(value, name)
        if array.shape not in (self.lengths, (self.size,)):
            raise ValueError(f"{name}: expected the shape of x, {self.lengths}, got shape {array.shape}")
        return np.asarray(unmasked(array, name)).reshape(-1)

    def result(self, result: OptimizeResult) -> OptimizeResult:
        return converted(result, lambda values: values.reshape(self.lengths))

    def of_x(self, function: Any, name: str, read: Callable[[Any, str], Any] | None = None) -> Any:
        """Wrap a function of the shaped x and further arguments as a function of the flat vector."""
        if not callable(function) or is_operator(function):
            return function
        shaped = partial(_call_with_shape, function, self.lengths)  # Unlike a closure, it can go to another process.
        return shaped if read is None else lambda x, *rest: read(shaped(x, *rest), name)

    def _gradient(self, jac: Any, name: str) -> Any:
        return self.of_x(jac, name, self.flat)

    def _with_gradient(self, fun: Any, name: str) -> Any:
        def read(answer: Any, name: str) -> Any:
            if (
                not isinstance(answer, tuple | list)
                or len(answer) != 2
                or not np.isfinite(real_array(answer[0], name)).all()
            ):
                return answer
            return answer[0], self.flat(answer[1], "jac")

        return self.of_x(fun, name, read)

    def matrix(self, hess: Any, name: str) -> Any:
        def read(answer: Any, name: str) -> Any:
            tensor = getattr(answer, "shape", None) == self.lengths * 2
            return np.reshape(answer, (self.size, self.size)) if tensor else answer

        return self.of_x(hess, name, read)

    def _product(self, hessp: Any, name: str) -> Any:
        if not callable(hessp):
            return hessp

        @wraps(hessp)  # It may be marked as cheap.
        def product(x: Any, v: Any, *args: Any) -> Any:
            return self.flat(hessp(x.reshape(self.lengths), v.reshape(self.lengths), *args), name)

        return product

    def _preconditioner(self, build: Any, name: str) -> Any:
        if not callable(build) or is_operator(build):
            return build
        return lambda x, shift: self._gradient(build(x.reshape(self.lengths), shift.reshape(self.lengths)), name)

    def _bounds(self, bounds: Any, name: str) -> Any:
        if isinstance(bounds, Bounds):
            sides = bounds.lb, bounds.ub
        elif getattr(bounds, "shape", None) == (*self.lengths, 2):
            if bounds.shape == (2, *self.lengths):
                raise ValueError(f"bounds: shape {bounds.shape} could be the two sides or pairs; give (lower, upper)")
            sides = bounds[..., 0], bounds[..., 1]
        elif isinstance(bounds, tuple | list | np.ndarray) and len(bounds) == 2:
            sides = bounds[0], bounds[1]
        else:
            return bounds
        return from_sides(self._spread(sides[0], "bounds: lower"), self._spread(sides[1], "bounds: upper"))

    def _metric(self, metric: Any, name: str) -> Any:
        return metric if issparse(metric) or np.shape(metric) == (self.size,) * 2 else self._spread(metric, name)

    def _columns(self, vectors: Any, name: str) -> Any:
        """Flatten a list of arrays that have the shape of x, or an array with one more axis at the end."""
        array = real_array(vectors, name)
        if isinstance(vectors, list | tuple) and array.shape[1:] == self.lengths:
            return array.reshape(-1, self.size).T
        return array.reshape(self.size, -1) if array.shape[: len(self.lengths)] == self.lengths else vectors

    def _spread(self, value: Any, name: str) -> Any:
        """Return a number for each entry of x, from anything that broadcasts to its shape."""
        array = np.asarray(unmasked(value, name))
        if array.size == 1 or array.shape == (self.size,):
            return array
        try:
            return np.broadcast_to(array, self.lengths).reshape(-1)
        except ValueError:
            raise ValueError(f"{name}: shape {array.shape} does not broadcast to that of x, {self.lengths}") from None
