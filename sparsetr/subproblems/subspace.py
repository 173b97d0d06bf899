"""The exact solution of (4.5) in the plane of the scaled gradient and CG's result (Branch, Coleman and Li, 1999)."""

from functools import cached_property

import numpy as np

from sparsetr.arrays import Vector
from sparsetr.linalg.ball import minimise_in_ball
from sparsetr.subproblems.model import Direction, ScaledModel, Subproblem

# Two directions span a line, and not a plane, if the square of the sine between them is below this.
PARALLEL = 1e-8


class Subspace(Subproblem):
    """`end` is an inexact Newton step, or a direction of negative curvature. The plane is set up on demand."""

    reusable = True

    def __init__(self, model: ScaledModel, end: Direction, keeps_direction: bool = False) -> None:
        self.model, self.first, self.keeps_direction = model, end, keeps_direction

    def solve(self, radius: float) -> Direction:
        if self.first.newton and self.length <= radius:
            return self.first
        basis, matrix, gradient = self._plane
        y = minimise_in_ball(matrix, gradient, radius)
        along, across = basis @ y
        vector = self.model.space.combine(along, self.first.vector, across, self.model.descent())
        return Direction(vector, np.dot(y @ matrix, y), newton=False)

    @cached_property
    def _plane(self) -> tuple[Vector, Vector, Vector]:
        """A D^2-orthonormal basis, as coefficients of p and d = -D^-2 g, and H + C and the gradient in that basis."""
        model, p, d = self.model, self.first.vector, self.model.descent()
        image = model.descent_product() + model.c * d
        pd, dd, p_image, d_image, p_rhs, d_rhs = model.space.dots(
            (p, d, model.d_squared),
            (d, d, model.d_squared),
            (p, image),
            (d, image),
            (p, model.rhs),
            (d, model.rhs),
        )
        overlap = pd / self.length**2
        remainder = dd - overlap * pd
        basis = np.array([[1 / self.length], [0.0]])
        if remainder > PARALLEL * dd:
            basis = np.column_stack([basis, np.array([-overlap, 1.0]) / np.sqrt(remainder)])
        matrix = np.array([[self.first.curvature, p_image], [p_image, d_image]])
        return basis, basis.T @ matrix @ basis, -np.array([p_rhs, d_rhs]) @ basis
