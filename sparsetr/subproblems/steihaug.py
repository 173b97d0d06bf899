"""Steihaug's solution of (4.5): the path of the CG iterates, cut off at the radius."""

from sparsetr.subproblems.cg import ray_to_sphere
from sparsetr.subproblems.model import Direction, ScaledModel, Subproblem


class Steihaug(Subproblem):
    """Keeps the first iterate of CG and the last. A smaller radius cuts the dogleg through them, with no new solve."""

    reusable = True

    def __init__(self, model: ScaledModel, end: Direction) -> None:
        self.model, self.first = model, end

    def solve(self, radius: float) -> Direction:
        model, end, corner = self.model, self.first, self.first.first_iterate
        if self.length <= radius * (1 + 1e-9):
            return end
        if corner is None:
            t = radius / self.length
            return Direction(t * end.vector, t**2 * end.curvature, newton=False)
        leg = end.vector - corner
        # The corner minimises psi along itself, so its curvature is rhs'corner. The second leg is conjugate to it.
        curvature, corner_square, overlap, leg_square = model.space.dots(
            (model.rhs, corner),
            (corner, corner, model.d_squared),
            (corner, leg, model.d_squared),
            (leg, leg, model.d_squared),
        )
        if corner_square >= radius**2:
            t = radius / corner_square**0.5
            return Direction(t * corner, t**2 * curvature, newton=False)
        t = ray_to_sphere(corner_square, overlap, leg_square, radius)
        return Direction(corner + t * leg, curvature + t * t * (end.curvature - curvature), newton=False)
