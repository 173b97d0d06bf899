"""What the loop asks of a provider of curvature."""

from typing import Protocol

from sparsetr.arrays import Vector
from sparsetr.evaluation import Point
from sparsetr.quasi_newton.model import HessianApproximation
from sparsetr.subproblems.model import Curvature


class Provider(Protocol):
    """Supplies the Hessian of each model with its solver, and keeps the diagonal scaling up to date."""

    def at(self, point: Point, retry: bool) -> Curvature:
        """Return the curvature at the iterate. A `retry` after a rejected step keeps the Hessian and the scaling."""

    def accept(self, approximation: HessianApproximation, step: Vector, old: Point, new: Point) -> None:
        """Learn from an accepted step. The `approximation` is the one that `at` gave for the old point."""

    def refine(self, point: Point) -> bool:
        """Change to a more accurate Hessian or scaling before the run may end. Return False if there is none."""
