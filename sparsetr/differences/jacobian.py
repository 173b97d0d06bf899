"""The Jacobian of a vector of residuals by finite differences, with every evaluation inside the bounds.

A step starts as a fixed fraction of its variable's size, which suits residuals that are accurate to round-off. If a
difference is lost in round-off, or the solver needs a more accurate gradient, the steps are found by trial instead.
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
# Narrow bounds suggest a small scale, so an initial step spans at most this fraction of the room between them.
WIDTH_USED = 1e-4
# A step is too short if it changes the residuals by at most this fraction of their norm, which is close to round-off.
LEAST_CHANGE = 1e3 * EPS
# A step may be too long if it changes the residuals by more than this fraction of their norm.
MOST_CHANGE = 1e-3
# For each scheme: the search for a step ends when two steps give the same column to this relative accuracy.
COLUMN_AGREEMENT = {"2-point": 1e-6, "3-point": 1e-8}
# The search tries at most this many powers of ten in each direction.
MOST_TRIALS = 130
# It lengthens a step up to this fraction of the variable's size.
LONGEST_FRACTION = 0.1
# If a column is zero and the variable's size is no guide, the step may grow to this multiple of max(size, 1).
LONGEST_FOR_ZERO_COLUMN = 1e16
# A step longer than the variable's size is accepted only if two steps give the same column to this relative accuracy.
LINEARITY = 0.1


@dataclass(slots=True)
class ColumnSteps:
    """The finite-difference steps of a Jacobian. That of a variable is `relative * max(|x|, floor)`.

    Attributes
    ----------
    untried
        Whether the steps are still the first guess.
    unverified, zero_columns
        Masks of the steps that may be far too long, and of the columns that were lost in round-off at every step tried.
    zeros_searched_at, refined_at
        The points of the last search for those columns, and of the last search for all.
    iterate, iterate_step
        The solver's point and the steps that were taken there, which give the same Jacobian when it is asked for again.
    """

    scheme: str
    relative: Vector
    floor: Vector
    unverified: Indices
    zero_columns: Indices
    zeros_searched_at: Vector
    refined_at: Vector
    untried: bool = True
    iterate: Vector | None = None
    iterate_step: Vector | None = None


class DifferencedJacobian:
    """Estimates a Jacobian by one-sided ("2-point") or second-order ("3-point") differences.

    It perturbs one variable at a time or, given a sparsity pattern, a whole group of variables whose columns have no
    row in common (Curtis, Powell and Reid, 1974). Fixed variables cannot be perturbed, so their columns are zero.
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
        # A step needs verifying if the size that it comes from is only a guess, or may be mostly an offset.
        unverified = self._free & ((size < 1e-99) | (not self._chosen))
        nowhere = np.full(n, np.inf)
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
        """Return the Jacobian of `fun` at x, where its value is `residuals`."""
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

    def set_iterate(self, x: Vector) -> None:
        """Record that x is the solver's iterate, so that any later Jacobian at x uses the same steps."""
        at, step = self._latest or (None, None)
        self.steps.iterate = x
        self.steps.iterate_step = step if same(x, at) else self._step(x)

    def errors(self, x: Vector) -> tuple[Vector, float]:
        """Return 1 / step, by which each column magnifies an error in a residual, and the least truncation error.

        The second is relative: eps^(1/2) for the 2-point scheme, and eps^(2/3) for the 3-point scheme.
        """
        step = self.steps.iterate_step if same(x, self.steps.iterate) else None
        return 1 / (self._step(x) if step is None else step), EPS / STEPS[self.steps.scheme]

    def resume(self, steps: ColumnSteps) -> None:
        """Go on with the steps from a checkpoint."""
        self.steps = steps

    def _verified(self, fun: Residuals, x: Vector, residuals: Vector) -> tuple[Vector, Vector]:
        """Return the steps and the Jacobian's entries at a new point, after replacing steps that prove unsuitable."""
        steps, step, size = self.steps, self._step(x), np.linalg.norm(residuals)
        values = self._quotients(fun, x, residuals, step, self._free)
        norms = self._norms(values)
        too_short = self._free & ~steps.zero_columns & (norms * step <= LEAST_CHANGE * size)
        too_long = steps.unverified & ~(norms * step <= MOST_CHANGE * size)
        # One difference that is lost in round-off casts doubt on all, as do residuals in single precision.
        single = steps.untried and is_single(residuals) and np.isfinite(norms).all()
        doubtful = (
            self._free if single or (steps.untried and (too_short & (norms == 0)).any()) else too_short | too_long
        )
        steps.unverified = np.zeros(x.size, dtype=bool)
        if doubtful.any():
            self._search(
                fun,
                x,
                residuals,
                doubtful,
                LONGEST_FRACTION * np.maximum(np.abs(x), np.maximum(steps.floor, too_short)),
            )
            step = self._step(x)
            values = self._quotients(fun, x, residuals, step, self._free)
            steps.zero_columns = self._free & (
                (self._norms(values) * step <= LEAST_CHANGE * size) | steps.zero_columns & ~doubtful
            )
            return step, values
        steps.zero_columns &= norms * step <= LEAST_CHANGE * size
        if steps.untried and not self._chosen:
            # A variable that has shrunk for good must not keep the step of its start. The change in it that would
            # move the residuals by their own scale, at the rate of its column, bounds its typical size.
            natural_size = np.divide(
                max(size, (norms * np.abs(x)).max()), norms, out=steps.floor.copy(), where=norms > 0
            )
            steps.floor = np.minimum(steps.floor, np.maximum(natural_size, 1e-99))
        return step, values

    def refine_steps(
        self, fun: Residuals, x: Vector, residuals: Vector, error_matters: bool, scale: float = 0.0
    ) -> bool:
        """Search for better steps before the solver stops at x. Return whether the Jacobian is worth computing again.

        If the error of the gradient matters, all columns are searched with the 3-point scheme. Otherwise only the zero
        columns are, in case a longer step shows that they are not zero. No search is repeated within 100 steps of the
        last. `scale` is the typical size of residuals that are meant to vanish, such as constraints.
        """
        before, size = self._step(x), np.maximum(np.abs(x), self.steps.floor)
        if error_matters and np.any(np.abs(x - self.steps.refined_at) > 100 * before):
            self.steps.scheme, self.steps.refined_at = "3-point", x.copy()
            self.steps.relative = np.maximum(self.steps.relative, STEPS["3-point"])
            self._search(fun, x, residuals, self._free, LONGEST_FRACTION * size, scale)
            self.steps.iterate = None
            return True
        if not self.steps.zero_columns.any() or np.all(np.abs(x - self.steps.zeros_searched_at) <= 100 * before):
            return False
        # A variable's size limits the search, unless it is about zero or a change that large may be lost in rounding.
        self.steps.zeros_searched_at = x.copy()
        hidden = (np.abs(x) < 1e-9) | is_single(residuals) | np.array_equal(self.steps.zero_columns, self._free)
        longest = np.where(hidden, LONGEST_FOR_ZERO_COLUMN * np.maximum(size, 1.0), LONGEST_FRACTION * size)
        disagreements = self._search(fun, x, residuals, self.steps.zero_columns, longest, scale)
        found = bool(np.any(disagreements < 1))
        if found:
            self.steps.iterate = None
        return found

    def _step(self, x: Vector) -> Vector:
        """Return the steps at x, shortened to fit between the bounds, but at least two units in the last place."""
        step = self.steps.relative * np.maximum(np.abs(x), self.steps.floor)
        room = ROOM_USED * (self._box.upper - x) + ROOM_USED * (x - self._box.lower)
        return np.maximum(
            np.minimum(step, room * (WIDTH_USED if self.steps.untried else 0.25)), 2 * np.spacing(np.abs(x))
        )

    def _search(
        self, fun: Residuals, x: Vector, residuals: Vector, columns: Indices, longest: Vector, scale: float = 0.0
    ) -> Vector:
        """Try steps by powers of ten, up to `longest`, and keep the one that agrees best with ten times itself.

        Only the columns in the mask `columns` are searched. Returns for each column the relative difference between
        those two estimates, or 1 if no two agreed at all.
        """
        first, size = self._step(x), np.maximum(np.abs(x), self.steps.floor)
        longest = np.minimum(longest, (self._box.upper - self._box.lower) / 8)
        start = self._quotients(fun, x, residuals, first, columns)
        best, least = first.copy(), np.ones(x.size)
        factor = np.where(
            self._norms(start) * first <= MOST_CHANGE * max(float(np.linalg.norm(residuals)), scale), 10.0, 0.1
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
                better = active & (error < np.where(onward > size, np.minimum(least, LINEARITY), least))
                best[better], least[better] = np.minimum(step, onward)[better], error[better]
                active &= (least > COLUMN_AGREEMENT[self.steps.scheme]) & (error <= 5 * least)
                active &= np.where(direction > 1, np.isfinite(norms), norms != 0)
                step, values = onward, others
        # The disagreement is about the ratio of the step to the distance over which the residuals are nonlinear.
        fraction = np.maximum(least ** (0.5 if self.steps.scheme == "3-point" else 1), 1e-8)
        found = columns & (least < 1)
        self.steps.floor = np.where(found, best / np.maximum(fraction, STEPS[self.steps.scheme]), self.steps.floor)
        self.steps.relative = np.where(found, best / np.maximum(np.abs(x), self.steps.floor), self.steps.relative)
        self.steps.untried &= not found.any()
        return least

    def _norms(self, values: Vector) -> Vector:
        """Return the 2-norm of each column of the Jacobian with these entries."""
        if self._pattern is None:
            return np.sqrt(np.square(values).sum(axis=0))
        return np.sqrt(np.bincount(self._pattern.indices, values * values, self._pattern.shape[1]))

    def _quotients(self, fun: Residuals, x: Vector, residuals: Vector, step: Vector, columns: Indices) -> Vector:
        """Return the Jacobian's entries as difference quotients in the mask `columns`, and as zeros elsewhere."""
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
        """Return, for each point of the difference formula, the perturbed value of every variable and its weight.

        A derivative is the sum over the points of the weight times the change in the residuals.
        """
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
    """Divide entry by entry, with the value `otherwise` where the denominator is zero."""
    return np.divide(numerator, denominator, out=np.full(numerator.size, otherwise), where=denominator != 0)
