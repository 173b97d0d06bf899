"""Steps 1 and 4 of Fig. 4: the model at the present point, and the move to the next."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from sparsetr.arrays import Vector
from sparsetr.curvature.provider import Provider
from sparsetr.evaluation import Objective, Point
from sparsetr.scaling.point import ScaledPoint
from sparsetr.scaling.typical import Norms
from sparsetr.scaling.variables import ScaledVariables
from sparsetr.subproblems.model import Curvature, ScaledModel, Subproblem
from sparsetr.subproblems.newton_cg import NewtonCG
from sparsetr.termination.requests import Tolerances
from sparsetr.trust_region.state import Retry, State


@dataclass(frozen=True)
class Iterates:
    """`scaled_model` forms C and D, by the paper's rule or by the default one."""

    objective: Objective
    variables: ScaledVariables
    provider: Provider
    scaled_model: Callable[[ScaledPoint, Curvature, Norms, float], ScaledModel]
    newton_cg: NewtonCG
    tolerances: Tolerances
    state: State

    def model(self) -> ScaledModel:
        """Build (4.5) at the present point. After a rejected step, that calls none of the user's functions."""
        state, retry = self.state, self.state.retry
        curvature = self.provider.at(state.point, retry is not None)
        point = self.variables.at(state.point)
        model = self.scaled_model(point, curvature, state.update_norms(point.space, point.box), state.hessian_norm)
        products = model.descent_products if retry is None else list(retry.descent_products)
        return replace(model, descent_products=products, f=state.point.f, total_decrease=state.total_decrease)

    def subproblem(self) -> Subproblem:
        """Build and solve (4.5). A step that may end the run must come from the true Hessian, and a fresh scaling."""
        while True:
            subproblem = self._solved(self.model())
            if not self.may_be_last(subproblem) or not self.provider.refine(self.state.point):
                return subproblem
            self.state.restart()

    def may_be_last(self, subproblem: Subproblem) -> bool:
        """Return whether the Newton step is within `tol`."""
        return subproblem.relative_step <= self.tolerances.step

    def accept(self, model: ScaledModel, step: Vector, point: Point, reduction: float) -> None:
        """Move to the point at the end of this step, and learn from it."""
        old = self.state.point
        self.go_to(point, reduction)
        self.provider.accept(model.approximation, step, old, point)
        self.state.active_set.accept(model, step)

    def reject(self, subproblem: Subproblem, x: Vector) -> None:
        """Stay where the run is after a trial at x, and keep the costly work for the next try."""
        direction = subproblem.first if subproblem.reusable else None
        self.state.stay(Retry(direction, subproblem.model.descent_products, x))

    def go_to(self, point: Point, reduction: float) -> None:
        self.state.move(self.variables.space, self.variables.box, point, reduction)
        self.state.hessian.leave_point()
        self.objective.accept(point)

    def _solved(self, model: ScaledModel) -> Subproblem:
        retry = self.state.retry
        if retry is not None and retry.direction is not None:
            return self.newton_cg.along(model, retry.direction)
        return model.solver.solve(model, self.state.radius)
