"""Quasi-Newton steps first, and Newton's method to finish.

A quasi-Newton step costs one gradient and learns as much about H as a product does, besides moving.
So these steps lead while they make progress. The true Hessian then takes over, and confirms the minimum.
"""

from collections.abc import Callable
from dataclasses import dataclass

from sparsetr.arrays import Vector
from sparsetr.curvature.provider import Provider
from sparsetr.curvature.quasi_newton import QuasiNewton
from sparsetr.evaluation import Point
from sparsetr.quasi_newton.model import HessianApproximation
from sparsetr.subproblems.model import Curvature


@dataclass(frozen=True)
class Hybrid:
    """`first` leads until it would end the run, gives up its pairs, or is `out_of_iterations`."""

    first: QuasiNewton
    second: Provider
    out_of_iterations: Callable[[], bool]

    def at(self, point: Point, retry: bool) -> Curvature:
        phase, memory = self.first.phase, self.first.approximations.memory
        if not retry and (self.out_of_iterations() or memory is None or not memory.useful):
            phase.end()
        curvature = self.first.at(point) if phase.active else None
        return curvature or self.second.at(point, retry)

    def accept(self, approximation: HessianApproximation, step: Vector, old: Point, new: Point) -> None:
        if self.first.phase.active and approximation.lbfgs is not None:
            self.first.accept(approximation.lbfgs, step, old, new)
        else:
            self.second.accept(approximation, step, old, new)

    def refine(self, point: Point) -> bool:
        if not self.first.phase.active:
            return self.second.refine(point)
        self.first.phase.end()
        if self.first.variables.scaling.outdated:
            self.first.rescaling.schedule.check_next()
        return True
