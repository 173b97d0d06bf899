"""The state equation c(y, u) = 0, solved for y by a damped Newton method that spares factorisations.

Steps are judged by Deuflhard's natural monotonicity test. With A the factorised Jacobian, the correction
-A^-1 c at the new state must be shorter than the one that led there. The test does not depend on how the
equations are scaled, and its correction is also the next step, for as long as A keeps the contraction fast.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import norm

from sparsetr.arrays import Vector
from sparsetr.errors import EvaluationError
from sparsetr.pde.blocks import Block, Matrix, as_vector, same_matrix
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


@dataclass
class SolveCounts:
    """The work done so far."""

    state_solves: int = 0
    linear_solves: int = 0
    factorizations: int = 0


class Jacobian:
    """The block c_y at one point, ready for solves, which it counts."""

    def __init__(self, matrix: Matrix, linear_solver: str | Callable[..., Any], counts: SolveCounts) -> None:
        self.matrix = matrix
        self._counts = counts
        counts.factorizations += 1
        self._inverse = invert(matrix, linear_solver)

    def solve(self, rhs: Vector, *, transposed: bool = False, rough: bool = False) -> Vector:
        if not rhs.any():
            return np.zeros(rhs.size)
        self._counts.linear_solves += 1
        solution = self._inverse.solve(rhs, transposed=transposed, rough=rough)
        if not np.isfinite(solution).all():
            raise EvaluationError("a solve with c_y gave values that are not finite: is c_y singular?")
        return solution


class StateEquation:
    """The residual c and its Jacobian c_y, with the means to solve for y."""

    def __init__(self, c: Callable[..., Any], c_y: Block, linear_solver: str | Callable[..., Any]) -> None:
        self.counts = SolveCounts()
        self._c = c
        self._c_y = c_y
        self._linear_solver = linear_solver
        self._constant: Jacobian | None = None
        # The first matrix is tested, since a missing boundary condition makes every one of them singular.
        self._untested = not callable(linear_solver)

    def jacobian(self, y: Vector, u: Vector, known: Jacobian | None) -> Jacobian:
        """Return the Jacobian at (y, u), which is `known` itself if the matrix has not changed."""
        if self._c_y.constant is None:
            matrix = self._c_y.at(y, u)
            return known if known and same_matrix(known.matrix, matrix) else self._factorise(matrix)
        if self._constant is None:
            try:
                self._constant = self._factorise(self._c_y.constant)
            except EvaluationError as error:  # No other u would do better.
                raise ValueError(str(error)) from error
        return self._constant

    def solve(self, u: Vector, guess: Vector, known: Jacobian | None) -> tuple[Vector, Jacobian]:
        """Return the state for `u`, and the last Jacobian used on the way to it."""
        self.counts.state_solves += 1
        if self._c_y.constant is not None:
            return self._solve_linear(u, guess.size)
        return self._solve_nonlinear(u, guess, known)

    def _solve_linear(self, u: Vector, size: int) -> tuple[Vector, Jacobian]:
        zero = np.zeros(size)
        jacobian = self.jacobian(zero, u, None)
        rhs = -self.residual(zero, u)
        y = jacobian.solve(rhs)
        residual, allowed = self.residual(y, u), LINEARITY * norm(rhs)
        if norm(residual) > allowed:
            # An ill-conditioned matrix or a rough solver leaves a residual too, but one that c_y explains.
            unexplained = norm(residual + rhs - jacobian.matrix @ y)
            noise = STATE_TOLERANCE * y * np.random.default_rng(0).choice((-1.0, 1.0), size)
            if unexplained > allowed + norm(jacobian.matrix @ noise):
                raise ValueError(
                    "c_y is a constant matrix, but c(y, u) - c(0, u) differs from c_y @ y: correct c_y, "
                    "or give it as a function c_y(y, u) if it depends on y or u"
                )
        return y, jacobian

    def _solve_nonlinear(self, u: Vector, y: Vector, known: Jacobian | None) -> tuple[Vector, Jacobian]:
        negligible = NEGLIGIBLE_STATE * norm(y)
        residual = self.residual(y, u)
        jacobian, is_current = self.jacobian(y, u, known), True
        step = jacobian.solve(-residual, rough=True)
        for _ in range(MAX_STEPS):
            length, size = norm(step), max(norm(y), negligible)
            if length <= STATE_TOLERANCE * size:
                return y + step, jacobian
            may_damp = is_current and length > NOISE_LEVEL * size
            advance = self._advance(y, u, step, jacobian, SMALLEST_DAMPING if may_damp else 1.0)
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
            previous, jacobian, is_current = jacobian, self.jacobian(y, u, jacobian), True
            if jacobian is not previous:
                step = jacobian.solve(-residual, rough=True)
        raise EvaluationError(
            f"the state equation was not solved in {MAX_STEPS} Newton steps. "
            "It may have no solution for this u, or c_y may not be the derivative of c"
        )

    def _advance(
        self, y: Vector, u: Vector, step: Vector, jacobian: Jacobian, smallest_damping: float
    ) -> tuple[Vector, Vector, Vector] | None:
        """Damp a Newton step until it passes the natural monotonicity test, or return None if it never does.

        Returns the new state, its residual, and the simplified Newton correction there.
        """
        length, damping = norm(step), 1.0
        while damping >= smallest_damping:
            trial = y + damping * step
            try:
                residual = self.residual(trial, u)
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

    def residual(self, y: Vector, u: Vector) -> Vector:
        residual = as_vector("the result of c", self._c(y.copy(), u.copy()), y.size)
        if not np.isfinite(residual).all():
            raise EvaluationError("the result of c has an entry that is not finite")
        return residual

    def _factorise(self, matrix: Matrix) -> Jacobian:
        jacobian = Jacobian(matrix, self._linear_solver, self.counts)
        if self._untested:
            check_regular(matrix, lambda rhs: jacobian.solve(rhs, rough=True))
            self._untested = False
        return jacobian
