"""A quadratic with a sparse matrix, whose gradient comes from the solver's own, quicker form of that matrix."""

from typing import Any

from sparsetr.arrays import Vector
from sparsetr.hessians.matrices import AssembledHessian
from sparsetr.kernels.vectors import finish_quadratic
from sparsetr.objectives.user import UserObjective


class QuadraticObjective(UserObjective):
    """c'x + x'Hx/2, with no variable fixed. The other arguments are those of `UserObjective`."""

    def __init__(self, hessian: AssembledHessian, linear: Vector, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.hessian, self._linear = hessian, linear

    def _value(self, x: Vector) -> float:
        self.counts.add(values=1, gradients=1)
        self._latest, self._paired = x, self.hessian.product(x)
        return self._space.sum(finish_quadratic, x, self._linear, self._paired) / 2
