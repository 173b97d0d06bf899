"""Difference quotients of a vector function, with every evaluation inside the bounds.

One variable moves at a time. Given a sparsity pattern, a whole group moves whose columns have no row in common
(Curtis, Powell and Reid, 1974). A gradient is the case of a single row.
"""

from collections.abc import Callable, Iterable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from sparsetr.arrays import Indices, Matrix, Vector
from sparsetr.differences.colouring import colour_columns
from sparsetr.linalg.box import Box

# Gives the values of the function at each of several points, which it may evaluate in parallel.
Batch: TypeAlias = Callable[[Iterable[Vector]], Iterable[Vector]]

# A probe uses at most this fraction of a variable's distance to a bound, because the function may be singular there.
ROOM_USED = 0.5


class Quotients:
    """The results are *entries*: a dense matrix, or else the values in the order of the pattern.

    A variable whose step is zero is not moved, and has a column of zeros.
    """

    def __init__(self, box: Box, pattern: Matrix | None = None) -> None:
        self.box, self.pattern = box, pattern
        if pattern is not None:
            self._colours = colour_columns(pattern)
            self._rows = np.repeat(np.arange(pattern.shape[0]), np.diff(pattern.indptr))
            entry_colours = self._colours[pattern.indices]
            order = np.argsort(entry_colours, kind="stable")
            self._groups: list[Indices] = np.split(order, np.cumsum(np.bincount(entry_colours))[:-1])

    def fitted(self, x: Vector, step: Vector) -> Vector:
        """Return the steps, shortened so that two fit on the side with more room, but at least two ulps of x."""
        room = ROOM_USED * np.maximum(self.box.upper - x, x - self.box.lower)
        return np.maximum(np.minimum(step, room / 2), 2 * np.spacing(np.abs(x)))

    def inward(self, x: Vector, step: Vector) -> Vector:
        """Return the steps, each made negative if there is no room for two of it above x."""
        above, below = ROOM_USED * (self.box.upper - x), ROOM_USED * (x - self.box.lower)
        return np.where((above >= 2 * step) | (above >= below), step, -step)

    def one_sided(self, fun: Batch, x: Vector, values: Vector, step: Vector) -> Vector:
        """Return the entries (F(x + h) - F(x)) / h, where h is the `inward` step."""
        return self._secants(fun, x, values, self.box.clip(x + self.inward(x, step)))

    def central(self, fun: Batch, x: Vector, values: Vector, step: Vector) -> tuple[Vector, Vector]:
        """Return the first and second derivatives of the parabola through three values.

        The two new points lie on either side of x, or both on one side beside a bound.
        """
        inward = self.inward(x, step)
        both_sides = ROOM_USED * np.minimum(self.box.upper - x, x - self.box.lower) >= step
        near, far = self.box.clip(x + inward), self.box.clip(x + np.where(both_sides, -inward, 2 * inward))
        far = np.where(far == near, x, far)  # The bounds hold too few floats for a third point.
        first, second = self._secants(fun, x, values, near), self._secants(fun, x, values, far)
        half_curvature = (first - second) * self.spread(_reciprocal(np.where(far == x, 0.0, near - far)))
        return first - half_curvature * self.spread(near - x), 2 * half_curvature

    def norms(self, entries: Vector) -> Vector:
        """Return the 2-norm of each column."""
        if self.pattern is None:
            return np.hypot.reduce(np.abs(entries), axis=0, initial=0.0)
        return np.sqrt(np.bincount(self.pattern.indices, entries * entries, self.pattern.shape[1]))

    def over_rows(self, per_row: Vector, entries: Vector) -> Vector:
        """Return, for each column, the norm of a vector over the rows that its variable affects."""
        if self.pattern is not None:
            return self.norms(per_row[self._rows])
        affected = self.norms(per_row[:, None] * (entries != 0))
        return np.where(affected > 0, affected, np.hypot.reduce(np.abs(per_row), initial=0.0))

    def spread(self, per_column: NDArray[Any]) -> NDArray[Any]:
        """Return a value for each column in a form that multiplies entries."""
        return per_column if self.pattern is None else per_column[self.pattern.indices]

    def matrix(self, entries: Vector) -> Matrix:
        pattern = self.pattern
        return entries if pattern is None else csr_array((entries, pattern.indices, pattern.indptr), pattern.shape)

    def _secants(self, fun: Batch, x: Vector, values: Vector, moved: Vector) -> Vector:
        """Return the slopes of the secants to the points where each variable has its `moved` value."""
        pattern, weight = self.pattern, _reciprocal(moved - x)
        entries = np.zeros((values.size, x.size) if pattern is None else pattern.nnz)
        colours = np.arange(x.size) if pattern is None else self._colours
        moving = np.unique(colours[weight != 0])
        probes = (np.where(colours == colour, moved, x) for colour in moving)
        for colour, there in zip(moving, fun(probes), strict=True):
            if pattern is None:
                entries[:, colour] = weight[colour] * (there - values)
            else:
                group = self._groups[colour]
                group = group[weight[pattern.indices[group]] != 0]
                entries[group] = weight[pattern.indices[group]] * (there - values)[self._rows[group]]
        return entries


def _reciprocal(a: Vector) -> Vector:
    """Return 1 / a, with zero where a is zero."""
    return np.divide(1.0, a, out=np.zeros(a.size), where=a != 0)
