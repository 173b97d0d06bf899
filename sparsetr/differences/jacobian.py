"""The Jacobian of a vector of residuals by differences, with every probe inside the box.

A step starts as a fixed share of its variable's size, which suits an exact model. When a difference does not
register, or the solver finds the gradient wanting, each variable's step is found by trial instead.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from scipy.sparse import csr_array

from sparsetr.arrays import EPS, Indices, Matrix, Vector, is_single, same
from sparsetr.differences.colouring import colour_columns
from sparsetr.differences.hessian import ROOM_USED
from sparsetr.linalg.box import Box

# Gives the residuals at each of several points.
Residuals: TypeAlias = Callable[[Iterable[Vector]], Iterable[Vector]]

# For each scheme, the relative step that balances truncation against round-off.
STEPS = {"2-point": EPS ** (1 / 2), "3-point": EPS ** (1 / 3)}
# A narrow box suggests a small unit, so an untried step spans at most this share of it.
WIDTH_USED = 1e-4
# A change of the residuals below the first share of their norm has not registered. One above the second is no probe.
FAINT, VIOLENT = 1e3 * EPS, 1e-3
# The search by powers of ten ends when two steps give the same column to this accuracy, or after so many.
COLUMN_AGREEMENT, MOST_TRIALS = {"2-point": 1e-6, "3-point": 1e-8}, 130
# It lengthens a step up to this share of the variable's size.
LONGEST = 0.1
# A start may be too small for any such step to register. Steps then go up to this, and must show a straight line.
FARTHEST, STRAIGHT = 1e16, 0.1


@dataclass(slots=True)
class ColumnSteps:
    """The state of the differences. The step of a variable is `relative * max(|x|, floor)`.

    Attributes
    ----------
    untried
        Whether the steps are still the first guess.
    unverified, dead
        The steps that may be far too long, and the columns that no step has brought to life.
    revived_at, sharpened_at
        The points of the last search for those columns, and of the last search for all.
    iterate, iterate_step
        The solver's point and the steps that were taken there, which give the same Jacobian when it is asked for again.
    """

    scheme: str
    relative: Vector
    floor: Vector
    unverified: Indices
    dead: Indices
    revived_at: Vector
    sharpened_at: Vector
    untried: bool = True
    iterate: Vector | None = None
    iterate_step: Vector | None = None


class DifferencedJacobian:
    """Moves one variable at a time or, given a pattern, all those whose columns share no row.

    The columns of fixed variables cannot be probed, and are zero.
    """

    def __init__(
        self,
        scheme: str,
        box: Box,
        x0: Vector,
        relative_step: Vector | None,
        unit: Vector | None,
        pattern: Matrix | None,
    ) -> None:
        self._box, self._free, n = box, box.lower < box.upper, x0.size
        self._chosen = relative_step is not None or unit is not None  # Whether the user has a part in the steps.
        relative = np.full(n, STEPS[scheme]) if relative_step is None else relative_step
        size = np.abs(box.clip(x0.copy())) if unit is None else unit
        # A size can be a guess, or mostly an offset.
        unverified, nowhere = self._free & ((size < 1e-99) | (not self._chosen)), np.full(n, np.inf)
        floor = np.where(size < 1e-99, 1.0, size)
        self.steps = ColumnSteps(scheme, relative, floor, unverified, np.zeros(n, dtype=bool), nowhere, nowhere)
        self._latest: tuple[Vector, Vector] | None = None  # The point and the steps of the latest Jacobian.
        self._pattern = pattern
        if pattern is not None:
            self._colours = colour_columns(pattern)
            self._rows = np.repeat(np.arange(pattern.shape[0]), np.diff(pattern.indptr))
            entry_colours = self._colours[pattern.indices]
            order = np.argsort(entry_colours, kind="stable")
            self._entries: list[Indices] = np.split(order, np.cumsum(np.bincount(entry_colours))[:-1])

    def at(self, fun: Residuals, x: Vector, residuals: Vector) -> Matrix:
        """The Jacobian of `fun`, whose value at x is `residuals`."""
        pattern = self._pattern
        if pattern is not None and pattern.shape[0] != residuals.size:
            raise ValueError(
                f"jac_sparsity has shape {pattern.shape}, but must have shape {(residuals.size, x.size)}: "
                "a row for each residual and a column for each variable"
            )
        if self.steps.iterate_step is not None and same(x, self.steps.iterate):
            step = self.steps.iterate_step
            values = self._quotients(fun, x, residuals, step, self._free)
        else:
            step, values = self._verified(fun, x, residuals)
        self._latest = x, step
        return values if pattern is None else csr_array((values, pattern.indices, pattern.indptr), pattern.shape)

    def keep(self, x: Vector) -> None:
        """Hear that the solver has gone to x."""
        at, step = self._latest or (None, None)
        self.steps.iterate = x
        self.steps.iterate_step = step if same(x, at) else self._step(x)

    def errors(self, x: Vector) -> tuple[Vector, float]:
        """Each column's factor on the rounding of a residual; and the least relative error to expect of truncation."""
        step = self.steps.iterate_step if same(x, self.steps.iterate) else None
        return 1 / (self._step(x) if step is None else step), EPS / STEPS[self.steps.scheme]

    def resume(self, steps: ColumnSteps) -> None:
        self.steps = steps

    def _verified(self, fun: Residuals, x: Vector, residuals: Vector) -> tuple[Vector, Vector]:
        """The steps and the entries at a new point. A step that proves too short or too long is replaced."""
        steps, step, size = self.steps, self._step(x), np.linalg.norm(residuals)
        values = self._quotients(fun, x, residuals, step, self._free)
        norms = self._norms(values)
        faint = self._free & ~steps.dead & (norms * step <= FAINT * size)
        violent = steps.unverified & ~(norms * step <= VIOLENT * size)
        # One difference that is lost in round-off casts doubt on all, as do residuals in single precision.
        single = steps.untried and is_single(residuals) and np.isfinite(norms).all()
        doubtful = self._free if single or (steps.untried and (faint & (norms == 0)).any()) else faint | violent
        steps.unverified = np.zeros(x.size, dtype=bool)
        if doubtful.any():
            self._search(fun, x, residuals, doubtful, LONGEST * np.maximum(np.abs(x), np.maximum(steps.floor, faint)))
            values = self._quotients(fun, x, residuals, step := self._step(x), self._free)
            steps.dead = self._free & ((self._norms(values) * step <= FAINT * size) | steps.dead & ~doubtful)
            return step, values
        steps.dead &= norms * step <= FAINT * size
        if steps.untried and not self._chosen:
            # A variable that has shrunk for good must not keep the step of its start. Its column tells.
            reach = np.divide(max(size, (norms * np.abs(x)).max()), norms, out=steps.floor.copy(), where=norms > 0)
            steps.floor = np.minimum(steps.floor, np.maximum(reach, 1e-99))
        return step, values

    def sharpen(self, fun: Residuals, x: Vector, residuals: Vector, wanting: bool, scale: float = 0.0) -> bool:
        """Before a run ends at x, look for better steps. False if there are none to be had.

        `wanting` says that the gradient's error matters. A column of zeros is never taken on trust. `scale` is the
        size of values that are meant to vanish.
        """
        before, size = self._step(x), np.maximum(np.abs(x), self.steps.floor)
        if wanting and np.any(np.abs(x - self.steps.sharpened_at) > 100 * before):
            self.steps.scheme, self.steps.sharpened_at = "3-point", x.copy()
            self.steps.relative = np.maximum(self.steps.relative, STEPS["3-point"])
            self._search(fun, x, residuals, self._free, LONGEST * size, scale)
            self.steps.iterate = None
            return True
        if not self.steps.dead.any() or np.all(np.abs(x - self.steps.revived_at) <= 100 * before):
            return False
        # A size limits the search unless it is about zero, or rounding may hide the whole of it.
        self.steps.revived_at = x.copy()
        hidden = (np.abs(x) < 1e-9) | is_single(residuals) | np.array_equal(self.steps.dead, self._free)
        longest = np.where(hidden, FARTHEST * np.maximum(size, 1.0), LONGEST * size)
        if revived := bool(np.any(self._search(fun, x, residuals, self.steps.dead, longest, scale) < 1)):
            self.steps.iterate = None
        return revived

    def _step(self, x: Vector) -> Vector:
        step = self.steps.relative * np.maximum(np.abs(x), self.steps.floor)
        room = ROOM_USED * (self._box.upper - x) + ROOM_USED * (x - self._box.lower)
        return np.maximum(
            np.minimum(step, room * (WIDTH_USED if self.steps.untried else 0.25)), 2 * np.spacing(np.abs(x))
        )

    def _search(
        self, fun: Residuals, x: Vector, residuals: Vector, columns: Indices, longest: Vector, scale: float = 0.0
    ) -> Vector:
        """Give these columns the step that agrees best with one ten times as long. Return that disagreement."""
        first, size = self._step(x), np.maximum(np.abs(x), self.steps.floor)
        longest = np.minimum(longest, (self._box.upper - self._box.lower) / 8)
        start = self._quotients(fun, x, residuals, first, columns)
        best, least = first.copy(), np.ones(x.size)
        factor = np.where(
            self._norms(start) * first <= VIOLENT * max(float(np.linalg.norm(residuals)), scale), 10.0, 0.1
        )
        for direction in (factor, 1 / factor):
            step, values = first, start
            active = columns & (least > COLUMN_AGREEMENT[self.steps.scheme]) & ((best == first) | (least > 0.1))
            for _ in range(MOST_TRIALS):
                onward = step * direction
                active = active & np.where(direction > 1, onward <= longest, onward >= 2 * np.spacing(np.abs(x)))
                if not active.any():
                    break
                others = self._quotients(fun, x, residuals, onward, active)
                norms = self._norms(others)
                error = np.fmin(_quotient(self._norms(others - values), norms, 1.0), 1.0)
                better = active & (error < np.where(onward > size, np.minimum(least, STRAIGHT), least))
                best[better], least[better] = np.minimum(step, onward)[better], error[better]
                active &= (least > COLUMN_AGREEMENT[self.steps.scheme]) & (error <= 5 * least)
                active &= np.where(direction > 1, np.isfinite(norms), norms != 0)
                step, values = onward, others
        # The disagreement is about the step's share of the distance over which the residuals bend.
        found, share = columns & (least < 1), np.maximum(least ** (0.5 if self.steps.scheme == "3-point" else 1), 1e-8)
        self.steps.floor = np.where(found, best / np.maximum(share, STEPS[self.steps.scheme]), self.steps.floor)
        self.steps.relative = np.where(found, best / np.maximum(np.abs(x), self.steps.floor), self.steps.relative)
        self.steps.untried &= not found.any()
        return least

    def _norms(self, values: Vector) -> Vector:
        """Of each column."""
        if self._pattern is None:
            return np.sqrt(np.square(values).sum(axis=0))
        return np.sqrt(np.bincount(self._pattern.indices, values * values, self._pattern.shape[1]))

    def _quotients(self, fun: Residuals, x: Vector, residuals: Vector, step: Vector, columns: Indices) -> Vector:
        """The entries of these columns of the Jacobian. The others are zero."""
        pattern = self._pattern
        values = np.zeros((residuals.size, x.size) if pattern is None else pattern.nnz)
        for moved, weight in self._stencil(x, step * columns):
            groups = np.arange(x.size) if pattern is None else self._colours
            moving = weight.nonzero()[0] if pattern is None else np.unique(groups[weight != 0])
            probes = (np.where(groups == group, moved, x) for group in moving)
            for group, there in zip(moving, fun(probes), strict=True):
                if pattern is None:
                    values[:, group] += weight[group] * (there - residuals)
                else:
                    entries = self._entries[group]
                    values[entries] += weight[pattern.indices[entries]] * (there - residuals)[self._rows[entries]]
        return values

    def _stencil(self, x: Vector, step: Vector) -> list[tuple[Vector, Vector]]:
        """Where each variable is probed, and the weight of the change there in its derivative."""
        above, below = ROOM_USED * (self._box.upper - x), ROOM_USED * (x - self._box.lower)
        inward = np.where((above >= 2 * step) | (above >= below), step, -step)
        near = self._box.clip(x + inward)
        a = near - x  # The step as rounded, which is zero for a fixed variable.
        if self.steps.scheme == "2-point":
            return [(near, _quotient(np.ones(x.size), a))]
        far = self._box.clip(x + np.where(np.minimum(above, below) >= step, -inward, 2 * inward))
        b = far - x
        # The slope at 0 of the parabola through the values at 0, a and b.
        return [(near, _quotient(_quotient(b, b - a), a)), (far, _quotient(_quotient(a, a - b), b))]


def _quotient(numerator: Vector, denominator: Vector, otherwise: float = 0.0) -> Vector:
    return np.divide(numerator, denominator, out=np.full(numerator.size, otherwise), where=denominator != 0)
