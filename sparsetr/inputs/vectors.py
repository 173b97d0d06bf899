"""Checking the user's vectors: the start, the bounds and the metric."""

from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import Bounds
from scipy.sparse import issparse

from sparsetr.arrays import Vector
from sparsetr.inputs.masks import unmasked, with_mask


def real_array(value: Any, name: str) -> Vector:
    """Return the value as a new float64 array, or raise an error that names the argument."""
    if type(value) is np.ndarray and value.dtype == np.float64:
        return value.copy()
    unmasked(value, name)
    try:
        array = np.asarray(value.toarray() if issparse(value) else value)
        if array.dtype.kind in "cUSmM":
            raise TypeError(f"its entries are of type {array.dtype}")
        if array.dtype.kind == "O" and any(entry is None for entry in array.flat):
            raise TypeError("it holds None" if array.ndim else "it is None")
        return np.array(array, dtype=np.float64, order="C")
    except TypeError as error:
        raise TypeError(f"{name}: expected real numbers, but {error}") from None
    except ValueError as error:
        raise ValueError(f"{name}: expected an array of real numbers: {error}") from None


def imaginary_part(value: Any) -> Vector:
    """Return the imaginary part of what `fun` gave for a complex x, with NaN for a masked entry."""
    if (masked := with_mask(value)) is not None:
        if masked.ndim == 0:  # The constant `numpy.ma.masked` is real, whatever it was computed from.
            return np.array([np.nan])
        return np.where(masked.mask.ravel(), np.nan, imaginary_part(masked.data))
    if not np.iscomplexobj(value):
        raise TypeError("fun: with jac='cs' it must return complex values for a complex x, but it dropped that part")
    return np.asarray(value).imag.astype(np.float64).reshape(-1)


def as_vector(value: Any, name: str, size: int | None = None) -> Vector:
    """Return a new float64 vector, from a sequence, a row or a column."""
    if type(value) is np.ndarray and value.shape == (size,) and value.dtype == np.float64:
        return value.copy()
    array = real_array(value, name)
    if sum(length != 1 for length in array.shape) > 1 or size not in (None, array.size):
        wanted = "a vector" if size is None else f"a vector of length {size}"
        raise ValueError(f"{name}: expected {wanted}, got shape {array.shape}")
    return array.reshape(-1)


def require_finite(vector: Vector, name: str) -> Vector:
    if not (finite := np.isfinite(vector)).all():
        index = np.argmin(finite)
        raise ValueError(f"{name}[{index}] = {vector[index]} is not finite")
    return vector


def positive_vector(value: Any, name: str, size: int) -> Vector | None:
    """Return a vector of finite, positive numbers, for which one number may stand, or None for None."""
    if value is None:
        return None
    vector = require_finite(np.resize(as_vector(value, name, size if np.size(value) != 1 else 1), size), name)
    if (bad := vector <= 0).any():
        raise ValueError(f"{name}[{np.argmax(bad)}] = {vector[np.argmax(bad)]} is not positive")
    return vector


class CheckedSides(NamedTuple):
    """Bounds that `as_bounds` has returned, and need not read again."""

    lower: Vector
    upper: Vector


def as_bounds(bounds: Any, size: int) -> tuple[Vector, Vector]:
    """Return the lower and upper bounds, from a `Bounds`, `size` pairs, or the pair of the two sides."""
    if isinstance(bounds, CheckedSides):
        return bounds
    if bounds is None:
        bounds = Bounds()
    if not isinstance(bounds, Bounds):
        bounds = _from_pairs(bounds, size)
    return as_sides(bounds.lb, bounds.ub, size, "bounds", "variables")


def as_sides(lower: Any, upper: Any, size: int, name: str, items: str) -> tuple[Vector, Vector]:
    """Return the lower and upper limits of `size` items."""
    lower, upper = (
        _side(lower, f"{name}: lower", -np.inf, size, items),
        _side(upper, f"{name}: upper", np.inf, size, items),
    )
    if (crossed := lower > upper).any():
        i = np.argmax(crossed)
        raise ValueError(f"{name}: lower[{i}] = {lower[i]} is above upper[{i}] = {upper[i]}")
    return lower, upper


def from_sides(lower: Any, upper: Any) -> Bounds:
    """Past SciPy's own check of their shapes, which names no argument, and refuses the empty slice of an MPI rank."""
    bounds = Bounds.__new__(Bounds)
    bounds.lb, bounds.ub, bounds.keep_feasible = lower, upper, False
    return bounds


def lower_and_upper(bounds: Any, size: int) -> tuple[Vector, Vector]:
    """Return the bounds as SciPy's least-squares solvers read them, where a pair is always (lower, upper)."""
    if not (bounds is None or isinstance(bounds, Bounds)):
        if not hasattr(bounds, "__len__") or len(bounds) != 2:
            raise ValueError("bounds: least squares takes the pair (lower, upper), or scipy.optimize.Bounds")
        bounds = from_sides(*bounds)
    return as_bounds(bounds, size)


def _from_pairs(pairs: Any, size: int) -> Bounds:
    forms = f"give scipy.optimize.Bounds(lower, upper), {size} (lower, upper) pairs, or the pair (lower, upper)"
    if isinstance(pairs, str | dict) or not (np.iterable(pairs) or hasattr(pairs, "__array__")):
        raise TypeError(f"bounds: got {type(pairs).__name__}; {forms}")
    sides = isinstance(pairs, tuple) and all(isinstance(side, np.ndarray) for side in pairs)
    pairs = np.asarray(unmasked(pairs, "bounds")) if hasattr(pairs, "__array__") else list(pairs)
    if len(pairs) == 2 and all(np.ndim(side) == 0 for side in pairs):
        pairs = [pairs]
    elif len(pairs) == 2 and (size != 2 or any(np.ndim(side) == 0 for side in pairs)):
        if not all(np.ndim(side) == 0 or np.size(side) == size for side in pairs):
            raise ValueError(f"bounds: got 2 pairs, or 2 sides of the wrong length, for {size} variables; {forms}")
        return from_sides(*pairs)
    elif len(pairs) == 2 and sides:
        raise ValueError(f"bounds: for two variables, a pair of arrays cannot be told from two pairs; {forms}")
    if len(pairs) not in (1, size):
        raise ValueError(f"bounds: got {len(pairs)} pairs for {size} variables; {forms}")
    if isinstance(pairs, np.ndarray) and pairs.shape[1:] == (2,):
        return from_sides(pairs[:, 0], pairs[:, 1])
    for i, pair in enumerate(pairs):
        if not hasattr(pair, "__len__") or len(pair) != 2:
            raise ValueError(f"bounds[{i}] = {pair!r} is not a (lower, upper) pair")
    lower = unmasked([pair[0] for pair in pairs], "bounds: lower")
    upper = unmasked([pair[1] for pair in pairs], "bounds: upper")
    return from_sides(np.array(lower, dtype=object), np.array(upper, dtype=object))


def _side(values: Any, side: str, no_bound: float, size: int, items: str) -> Vector:
    values = np.asarray(unmasked(values, side))
    if values.dtype.kind == "O":
        values = [no_bound if value is None else np.asarray(value).item() for value in values.flat]
    vector = as_vector(values, side)
    if vector.size not in (1, size):
        raise ValueError(f"{side} has {vector.size} entries for {size} {items}")
    if (bad := np.isnan(vector) | (vector == -no_bound)).any():
        i = np.argmax(bad)
        raise ValueError(f"{side}[{i}] = {vector[i]}; write {no_bound} or None for no bound")
    return vector if vector.size == size else np.full(size, vector[0])
