"""The user's `hess`, `hessp`, `hess_approx` and `preconditioner`, on the free variables."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

import numpy as np
from scipy.sparse import issparse

from sparsetr.arrays import Matrix, Vector
from sparsetr.checks import is_operator
from sparsetr.evaluation import Point
from sparsetr.hessians.matrices import AssembledHessian, NormalHessian, assembled
from sparsetr.hessians.operator import BadHessian, Hessian
from sparsetr.hessians.products import ProductHessian
from sparsetr.inputs.matrices import (
    as_matrix,
    entries,
    equal_matrices,
    is_plainly_symmetric,
    on_pattern_of,
    require_finite_entries,
    require_square,
    require_symmetric,
    symmetric_part,
)
from sparsetr.inputs.vectors import as_vector
from sparsetr.linalg.analyses import Analyses
from sparsetr.linalg.box import FreeVariables
from sparsetr.linalg.numbering import Reordering
from sparsetr.linalg.space import Space
from sparsetr.objectives.base import CountedObjective
from sparsetr.objectives.caller import Answer
from sparsetr.objectives.quadratic import QuadraticObjective
from sparsetr.preconditioners.base import Inverse

# The shift of a fixed variable is this many times the largest other, which is enough to pin it.
PINNED = 1e20
# The attributes that mark a `hessp`.
CHEAP, GAUSS_NEWTON = "_sparsetr_cheap", "_sparsetr_gauss_newton"

Function = TypeVar("Function", bound=Callable[..., Any])


def cheap_products(hessp: Function) -> Function:
    """Mark a `hessp` that costs far less than f at a new point, as when it reuses a factorisation."""
    setattr(hessp, CHEAP, True)
    return hessp


def gauss_newton_products(hessp: Callable[..., Any]) -> Callable[..., Any]:
    """Return the same `hessp`, marked as giving only the Gauss-Newton part of H."""
    wrapper = marked_like(hessp, partial(hessp))
    setattr(wrapper, GAUSS_NEWTON, True)
    return wrapper


def marked_like(hessp: Callable[..., Any], wrapper: Function) -> Function:
    """Give a wrapper the marks of the `hessp` that it calls."""
    for mark in (CHEAP, GAUSS_NEWTON):
        setattr(wrapper, mark, getattr(hessp, mark, False))
    return wrapper


@dataclass(frozen=True)
class Constant:
    """A `hess` whose matrix is already checked and never changes, so that it needs no copy.

    It is that of a quadratic with this `linear` term. It is `warm` if the start is meant as a guess of the answer.
    """

    matrix: Matrix
    linear: Vector
    warm: bool = False

    def __call__(self, x: Vector) -> Matrix:
        return self.matrix


class MatrixReader:
    """Turns the matrices of one callback into operators. An unchanged matrix gives the same operator."""

    def __init__(
        self,
        name: str,
        free: FreeVariables,
        space: Space,
        planned: list[Reordering],
        first: AssembledHessian | None = None,
    ) -> None:
        self._name, self._free, self._space = name, free, space
        self._assembled = partial(assembled, space, planned=planned)
        self._latest = first
        self._seen_symmetric = False
        self._whole: Matrix = None  # If some variables are fixed: the latest matrix, with their rows.

    def read(self, value: Any, root: Matrix = None) -> AssembledHessian | None:
        """Return the operator, or None if a later matrix is not finite. A matrix R'R may come with its `root` R."""
        known = self._latest.matrix if self._latest is not None and self._free.indices is None else self._whole
        if (full := on_pattern_of(known, value, self._space.pool)) is None:
            full = as_matrix(value, self._name, self._free.full_size, copy=root is None)
        hessian = self._latest if full is known else self._read_new(full, root)
        if hessian is not None and root is None and self._free.indices is not None and issparse(full):
            self._whole = full
        elif hessian is not None:
            self._whole = None
        return hessian

    def _read_new(self, full: Matrix, root: Matrix) -> AssembledHessian | None:
        """Check and symmetrise a matrix that may differ from the latest, and return it as `read` does."""
        matrix = self._free.restrict_matrix(full)
        if self._latest is not None and equal_matrices(matrix, self._latest.matrix):
            return self._latest
        if root is None and is_plainly_symmetric(full, self._space.pool):
            self._note_symmetric(matrix)
            self._latest = self._assembled(matrix)
            return self._latest
        if not np.isfinite(entries(matrix)).all():
            if self._latest is None:
                require_finite_entries(full, f"{self._name}(x0)")
            return None
        if root is not None:
            free = self._free.indices
            self._latest = NormalHessian(self._space, matrix, root if free is None else root[:, free])
            return self._latest
        if not self._seen_symmetric:
            require_symmetric(full, self._name)
            self._note_symmetric(matrix)
        symmetric = symmetric_part(matrix)
        if symmetric is matrix or self._latest is None or not equal_matrices(symmetric, self._latest.matrix):
            self._latest = self._assembled(symmetric)
        return self._latest

    def constant(self, matrix: Matrix) -> AssembledHessian:
        """Return the operator of a matrix that is already checked and never changes."""
        self._latest = self._latest or self._assembled(self._free.restrict_matrix(matrix))
        return self._latest

    def _note_symmetric(self, matrix: Matrix) -> None:
        """Record a symmetric matrix. A diagonal one, as at a start of zero, cannot show that a triangle is missing."""
        if not self._seen_symmetric:
            self._seen_symmetric = bool(np.count_nonzero(entries(matrix)) > np.count_nonzero(matrix.diagonal()))


def remembering_last(
    function: Callable[[Point], Answer], key: Callable[[Point], object] = lambda point: point.x
) -> Callable[[Point], Answer]:
    """Wrap a function so that it is not called again for the point that it was last given."""
    held: list[tuple[object, Answer]] = []

    def at(point: Point) -> Answer:
        if not held or held[0][0] is not key(point):
            held.clear()  # The old matrix is freed before the new one is made.
            held.append((key(point), function(point)))
        return held[0][1]

    return at


class UserCurvature:
    """Wraps the callbacks. `needs_entries` names the option, if any, that an operator from `hess` cannot serve."""

    def __init__(
        self, objective: CountedObjective, args: tuple[Any, ...], needs_entries: str | None, analyses: Analyses
    ) -> None:
        self.objective, self.args, self.needs_entries, self.analyses = objective, args, needs_entries, analyses
        self.free, self.space, self.caller = objective.free, objective.space, objective.caller

    def from_hessp(self, hessp: Callable[..., Any]) -> Callable[[Point], Hessian]:
        """Wrap the user's `hessp` as a function from a point to the Hessian there."""

        def at(point: Point) -> Hessian:
            x = point.x

            def product(v: Vector) -> Any:
                self.objective.counts.add(hessians=1)
                return hessp(self.free.point(x), v, *self.args)

            return ProductHessian(self.space, self._operator(x, product, "hessp"))

        return at

    def from_operator(self, x: Vector, operator: Any) -> Hessian:
        """Wrap a `LinearOperator` that is the Hessian at x."""
        require_square(operator.shape, "hess", self.free.full_size)
        if self.needs_entries:
            raise ValueError(f"{self.needs_entries} needs the entries of H, but hess gave a LinearOperator")
        return ProductHessian(self.space, self._operator(x, operator.matvec, "hess"))

    def from_hess(self, hess: Callable[..., Any]) -> Callable[[Point], Hessian]:
        """Wrap the user's `hess` as a function from a point to the Hessian there. A failure raises `BadHessian`."""
        first = self.objective.hessian if isinstance(self.objective, QuadraticObjective) else None
        reader = MatrixReader("hess", self.free, self.space, self.analyses.hessian, first)

        def read(x: Vector, value: Any) -> Hessian | None:
            if is_operator(value):
                return self.from_operator(x, value)
            if self.space.ranks.count > 1:
                raise ValueError(
                    "hess: across MPI ranks it must return a LinearOperator; "
                    "or pass hessp, with the rank's diagonal block as hess_approx"
                )
            return reader.constant(value) if isinstance(hess, Constant) else reader.read(value)

        def at(point: Point) -> Hessian:
            self.objective.return_to(point.x)
            self.objective.counts.add(hessians=1)
            x = point.x if isinstance(hess, Constant) else self.free.point(point.x)  # Only the user needs a copy.
            hessian = self.caller.call(hess, (x, *self.args), partial(read, point.x))
            if self.space.any(hessian is None) or hessian is None:
                raise BadHessian
            return hessian

        return remembering_last(at)

    def from_hess_approx(self, hess_approx: Any) -> Callable[[Point], AssembledHessian | None]:
        """Wrap a function, or a matrix that is already checked. Either gives this rank's diagonal block."""
        own = Space(self.space.weights, pool=self.space.pool)
        reader = MatrixReader("hess_approx", self.free, own, self.analyses.hess_approx)
        if not callable(hess_approx):
            return lambda point: reader.constant(hess_approx)

        def at(point: Point) -> AssembledHessian | None:
            self.objective.return_to(point.x)
            matrix = self.caller.call(hess_approx, (self.free.point(point.x), *self.args), reader.read)
            return None if self.space.any(matrix is None) else matrix

        return remembering_last(at)

    def preconditioner(self, build: Callable[..., Any]) -> Callable[[Vector, Vector], Inverse]:
        """Wrap the user's `preconditioner(x, shift)` for the free variables. An inverse that has failed gives NaN."""

        def read(inverse: Any) -> Callable[[Vector], Any]:
            if is_operator(inverse) or issparse(inverse) or isinstance(inverse, np.ndarray):
                require_square(inverse.shape, "preconditioner", self.free.full_size)
                return inverse.matvec if is_operator(inverse) else inverse.__matmul__
            if not callable(inverse):
                raise TypeError(
                    f"preconditioner: it must return a function or a LinearOperator, not {type(inverse).__name__}"
                )
            return inverse

        def at(x: Vector, shift: Vector) -> Inverse:
            self.objective.return_to(x)
            full_shift = self.free.extend(shift, PINNED * max(1.0, shift.max(initial=0.0)))
            inverse = self.caller.call(build, (self.free.point(x), full_shift), read)
            if self.space.any(inverse is None) or inverse is None:
                return lambda r: np.full_like(r, np.nan)
            return self._operator(x, inverse, "preconditioner")

        return at

    def _operator(self, x: Vector, apply: Callable[[Vector], Any], name: str) -> Callable[[Vector], Vector]:
        """Restrict a user's linear map at x to the free variables. It gives NaN where it fails."""

        def read(answer: Any) -> Vector:
            return self.free.restrict(as_vector(answer, name, self.free.full_size))

        def restricted(v: Vector) -> Vector:
            self.objective.return_to(x)
            answer = self.caller.call(apply, (self.free.extend(v),), read)
            return np.full_like(v, np.nan) if answer is None else answer

        return restricted
