"""The exact solution of (4.5), for the paper's dense method (section 5)."""

import numpy as np

from sparsetr.arrays import Arrays, Vector
from sparsetr.hessians.operators import AssembledHessian
from sparsetr.linalg.ball import cholesky, cholesky_solve, minimise_in_ball
from sparsetr.preconditioners.base import positive_diagonal
from sparsetr.steps.model import Direction, ScaledModel, Subproblem

# Curvature this small against the diagonal may be round-off in a singular matrix, whatever its sign.
FLAT = 1e-8
# With that much added to the diagonal, round-off in g gives a step below this share of x.
NOISE_STEP = 1e-6


class Exact(Subproblem):
    """Works on the matrix M-hat and the gradient g-hat of (4.4)."""

    def __init__(self, model: ScaledModel, radius: float, negligible: float) -> None:
        assert isinstance(model.hessian, AssembledHessian)
        self.model = model
        self._scale = model.region**-0.5
        self._matrix = self._scale[:, None] * model.hessian.dense() * self._scale
        self._matrix[np.diag_indices_from(self._matrix)] += model.shift / model.region
        self._gradient = -self._scale * model.force
        self._newton = self._newton_step(negligible)
        self.first = self._newton or self.solve(radius)

    def solve(self, radius: float) -> Direction:
        if self._newton is not None and self.model.norm(self._newton.vector) <= radius:
            return self._newton
        return self._direction(minimise_in_ball(self._matrix, self._gradient, radius), newton=False)

    def save(self) -> Arrays:
        return {}

    def _newton_step(self, negligible: float) -> Direction | None:
        """The Newton step. A singular matrix has one too if the gradient has no part in its null space."""
        diagonal = self._matrix.diagonal()
        ignored = ~self._matrix.any(axis=1) & (self._gradient == 0)
        for share in (0.0, FLAT):
            factor = cholesky(self._matrix, share * diagonal + ignored)
            if factor is not None:
                step = self._direction(-cholesky_solve(factor, self._gradient), newton=True)
                size = self.model.space.norm(step.vector)
                if size <= negligible or (share == 0 and np.isfinite(size)):
                    return step
        return None

    def _direction(self, scaled: Vector, newton: bool) -> Direction:
        return Direction(self._scale * scaled, np.dot(scaled @ self._matrix, scaled), newton)


def dense_negative_curvature(model: ScaledModel) -> Vector | None:
    """The direction in which H + C, scaled to a unit diagonal, curves down most. None if it does not."""
    assert isinstance(model.hessian, AssembledHessian)
    matrix = model.hessian.dense() + np.diag(model.shift)
    scale = positive_diagonal(matrix.diagonal()) ** -0.5
    values, vectors = np.linalg.eigh(np.nan_to_num(scale[:, None] * matrix * scale))
    return scale * vectors[:, 0] if values[0] < -1e-12 * np.abs(values).max() else None
