"""Newton's method with a Hessian that is known by its products."""

from dataclasses import dataclass

from sparsetr.arrays import Vector
from sparsetr.curvature.approximations import Approximations
from sparsetr.curvature.rescaling import Rescaling
from sparsetr.curvature.true_hessian import TrueHessian
from sparsetr.evaluation import Point
from sparsetr.hessians.operator import Hessian
from sparsetr.hessians.products import ProductHessian
from sparsetr.quasi_newton.model import HessianApproximation
from sparsetr.quasi_newton.operators import RecordedHessian
from sparsetr.scaling.variables import ScaledVariables
from sparsetr.subproblems.model import Curvature, SubproblemSolver


@dataclass(frozen=True)
class Products:
    """The subproblem is solved by CG, which the products of earlier solves precondition (Morales and Nocedal, 2000).

    The scaling comes from equilibration.
    """

    variables: ScaledVariables
    hessian: TrueHessian
    rescaling: Rescaling
    approximations: Approximations
    solver: SubproblemSolver

    def at(self, point: Point, retry: bool) -> Curvature:
        return self.rescaled(self.hessian.at(point, self.variables.at(point), retry), point, retry)

    def rescaled(self, hessian: Hessian, point: Point, retry: bool) -> Curvature:
        """Return the curvature for this operator, after a check of the scaling if one is due."""
        if not retry and self.rescaling.due and self.rescaling.check(point, self.approximations.rescalable_memory):
            hessian = self.hessian.at(point, self.variables.at(point), retry)
        return self.recorded(hessian, point, retry)

    def recorded(self, hessian: Hessian, point: Point, retry: bool) -> Curvature:
        """Return the curvature for this operator, whose products then go into the curvature memory."""
        space, approximation = self.variables.space, self.approximations.at(point)
        products = hessian if isinstance(hessian, ProductHessian) else ProductHessian(space, hessian.product)
        # After a rejection the true products rank the candidates, since the surrogate may have misled the step.
        return Curvature(RecordedHessian(space, products, approximation, not retry), approximation, self.solver)

    def accept(self, approximation: HessianApproximation, step: Vector, old: Point, new: Point) -> None:
        self.variables.scaling.add_step(self.variables.at(new), step, old.g)
        lbfgs = approximation.lbfgs
        if lbfgs is not None and lbfgs.memory.scaled and lbfgs.memory.useful:
            lbfgs.memory.add_pair(step, self.approximations.gradient_change(lbfgs.known, step, old, new))

    def refine(self, point: Point) -> bool:
        return self.variables.scaling.outdated and self.rescaling.check(point, self.approximations.rescalable_memory)
