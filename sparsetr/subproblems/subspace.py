"""The 2-D subspace step: (4.5) solved exactly in the plane of the scaled gradient and the CG direction."""

from functools import cached_property

import numpy as np

from sparsetr.arrays import Vector
from sparsetr.linalg.ball import minimise_in_ball
from sparsetr.subproblems.model import Direction, ScaledModel, Subproblem

# Two directions whose squared sine is less than this span a line, not a plane.
PARALLEL = 1e-8


class Subspace(Subproblem):
    """`end` is an inexact Newton step, or runs along negative curvature. The plane is set up on demand."""

    def __init__(self, model: ScaledModel, end: Direction, straight: bool = False) -> None:
        self.model, self.first, self.straight = model, end, straight

    def solve(self, radius: float) -> Direction:
        if self.first.newton and self.length <= radius:
            return self.first
        basis, matrix, slope = self._plane
        y = minimise_in_ball(matrix, slope, radius)
        along, across = basis @ y
        vector = self.model.space.combine(along, self.first.vector, across, self.model.descent)
        return Direction(vector, np.dot(y @ matrix, y), newton=False)

    @cached_property
    def _plane(self) -> tuple[Vector, Vector, Vector]:
        """A basis that is orthonormal under D^2, as multiples of p and d; and in it, H + C and the gradient."""
        model, p, d = self.model, self.first.vector, self.model.descent
        image = model.descent_product() + model.shift * d
        pd, dd, p_image, d_image, p_force, d_force = model.space.dots(
            (p, d, model.region),
            (d, d, model.region),
            (p, image),
            (d, image),
            (p, model.force),
            (d, model.force),
        )
        overlap = pd / self.length**2
        remainder = dd - overlap * pd
        basis = np.array([[1 / self.length], [0.0]])
        if remainder > PARALLEL * dd:
            basis = np.column_stack([basis, np.array([-overlap, 1.0]) / np.sqrt(remainder)])
        matrix = np.array([[self.first.curvature, p_image], [p_image, d_image]])
        return basis, basis.T @ matrix @ basis, -np.array([p_force, d_force]) @ basis
