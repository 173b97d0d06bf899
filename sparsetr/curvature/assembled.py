"""Newton's method with a Hessian whose entries are at hand."""

from dataclasses import dataclass

import numpy as np

from sparsetr.arrays import Vector
from sparsetr.curvature.products import Products
from sparsetr.evaluation import Point
from sparsetr.hessians.matrices import AssembledHessian
from sparsetr.quasi_newton.model import HessianApproximation
from sparsetr.subproblems.model import Curvature, SubproblemSolver


@dataclass(frozen=True)
class Assembled:
    """The scaling follows the diagonal of the matrix, and the matrix itself preconditions CG if that is the `solver`.

    `products` takes over at an iterate where the user's function gives an operator, or fails.
    It also supplies the preconditioner if `by_memory` asks for the curvature memory.
    `trusted_size` is as for `weights_from_diagonal`.
    """

    products: Products
    solver: SubproblemSolver
    by_memory: bool
    trusted_size: float = np.inf

    def at(self, point: Point, retry: bool) -> Curvature:
        products, scaling = self.products, self.products.variables.scaling
        scaled = products.variables.at(point)
        hessian = products.hessian.at(point, scaled, retry)
        if not isinstance(hessian, AssembledHessian):
            return products.rescaled(hessian, point, retry)
        changed = not retry and scaling.follow_diagonal(scaled, hessian.diagonal, self.trusted_size)
        if changed and products.hessian.differenced:
            products.hessian.steps.note_weights(scaled.space, scaling.weights)
        memory = products.approximations.memory
        if memory is None or not self.by_memory:
            approximation = HessianApproximation(products.approximations.matrix(point) or hessian)
            return Curvature(hessian, approximation, self.solver)
        if changed:
            memory.reset_initial(scaling.weights)
        return products.recorded(hessian, point, retry)

    def accept(self, approximation: HessianApproximation, step: Vector, old: Point, new: Point) -> None:
        self.products.accept(approximation, step, old, new)

    def refine(self, point: Point) -> bool:
        return self.products.refine(point)
