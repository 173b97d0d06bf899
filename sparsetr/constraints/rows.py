"""The user's constraints as one vector of rows, on the free variables."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
from scipy.sparse import issparse

from sparsetr.arrays import Indices, Matrix, Vector
from sparsetr.checks import is_operator
from sparsetr.constraints.forming import FEW_PRODUCTS, FormedOperator, is_worth_forming
from sparsetr.constraints.jacobian import ConstraintJacobian, Implicit, Invertible, local_product
from sparsetr.differences.jacobian import DifferencedJacobian, JacobianSteps
from sparsetr.fitting.complex_step import complex_step_jacobian
from sparsetr.inputs.constraints import Constraint
from sparsetr.inputs.matrices import as_rows, entries
from sparsetr.inputs.vectors import as_vector, real_array
from sparsetr.linalg.box import Box, FreeVariables
from sparsetr.linalg.space import Space
from sparsetr.objectives.base import CountedObjective
from sparsetr.objectives.caller import Caller
from sparsetr.objectives.workers import Bound
from sparsetr.preconditioners.base import Inverse
from sparsetr.termination.status import Stop


@dataclass(frozen=True)
class Calls:
    """What it takes to call the user's constraints. A `stateful` model is put at x by the objective's `fun`."""

    objective: CountedObjective
    free: FreeVariables
    space: Space
    caller: Caller
    stateful: bool
    maxfev: int | None


class ConstraintBlock:
    """One constraint. A call that fails gives NaN or None."""

    def __init__(self, constraint: Constraint, calls: Calls, box: Box, x0: Vector) -> None:
        self.constraint, self._calls, self.size = constraint, calls, None
        self.affordable, self._formed = FEW_PRODUCTS, FormedOperator(calls.space)
        self.budgeted = False  # A budget cannot end a run that has no point yet, or that is over.
        self.values_taken = self.jacobians_taken = 0
        self.differences: DifferencedJacobian | None = None
        self._constant: Matrix | Implicit | None = None
        self._at: Vector | None = None  # The x last given to its `fun`.
        if constraint.matrix is not None:
            self.size = constraint.matrix.shape[0]
        elif constraint.jac in ("2-point", "3-point"):
            self.differences = DifferencedJacobian(constraint.jac, box, x0, constraint.step, None, constraint.pattern)

    @property
    def linear(self) -> bool:
        return self.constraint.matrix is not None

    def values(self, x: Vector) -> Vector:
        """They are whole on every rank."""
        point, ranks = self._calls.free.point(x), self._calls.space.ranks
        if (matrix := self.constraint.matrix) is not None:
            if is_operator(matrix):
                return ranks.sum(self._called(matrix.matvec, point, "A"))
            return ranks.sum(local_product(self._calls.space.pool, matrix, point))
        if self._calls.stateful:
            self._calls.objective.restore(x)
        self._at, values = x, self._values(point)
        if ranks.count > 1 and len(sizes := set(ranks.gather(values.size))) > 1:
            raise ValueError(f"{self.constraint.name}: fun must give all its rows on every rank, not {sorted(sizes)}")
        return ranks.sum(np.where((ranks.rank == 0) | ~np.isfinite(values), values, 0.0))

    def jacobian(self, x: Vector, values: Vector) -> Matrix | Implicit | None:
        if self.linear:
            if self._constant is None or (isinstance(self._constant, Implicit) and self._formable(self._constant.rows)):
                self._constant = self._restricted(self.constraint.matrix, None)
            return self._constant
        constraint, point = self.constraint, self._calls.free.point(x)
        self.jacobians_taken += 1
        if self.differences is not None:
            matrix, self._at = self.differences.at(self._probed, point, values), None
        else:
            jac, shape = constraint.jac, (values.size, point.size)
            if jac == "cs":
                jac = complex_step_jacobian(Bound(constraint.fun, (), {}), map, constraint.pattern)
            self.return_to(x)
            matrix = self._calls.caller.call(jac, (point,), lambda J: as_rows(J, f"{constraint.name}: jac", *shape))
        matrix = None if matrix is None else self._restricted(matrix, x)
        failed = matrix is None or not (isinstance(matrix, Implicit) or np.isfinite(entries(matrix)).all())
        return None if self._calls.space.any(failed) else matrix

    def refine_steps(self, x: Vector, values: Vector) -> bool:
        """Whether differences have found better steps."""
        if self.differences is None:
            return False
        self._at = None
        return self.differences.refine(self._probed, self._calls.free.point(x), values, error_matters=True)

    def return_to(self, x: Vector) -> None:
        """Put a stateful model back at x."""
        if self._calls.stateful and not self.linear:
            self._calls.objective.return_to(x)
            if self._at is not x:
                self.values(x)

    def afford(self, products: int) -> None:
        self.affordable = max(self.affordable, products)

    def _formable(self, rows: int, preconditioned: bool = False) -> bool:
        return is_worth_forming(self._calls.space, rows, FEW_PRODUCTS if preconditioned else self.affordable)

    def _values(self, point: Vector) -> Vector:
        if self._calls.maxfev is not None and self.values_taken >= self._calls.maxfev and self.budgeted:
            raise Stop("EVALUATIONS")
        self.values_taken += 1
        values = self._called(self.constraint.fun, point, "fun")
        self.size = values.size
        return values

    def _called(self, function: Callable[[Vector], Any], argument: Vector, name: str) -> Vector:
        """A call that gives a number for each row."""
        name = f"{self.constraint.name}: {name}"
        values = self._calls.caller.call(
            function, (argument,), lambda answer: as_vector(real_array(answer, name).ravel(), name, self.size)
        )
        return np.full(1 if self.size is None else self.size, np.nan) if values is None else values

    def _probed(self, points: Iterable[Vector]) -> Iterable[Vector]:
        for point in points:
            self._calls.caller.check_time()
            if self._calls.stateful:
                self._calls.objective.evaluate(self._calls.free.restrict(point))
            yield self._values(point)

    def _restricted(self, matrix: Any, x: Vector | None) -> Matrix | Implicit:
        free, (rows, columns) = self._calls.free, matrix.shape
        if not is_operator(matrix):
            matrix = matrix if free.indices is None else matrix[:, free.indices]
            return matrix.toarray() if issparse(matrix) and 3 * matrix.nnz > rows * columns else matrix
        name = f"{self.constraint.name}: jac"

        def times(v: Vector) -> Vector:
            if x is not None:
                self.return_to(x)
            return self._called(matrix.matvec, free.extend(v), "jac")

        def transposed(y: Vector) -> Vector:
            if x is not None:
                self.return_to(x)
            try:
                image = self._calls.caller.call(
                    matrix.rmatvec, (y.copy(),), partial(as_vector, name=name, size=columns)
                )
            except NotImplementedError as error:
                raise TypeError(f"{name}: its LinearOperator needs rmatvec, the product with J'") from error
            return free.restrict(np.full(columns, np.nan) if image is None else image)

        if self._formable(rows, isinstance(matrix, Invertible)):
            return self._formed.matrix(rows, times, transposed)

        def inverse(weights: Vector, shift: Vector) -> Inverse:
            whole = matrix.penalised_inverse(weights, free.extend(shift, np.full(columns, np.inf)))
            return lambda r: free.restrict(whole(free.extend(r)))

        return Implicit(rows, times, transposed, inverse if isinstance(matrix, Invertible) else None)


class ConstraintSet:
    """All the constraints. Their sizes are known once they have been evaluated."""

    def __init__(self, constraints: Iterable[Constraint], calls: Calls, box: Box, x0: Vector) -> None:
        self.blocks, self.calls = [ConstraintBlock(constraint, calls, box, x0) for constraint in constraints], calls
        self.linear = all(block.linear for block in self.blocks)
        self.hessians_known = all(block.linear or block.constraint.hess for block in self.blocks)
        self._latest: ConstraintJacobian | None = None

    @cached_property
    def slices(self) -> tuple[slice, ...]:
        ends = accumulate((block.size or 0 for block in self.blocks), initial=0)
        return tuple(slice(*pair) for pair in pairwise(ends))

    @cached_property
    def sides(self) -> tuple[Vector, Vector]:
        sides = [block.constraint.sides(block.size or 0) for block in self.blocks]
        return np.concatenate([side[0] for side in sides]), np.concatenate([side[1] for side in sides])

    def values(self, x: Vector) -> Vector:
        return np.concatenate([block.values(x) for block in self.blocks])

    def jacobian(self, x: Vector, values: Vector) -> ConstraintJacobian | None:
        """Return the Jacobian, or None if it has failed. A constant one is the same object each time."""
        blocks = tuple(block.jacobian(x, values[rows]) for block, rows in zip(self.blocks, self.slices, strict=True))
        if any(block is None for block in blocks):
            return None
        if self._latest is None or any(new is not old for new, old in zip(blocks, self._latest.blocks, strict=True)):
            self._latest = ConstraintJacobian(self.calls.space, blocks, self.slices)
        return self._latest

    @cached_property
    def curved(self) -> Indices:
        """Whether each row is given as a function."""
        return np.repeat([not block.linear for block in self.blocks], [block.size or 0 for block in self.blocks])

    @cached_property
    def kept(self) -> Indices:
        """Whether each row has `keep_feasible`."""
        return np.concatenate([np.broadcast_to(block.constraint.kept, block.size or 0) for block in self.blocks])

    def start(self, x: Vector) -> tuple[Vector, ConstraintJacobian]:
        """The values and the Jacobian at the first point, where a failure is the user's mistake."""
        parts, blocks, caller = [], [], self.calls.caller
        for block in self.blocks:
            name, pattern, values = block.constraint.name, block.constraint.pattern, block.values(x)
            if not (finite := np.isfinite(values)).all():
                reason = caller.failure or f"row {np.argmin(finite)} gives {values[np.argmin(finite)]}"
                raise ValueError(f"{name}: fun is not finite at x0: {reason}") from caller.failure
            block.constraint.sides(values.size)
            if pattern is not None and pattern.shape[0] != values.size:
                raise ValueError(f"{name}: finite_diff_jac_sparsity has {pattern.shape[0]} rows, not {values.size}")
            if (jacobian := block.jacobian(x, values)) is None:
                raise ValueError(f"{name}: jac is not finite at x0") from caller.failure
            block.budgeted = True
            parts.append(values)
            blocks.append(jacobian)
        self._latest = ConstraintJacobian(self.calls.space, tuple(blocks), self.slices)
        return np.concatenate(parts), self._latest

    def violations(self, values: Vector) -> Vector:
        """Positive above the upper limit, and negative below the lower."""
        return values - np.clip(values, *self.sides)

    def name(self, row: int) -> str:
        block, rows = next(pair for pair in zip(self.blocks, self.slices, strict=True) if row < pair[1].stop)
        numbers = block.constraint.numbers
        return f"row {row - rows.start if numbers is None else numbers[row - rows.start]} of {block.constraint.name}"

    @property
    def differenced(self) -> list[DifferencedJacobian]:
        return [block.differences for block in self.blocks if block.differences is not None]

    def afford(self, products: int) -> None:
        """Hear how many products the longest solve has taken."""
        for block in self.blocks:
            block.afford(products)

    def end_run(self) -> None:
        for block in self.blocks:
            block.budgeted = False

    def resume(self, steps: list[JacobianSteps]) -> None:
        """Go on with the differences of a checkpoint, if they are for the same constraints."""
        for differences, saved in zip(self.differenced, steps, strict=False):
            differences.resume(saved)
