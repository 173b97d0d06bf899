"""The state equation c(y, u) = 0, solved for y by a damped Newton method that spares factorisations.

Steps are judged by Deuflhard's natural monotonicity test. With A the factorised Jacobian, the correction
-A^-1 c at the new state must be shorter than the one that led there. The test does not depend on how the
equations are scaled, and its correction is also the next step, for as long as A keeps the contraction fast.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

import numpy as np
from scipy.linalg import norm
from scipy.sparse.linalg import LinearOperator

from sparsetr.arrays import EPS, Vector
from sparsetr.errors import EvaluationError
from sparsetr.pde.blocks import Block, Matrix, Sizes, computed_vector, copies, same_matrix
from sparsetr.pde.inverses import check_regular, invert

# Just above the round-off in a correction. The last one is applied too, so the error is smaller still.
STATE_TOLERANCE = 1e-12
# Newton's method contracts when this close to a root, so a correction that does not is noise in c.
NOISE_LEVEL = 1e-7
# A state this far below its first guess counts as zero, which no relative accuracy can be asked of.
NEGLIGIBLE_STATE = 1e-8
# At this rate an old Jacobian needs under 20 solves to finish, and a new one costs about 25.
FAST_CONTRACTION = 0.2
# An equation that needs shorter or more steps than these is better served by a shorter step in u.
SMALLEST_DAMPING = 1e-6
MAX_STEPS = 100
# A constant c_y must predict c to this fraction of its size, which leaves room for single precision.
LINEARITY = 1e-6
# A stable solve leaves each residual within this many units of round-off in the terms of its row.
BACKWARD_ERROR = 100 * EPS

# The arguments of c after y: the control, or for a time step the old state, the control and the step's number.
Given: TypeAlias = tuple[Any, ...]
LinearSolver: TypeAlias = Literal["direct", "amg"] | Callable[[Any], LinearOperator]


@dataclass
class SolveCounts:
    """The work done so far."""

    state_solves: int = 0
    linear_solves: int = 0
    factorizations: int = 0


class Jacobian:
    """The block c_y at one point, ready for solves, which it counts. One solve serves all load cases.

    `state` is the latest y at which c_y has been seen to be this matrix.
    """

    def __init__(self, matrix: Matrix, linear_solver: LinearSolver, counts: SolveCounts) -> None:
        self.matrix, self._counts = matrix, counts
        self.state: Vector | None = None
        counts.factorizations += 1
        self._inverse = invert(matrix, linear_solver)

    def product(self, y: Vector) -> Vector:
        return np.ravel(self.matrix @ self._columns(y), "F")

    def explains(self, residual: Vector, y: Vector) -> bool:
        """Return whether y has a residual as small as a direct solver would leave (Oettli and Prager)."""
        if isinstance(self.matrix, LinearOperator):
            return False
        return bool(np.all(np.abs(residual) <= BACKWARD_ERROR * (abs(self.matrix) @ np.abs(y))))

    def _columns(self, y: Vector) -> Vector:
        return y if y.size == self.matrix.shape[0] else y.reshape(-1, self.matrix.shape[0]).T

    def solve(self, rhs: Vector, *, transposed: bool = False, rough: bool = False) -> Vector:
        if not rhs.any():
            return np.zeros(rhs.size)
        self._counts.linear_solves += 1
        solution = self._inverse.solve(self._columns(rhs), transposed=transposed, rough=rough).ravel("F")
        if not np.isfinite(solution).all():
            raise EvaluationError("a solve with c_y gave values that are not finite: is c_y singular?")
        return solution


class StateEquation:
    """The residual c and its Jacobian c_y, with the means to solve for y."""

    def __init__(self, c: Callable[..., Any], c_y: Block, sizes: Sizes, linear_solver: LinearSolver) -> None:
        if not callable(linear_solver) and linear_solver not in ("direct", "amg"):
            raise ValueError(f"linear_solver must be 'direct', 'amg' or a function, not {linear_solver!r}")
        self.counts = SolveCounts()
        self._c, self._c_y, self._sizes, self._linear_solver = c, c_y, sizes, linear_solver
        self._constant: Jacobian | None = None
        # The first matrix is tested, since a missing boundary condition makes every one of them singular.
        self._untested = not callable(linear_solver)
        self._may_be_linear = True

    def jacobian(self, y: Vector, given: Given, known: Jacobian | None) -> Jacobian:
        """Return the Jacobian at (y, u), which is `known` itself if the matrix has not changed."""
        if self._c_y.constant is None:
            if known and known.state is y:
                return known
            matrix = self._c_y.at(self._sizes.shaped(y), *given)
            return known if known and same_matrix(known.matrix, matrix) else self._factorise(matrix)
        if self._constant is None:
            try:
                self._constant = self._factorise(self._c_y.constant)
            except EvaluationError as error:  # No other u would do better.
                raise ValueError(str(error)) from error
        return self._constant

    def solve(self, given: Given, guess: Vector, known: Jacobian | None) -> tuple[Vector, Jacobian]:
        """Return the state, and the last Jacobian used on the way to it."""
        self.counts.state_solves += 1
        if self._c_y.constant is not None or self._sizes.cases > 1:
            return self._solve_linear(given, guess.size, known)
        return self._solve_nonlinear(given, guess, known)

    def _solve_linear(self, given: Given, size: int, known: Jacobian | None) -> tuple[Vector, Jacobian]:
        zero = np.zeros(size)
        rhs = -self.residual(zero, given)
        jacobian = self.jacobian(zero, given, known)
        y = jacobian.state = jacobian.solve(rhs)
        residual, allowed = self.residual(y, given), LINEARITY * norm(rhs)
        if norm(residual) > allowed:
            # An ill-conditioned matrix or a rough solver leaves a residual too, but one that c_y explains.
            unexplained = norm(residual + rhs - jacobian.product(y))
            noise = STATE_TOLERANCE * y * np.random.default_rng(0).choice((-1.0, 1.0), size)
            if unexplained > allowed + norm(jacobian.product(noise)):
                raise ValueError(
                    "load cases share c_y, so c must be linear in y, but c(y, u) - c(0, u) differs from c_y @ y"
                    if self._sizes.cases > 1
                    else "c_y is a constant matrix, but c(y, u) - c(0, u) differs from c_y @ y: correct c_y, "
                    "or give it as a function c_y(y, u) if it depends on y or u"
                )
        return y, jacobian

    def _solve_nonlinear(self, given: Given, y: Vector, known: Jacobian | None) -> tuple[Vector, Jacobian]:
        negligible = NEGLIGIBLE_STATE * norm(y)
        residual = self.residual(y, given)
        jacobian, is_current = self.jacobian(y.copy(), given, known), True  # `known` may be that of y for another u.
        step = jacobian.solve(-residual, rough=True)
        for _ in range(MAX_STEPS):
            length, size = norm(step), max(norm(y), negligible)
            if length <= STATE_TOLERANCE * size:
                return y + step if length else y, jacobian
            may_damp = is_current and length > NOISE_LEVEL * size
            advance = self._advance(y, given, step, jacobian, SMALLEST_DAMPING if may_damp else 1.0)
            if advance is not None:
                y, residual, step = advance
                is_current = False
                if norm(step) <= FAST_CONTRACTION * length:
                    continue
            elif may_damp:
                raise EvaluationError(
                    "the state equation was not solved: no damped Newton step makes progress. "
                    "It may have no solution for this u, or c_y may be singular or not the derivative of c"
                )
            elif is_current:
                return y, jacobian
            previous, jacobian, is_current = jacobian, self.jacobian(y, given, jacobian), True
            if jacobian is not previous:
                step = jacobian.solve(-residual, rough=True)
        raise EvaluationError(
            f"the state equation was not solved in {MAX_STEPS} Newton steps. "
            "It may have no solution for this u, or c_y may not be the derivative of c"
        )

    def _advance(
        self, y: Vector, given: Given, step: Vector, jacobian: Jacobian, smallest_damping: float
    ) -> tuple[Vector, Vector, Vector] | None:
        """Damp a Newton step until it passes the natural monotonicity test, or return None if it never does.

        Returns the new state, its residual, and the simplified Newton correction there.
        """
        length, damping = norm(step), 1.0
        while damping >= smallest_damping:
            trial = y + damping * step
            try:
                residual = self.residual(trial, given)
                if damping == 1 and self._is_linear_solution(trial, residual, given, jacobian):
                    return trial, residual, np.zeros(y.size)
                correction = jacobian.solve(-residual, rough=True)
            except EvaluationError:
                damping /= 10
                continue
            if norm(correction) <= (1 - damping / 4) * length:
                return trial, residual, correction
            # The best damping if c were quadratic along the step, kept between a tenth and a half.
            curvature = norm(correction - (1 - damping) * step) / (damping * length)
            damping *= min(0.5, max(0.1, 0.5 / curvature))
        return None

    def _is_linear_solution(self, y: Vector, residual: Vector, given: Given, jacobian: Jacobian) -> bool:
        """Return whether a Newton step has solved an equation that is linear in y, which then needs no correction."""
        if not (self._may_be_linear and jacobian.explains(residual, y)):
            return False
        self._may_be_linear = same_matrix(jacobian.matrix, self._c_y.at(y, *given))
        jacobian.state = y if self._may_be_linear else None
        return self._may_be_linear

    def residual(self, y: Vector, given: Given) -> Vector:
        return computed_vector(
            "c", self._sizes.state("the result of c", self._c(self._sizes.shaped(y), *copies(given)))
        )

    def _factorise(self, matrix: Matrix) -> Jacobian:
        jacobian = Jacobian(matrix, self._linear_solver, self.counts)
        if self._untested:
            check_regular(matrix, lambda rhs: jacobian.solve(rhs, rough=True))
            self._untested = False
        return jacobian
