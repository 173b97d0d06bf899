"""Steihaug's step: the path of conjugate gradients, cut off at the radius."""

from sparsetr.subproblems.cg import ray_to_sphere
from sparsetr.subproblems.model import Direction, ScaledModel, Subproblem


class Steihaug(Subproblem):
    """Of the path it keeps the first iterate and the end, so that a smaller radius needs no new solve."""

    def __init__(self, model: ScaledModel, end: Direction) -> None:
        self.model, self.first = model, end

    def solve(self, radius: float) -> Direction:
        model, space, end, corner = self.model, self.model.space, self.first, self.first.corner
        if self.length <= radius * (1 + 1e-9):
            return end
        if corner is None:
            share = radius / self.length
            return Direction(share * end.vector, share**2 * end.curvature, newton=False)
        onward = end.vector - corner
        # The corner minimises psi along itself, and the rest of the path is conjugate to it.
        energy, cc, co, oo = space.dots(
            (model.force, corner),
            (corner, corner, model.region),
            (corner, onward, model.region),
            (onward, onward, model.region),
        )
        if cc >= radius**2:
            share = radius / cc**0.5
            return Direction(share * corner, share**2 * energy, newton=False)
        t = ray_to_sphere(cc, co, oo, radius)
        return Direction(corner + t * onward, energy + t * t * (end.curvature - energy), newton=False)
