"""The source of the approximations to H that the matrix-free providers share."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from sparsetr.arrays import Vector
from sparsetr.evaluation import Point
from sparsetr.hessians.matrices import AssembledHessian
from sparsetr.linalg.box import LEAST_DISTANCE
from sparsetr.linalg.space import Space
from sparsetr.quasi_newton.known_part import KnownPart, Structure
from sparsetr.quasi_newton.memory import CurvatureMemory
from sparsetr.quasi_newton.model import HessianApproximation, LbfgsModel


@dataclass(frozen=True)
class Approximations:
    """`hess_approx` gives the user's sparse matrix close to H. Either it or the `memory` may be None."""

    metric: Space
    hess_approx: Callable[[Point], AssembledHessian | None] | None
    memory: CurvatureMemory | None
    structure: Structure

    @property
    def rescalable_memory(self) -> CurvatureMemory | None:
        """The memory, unless its B_0 is only for what an entropy leaves of H, and so must not follow the scaling."""
        return self.memory if self.structure.entropy is None else None

    def matrix(self, point: Point) -> AssembledHessian | None:
        return None if self.hess_approx is None else self.hess_approx(point)

    def at(self, point: Point) -> HessianApproximation:
        matrix, entropy = self.matrix(point), self.structure.entropy
        if self.memory is None:
            return HessianApproximation(matrix)
        diagonal = None if entropy is None else entropy / np.maximum(point.x, LEAST_DISTANCE)
        known = KnownPart(diagonal, matrix if self.structure.has_sparse_part else None)
        return HessianApproximation(matrix, LbfgsModel(self.metric, self.memory, known))

    def gradient_change(self, known: KnownPart, step: Vector, old: Point, new: Point) -> Vector:
        """Return the y of a step: the change of the gradient, less what the known parts of H account for."""
        y, entropy = self.metric.combine(1.0, new.g, -1.0, old.g), self.structure.entropy
        if entropy is not None:
            y -= np.where(entropy > 0, entropy * np.log(new.x / old.x), 0.0)
        return y if known.matrix is None else y - known.matrix.product(step)
