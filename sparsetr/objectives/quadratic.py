"""A quadratic with a sparse matrix, whose gradient comes from the solver's own, quicker form of that matrix."""

from sparsetr.arrays import Vector
from sparsetr.evaluation import Point
from sparsetr.hessians.matrices import AssembledHessian
from sparsetr.kernels.vectors import finish_quadratic
from sparsetr.objectives.base import CallContext, CountedEvaluation, CountedObjective


class QuadraticObjective(CountedObjective):
    """The function c'x + x'Hx/2, where c is `linear`. No variable is fixed, but they may be renumbered."""

    def __init__(self, hessian: AssembledHessian, linear: Vector, context: CallContext) -> None:
        super().__init__(context)
        self.hessian, self._linear = hessian, linear

    def call(self, x: Vector) -> CountedEvaluation:
        self.counts.add(values=1, gradients=1)
        gradient = self.hessian.product(x)
        f = self.space.sum(finish_quadratic, x, self._linear, gradient) / 2  # The kernel also adds c to the gradient.
        return CountedEvaluation(self, x, f, gradient)

    def differentiate(self, evaluation: CountedEvaluation) -> Point:
        g = evaluation.paired
        assert g is not None
        return Point(evaluation.x, evaluation.f, g, g if self.free.indices is None else self.free.extend(g))
