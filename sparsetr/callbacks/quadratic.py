"""A quadratic with a sparse matrix, whose gradient comes from the solver's own, quicker form of that matrix."""

from typing import Any

import numpy as np

from sparsetr.arrays import Vector
from sparsetr.callbacks.objective import UserObjective
from sparsetr.hessians.matrices import AssembledHessian


class QuadraticObjective(UserObjective):
    """c'x + x'Hx/2, with no variable fixed. The other arguments are those of `UserObjective`."""

    def __init__(self, hessian: AssembledHessian, linear: Vector, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.hessian, self._linear = hessian, linear

    def _value(self, x: Vector) -> float:
        space, image = self._space, self.hessian.product(x)
        self.counts.add(values=1, gradients=1)
        self._latest, self._paired = x, space.combine(1.0, image, 1.0, self._linear, out=image)
        return np.sum(space.dots((x, self._paired), (x, self._linear))) / 2
