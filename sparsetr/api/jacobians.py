"""The Jacobian of a vector of residuals by differences, with every probe inside the box."""

from collections.abc import Callable

import numpy as np
from scipy.sparse import csr_array

from sparsetr.arrays import EPS, Indices, Matrix, Vector
from sparsetr.hessians.colouring import colour_columns
from sparsetr.hessians.differences import ROOM_USED
from sparsetr.linalg.box import Box

# For each scheme, the relative step that balances truncation against round-off.
STEPS = {"2-point": EPS ** (1 / 2), "3-point": EPS ** (1 / 3)}
# A narrow box suggests a small unit, so a step spans at most this share of it.
WIDTH_USED = 1e-4


class DifferencedJacobian:
    """Moves one variable at a time or, given a pattern, all those whose columns share no row.

    The columns of fixed variables cannot be probed, and are zero.
    """

    def __init__(
        self, scheme: str, box: Box, relative_step: Vector | None, unit: Vector | None, pattern: Matrix | None
    ) -> None:
        self._central = scheme == "3-point"
        self._box = box
        self._relative_step = STEPS[scheme] if relative_step is None else relative_step
        self._unit = 1.0 if unit is None else unit
        self._pattern = pattern
        if pattern is not None:
            self._colours = colour_columns(pattern)
            self._rows = np.repeat(np.arange(pattern.shape[0]), np.diff(pattern.indptr))
            entry_colours = self._colours[pattern.indices]
            order = np.argsort(entry_colours, kind="stable")
            self._entries: list[Indices] = np.split(order, np.cumsum(np.bincount(entry_colours))[:-1])

    def at(self, fun: Callable[[Vector], Vector], x: Vector, residuals: Vector) -> Matrix:
        """The Jacobian of `fun`, whose value at x is `residuals`."""
        pattern = self._pattern
        if pattern is not None and pattern.shape[0] != residuals.size:
            raise ValueError(
                f"jac_sparsity has shape {pattern.shape}, but must have shape {(residuals.size, x.size)}: "
                "a row for each residual and a column for each variable"
            )
        values = np.zeros((residuals.size, x.size) if pattern is None else pattern.nnz)
        for moved, weight in self._stencil(x):
            if pattern is None:
                for column in np.flatnonzero(weight):
                    probe = x.copy()
                    probe[column] = moved[column]
                    values[:, column] += weight[column] * (fun(probe) - residuals)
            else:
                for colour, entries in enumerate(self._entries):
                    change = fun(np.where(self._colours == colour, moved, x)) - residuals
                    values[entries] += weight[pattern.indices[entries]] * change[self._rows[entries]]
        return values if pattern is None else csr_array((values, pattern.indices, pattern.indptr), pattern.shape)

    def _stencil(self, x: Vector) -> list[tuple[Vector, Vector]]:
        """Where each variable is probed, and the weight of the change there in its derivative."""
        above, below = ROOM_USED * (self._box.upper - x), ROOM_USED * (x - self._box.lower)
        step = self._relative_step * np.maximum(np.abs(x), self._unit)
        step = np.minimum(step, np.maximum(WIDTH_USED * (above + below), 2 * np.spacing(np.abs(x))))
        inward = np.where((above >= 2 * step) | (above >= below), step, -step)
        near = self._box.clip(x + inward)
        a = near - x  # The step as rounded, which is zero for a fixed variable.
        if not self._central:
            return [(near, _quotient(np.ones(x.size), a))]
        far = self._box.clip(x + np.where(np.minimum(above, below) >= step, -inward, 2 * inward))
        b = far - x
        # The slope at 0 of the parabola through the values at 0, a and b.
        return [(near, _quotient(_quotient(b, b - a), a)), (far, _quotient(_quotient(a, a - b), b))]


def _quotient(numerator: Vector, denominator: Vector) -> Vector:
    return np.divide(numerator, denominator, out=np.zeros(numerator.size), where=denominator != 0)
