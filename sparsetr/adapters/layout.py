"""A nested structure of arrays as one flat vector, and the arguments that follow that structure."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np
from scipy.optimize import Bounds

from sparsetr.adapters.rounding import Precision
from sparsetr.arrays import Vector
from sparsetr.inputs.vectors import real_array

Route = tuple[Any, ...]  # The keys that lead from the root to a node.


def label(name: str, route: Route) -> str:
    return name + "".join(f"[{key!r}]" for key in route)


@dataclass(frozen=True)
class Leaf:
    """An array of variables."""

    route: Route
    shape: tuple[int, ...]
    precision: Precision

    @property
    def size(self) -> int:
        return prod(self.shape)


@dataclass(frozen=True)
class Trees:
    """How a library nests its arrays.

    Attributes
    ----------
    children
        Those of a container by their keys, in the order of the flat vector. None for anything else.
    host
        One of the library's arrays as something that NumPy can read. Anything else is left alone.
    """

    children: Callable[[Any], dict[Any, Any] | None]
    host: Callable[[Any], Any]

    def walk(self, node: Any, route: Route = ()) -> Iterator[tuple[Route, Any]]:
        """All that is not a container."""
        if (children := self.children(node)) is None:
            yield route, node
        for key, child in (children or {}).items():
            yield from self.walk(child, (*route, key))


class Layout:
    """The flat vector holds the leaves one after another, each in row-major order.

    `tree` is x0. An array of it that is not among the `leaves` is a constant.
    """

    def __init__(self, trees: Trees, tree: Any, leaves: Sequence[Leaf]) -> None:
        self._trees, self._tree, self.leaves = trees, tree, leaves
        ends = np.cumsum([0, *(leaf.size for leaf in leaves)]).tolist()
        self.slices, self.size = list(map(slice, ends, ends[1:])), ends[-1]
        if not self.size:
            raise ValueError("x0 has no variable: there is nothing to minimise over")

    def split(self, flat: Any) -> list[Any]:
        """Return a view of the flat vector for each leaf, in that leaf's shape."""
        return [flat[part].reshape(leaf.shape) for leaf, part in zip(self.leaves, self.slices, strict=True)]

    def join(self, arrays: Sequence[Any]) -> Vector:
        """Return the flat float64 vector that holds these arrays, one for each leaf."""
        flat = np.empty(self.size)
        for view, array in zip(self.split(flat), arrays, strict=True):
            view[...] = self._trees.host(array)
        return flat

    def hosted(self, value: Any) -> Any:
        """Return one of the library's arrays, or a list of them, in a form that NumPy can read."""
        return [self.hosted(each) for each in value] if isinstance(value, list | tuple) else self._trees.host(value)

    def entry(self, name: str, index: int) -> str:
        """Return the name of an entry of the flat vector, as the user would write it."""
        leaf, part = next(pair for pair in zip(self.leaves, self.slices, strict=True) if index < pair[1].stop)
        within = ", ".join(map(str, np.unravel_index(index - part.start, leaf.shape)))
        return label(name, leaf.route) + (f"[{within}]" if within else "")

    def require(self, good: Any, values: Vector, name: str, complaint: str) -> None:
        if not good.all():
            index = int(np.argmin(good))
            raise ValueError(f"{self.entry(name, index)} = {values[index]} {complaint}")

    def spread(self, value: Any, name: str, missing: float | None = None) -> Vector:
        """Return the flat vector of a tree like x0, in which one number or array may stand for a whole branch.

        None, or a key that is left out, stands for `missing` if there is one. A flat vector is taken as it is.
        """
        if getattr(value, "shape", None) == (self.size,):
            return self._numbers(value, name, missing)
        found, flat = dict(self._matched(value, self._tree, name, ())), np.empty(self.size)
        for leaf, view in zip(self.leaves, self.split(flat), strict=True):
            where = label(name, leaf.route)
            numbers = self._numbers(found[leaf.route], where, missing)
            try:
                view[...] = np.broadcast_to(numbers, leaf.shape)
            except ValueError:
                raise ValueError(
                    f"{where} has shape {numbers.shape}, which does not broadcast to "
                    f"the shape {leaf.shape} of {label('x0', leaf.route)}"
                ) from None
        return flat

    def positive(self, value: Any, name: str) -> Vector:
        flat = self.spread(value, name)
        self.require((flat > 0) & (flat < np.inf), flat, name, "is not positive and finite")
        return flat

    def bounds(self, bounds: Any) -> tuple[Vector, Vector]:
        flat = []
        for side, name, none in zip(self._sides(bounds), ("lower", "upper"), (-np.inf, np.inf), strict=True):
            flat.append(values := self.spread(side, f"bounds: {name}", none))
            usable = ~np.isnan(values) & (values != -none)
            self.require(usable, values, f"bounds: {name}", f"is no bound; write {none} or None for none")
        lower, upper = flat
        if (crossed := lower > upper).any():
            i = int(np.argmax(crossed))
            raise ValueError(
                f"bounds: {self.entry('lower', i)} = {lower[i]} is above {self.entry('upper', i)} = {upper[i]}"
            )
        return lower, upper

    def _sides(self, bounds: Any) -> Sequence[Any]:
        if bounds is None:
            return None, None
        if isinstance(bounds, Bounds):  # It makes a vector of a scalar.
            return [side.item() if side.size == 1 else side for side in map(np.asarray, (bounds.lb, bounds.ub))]
        forms = "the pair (lower, upper), each a number, None or a structure like x0; or scipy.optimize.Bounds"
        if not isinstance(bounds, tuple | list):
            raise TypeError(f"bounds: got {type(bounds).__name__}; give {forms}")
        if len(bounds) != 2:
            raise ValueError(f"bounds: got {len(bounds)} items; give {forms}")
        in_pairs = self.size == 2 and all(type(side) is tuple and len(side) == 2 for side in bounds)
        if in_pairs and not (isinstance(self._tree, tuple) and isinstance(bounds, tuple)):
            raise ValueError(
                "bounds: for two variables, two tuples may mean a pair for each or the two sides; "
                "give the sides as lists or arrays, or scipy.optimize.Bounds(lower, upper)"
            )
        return bounds

    def _matched(self, value: Any, node: Any, name: str, route: Route) -> Iterator[tuple[Route, Any]]:
        """Yield the route to each array of `node`, with what `value` holds for that array."""
        wanted, given = self._trees.children(node), self._trees.children(value)
        if wanted is None:
            yield route, value
            return
        if value is None or given is None:
            given = dict.fromkeys(wanted, value)
        unknown = [key for key in given if key not in wanted]
        if unknown or (len(given) != len(wanted) and not isinstance(value, Mapping)):
            raise ValueError(
                f"{label(name, route)} has the keys {list(given)!r:.200}, "
                f"but {label('x0', route)} has {list(wanted)!r:.200}" + (f" and no {unknown[0]!r}" if unknown else "")
            )
        for key, child in wanted.items():
            yield from self._matched(given.get(key), child, name, (*route, key))

    def _numbers(self, value: Any, name: str, missing: float | None) -> Vector:
        if isinstance(value, Mapping):
            raise TypeError(f"{name}: expected a number or an array, as in x0, but got {type(value).__name__}")
        if value is None and missing is None:
            raise ValueError(f"{name} is missing: give a value for every variable")
        value = self._trees.host(missing if value is None else value)
        if isinstance(value, list | tuple) or getattr(value, "dtype", None) == np.dtype(object):
            value = [missing if entry is None else self._trees.host(entry) for entry in value]
        return real_array(value, name)
