"""The subproblem of a quasi-Newton matrix, which is cheap enough to be minimised over the box itself."""

from dataclasses import dataclass

from sparsetr.arrays import Vector
from sparsetr.quasi_newton.operators import LowRankHessian
from sparsetr.subproblems.model import MARGIN, Direction, ScaledModel, Subproblem
from sparsetr.subproblems.newton_cg import NewtonCG


class BoxQP(Subproblem):
    """A step that is already strictly feasible, and the reduction that its model predicts."""

    feasible = keeps_direction = True

    def __init__(self, model: ScaledModel, step: Direction, predicted: float) -> None:
        self.model, self.first, self._predicted = model, step, predicted

    @property
    def decrement(self) -> float:
        return self._predicted


class FeasibleStep(BoxQP):
    """The same from a solver that measures steps in a norm of its own, in which this one is `relative` to x."""

    def __init__(self, model: ScaledModel, step: Direction, predicted: float, relative: float) -> None:
        super().__init__(model, step, predicted)
        self._relative = relative if step.newton else float("inf")

    @property
    def relative_step(self) -> float:
        return self._relative


@dataclass(frozen=True)
class BoxQPSolver:
    """Minimises g's + s'Bs/2 within the stepped-back bounds, as L-BFGS-B does, for a diagonal plus low-rank B."""

    newton_cg: NewtonCG

    def solve(self, model: ScaledModel, radius: float) -> Subproblem:
        assert isinstance(model.hessian, LowRankHessian)
        s, slope, curvature = model.hessian.matrix.minimise_in_box(model.g, *model.step_limits(MARGIN))
        self.newton_cg.statistics.note_preconditioner("lowrank")
        return BoxQP(model, Direction(s, curvature, newton=True), -slope - curvature / 2)

    def negative_curvature(self, model: ScaledModel) -> Vector | None:
        return None  # A BFGS matrix is positive definite.
