"""The global solution of (4.5) for a small dense Hessian, by Moré and Sorensen's method (1983)."""

from dataclasses import dataclass, replace

import numpy as np

from sparsetr.arrays import Vector
from sparsetr.hessians.matrices import AssembledHessian
from sparsetr.linalg.ball import minimise_in_ball
from sparsetr.linalg.dense import cholesky, cholesky_solve, eigen
from sparsetr.preconditioners.base import positive_diagonal
from sparsetr.subproblems.model import SINGULAR_SHIFT, Direction, ScaledModel, Subproblem
from sparsetr.subproblems.statistics import SolveStatistics

# With `SINGULAR_SHIFT` added to the diagonal, round-off in g gives a step below this fraction of x.
ROUND_OFF_STEP = 1e-6


class Exact(Subproblem):
    """Works in the scaled variables Ds, on the matrix M-hat and the gradient g-hat of (4.4).

    A singular matrix is given a Newton step only if the norm of that step is at most `negligible`.
    """

    exact = True

    def __init__(self, model: ScaledModel, entries: Vector, radius: float, negligible: float) -> None:
        self.model = model
        self._d_inverse = model.d_squared**-0.5
        self._matrix = self._d_inverse[:, None] * entries * self._d_inverse
        self._matrix.ravel("K")[:: len(entries) + 1] += model.c / model.d_squared
        self._gradient = -self._d_inverse * model.rhs
        self._newton = self._newton_step(negligible)
        self.first = self._newton or self.solve(radius)

    def solve(self, radius: float) -> Direction:
        if self._newton is not None and self.length <= radius:
            return self._newton
        return self._direction(minimise_in_ball(self._matrix, self._gradient, radius), newton=False)

    def _newton_step(self, negligible: float) -> Direction | None:
        """Return the Newton step, if M-hat is positive definite, or semidefinite with g-hat in its range."""
        diagonal = self._matrix.diagonal()
        # A variable on which f does not depend gets a unit pivot, and so stays where it is.
        unused: Vector | float = 0.0
        if np.count_nonzero(diagonal) < diagonal.size:
            unused = ~self._matrix.any(axis=1) & (self._gradient == 0)
        for fraction in (0.0, SINGULAR_SHIFT):
            factor = cholesky(self._matrix, fraction * diagonal + unused if fraction else unused)
            if factor is None:
                continue
            scaled = -cholesky_solve(factor, self._gradient)
            step = self._direction(scaled, newton=True)
            if not fraction and self.model.is_null(step.vector, self._gradient.dot(scaled), step.curvature):
                continue
            if self.model.space.norm(step.vector) <= (negligible if fraction else np.finfo(float).max):
                regularised = (fraction * diagonal @ scaled**2 if fraction else 0.0) > step.curvature
                return replace(step, regularised=True) if regularised else step
        return None

    def _direction(self, scaled: Vector, newton: bool) -> Direction:
        return Direction(self._d_inverse * scaled, scaled.dot(self._matrix).dot(scaled), newton)


@dataclass(frozen=True)
class ExactSolver:
    """The solver for an assembled Hessian that is small enough to be factorised as a dense matrix."""

    tol: float
    statistics: SolveStatistics

    def solve(self, model: ScaledModel, radius: float) -> Subproblem:
        self.statistics.note_exact()
        radius = radius if radius < np.inf else model.typical_radius()
        return self.factorised(model, radius, max(self.tol, ROUND_OFF_STEP) * model.norms.reference)

    def factorised(self, model: ScaledModel, radius: float, negligible: float) -> Subproblem:
        return Exact(model, _entries(model), radius, negligible)

    def negative_curvature(self, model: ScaledModel) -> Vector | None:
        """Return the eigenvector of the least eigenvalue of H + C, scaled to a unit diagonal, if that is negative."""
        if model.hessian.convex:
            return None
        unit = model.space.weights**-0.5
        matrix = unit[:, None] * (_entries(model) + np.diag(model.c)) * unit
        scale = positive_diagonal(matrix.diagonal()) ** -0.5
        values, vectors = eigen(scale[:, None] * matrix * scale)
        return unit * scale * vectors[:, 0] if values[0] < -1e-12 * np.abs(values).max() else None


def _entries(model: ScaledModel) -> Vector:
    assert isinstance(model.hessian, AssembledHessian)
    return model.hessian.dense()
