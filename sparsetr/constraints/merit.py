"""The merit function f + penalty |violation|, as the objective that the loop sees.

The violation is in the 2-norm, with each row divided by its size. This penalty function is exact: a solution minimises
it once the penalty exceeds the norm of the multipliers (Nocedal and Wright, section 17.2).
"""

from dataclasses import dataclass, replace

import numpy as np

from sparsetr.arrays import Vector
from sparsetr.constraints.duals import Duals
from sparsetr.constraints.jacobian import ConstraintJacobian
from sparsetr.constraints.kept import KeptRows
from sparsetr.constraints.rows import ConstraintSet
from sparsetr.evaluation import Evaluation, Point
from sparsetr.objectives.base import CountedObjective


@dataclass(frozen=True)
class ConstrainedPoint(Point):
    """f is the merit function, and g the gradient of the Lagrangian for the multipliers `y`.

    `plain` is the user's f with its gradient, and `values` are those of the rows.
    """

    plain: Point
    values: Vector
    jacobian: ConstraintJacobian
    y: Vector

    @property
    def user_f(self) -> float:
        return self.plain.f


class MeritEvaluation(Evaluation):
    """The merit function at x, with the evaluation of the user's f and the `values` of the rows."""

    def __init__(self, merit: "Merit", plain: Evaluation, values: Vector) -> None:
        super().__init__(plain.x, merit.value(plain.f, values))
        self._merit, self.plain, self.values = merit, plain, values

    def _differentiate(self) -> Point | None:
        return self._merit.differentiate(self)


class Merit:
    """An `Objective`. It calls `fun` first, since the constraints of a stateful model may rest on that."""

    def __init__(self, objective: CountedObjective, rows: ConstraintSet, duals: Duals, kept: KeptRows | None) -> None:
        self.plain, self.rows, self.duals, self.kept = objective, rows, duals, kept
        self._evaluated_at: Vector | None = None

    def violation(self, values: Vector) -> float:
        """Return the norm of the violation of rows that have these values."""
        scaled = self.rows.violations(values) / self.duals.scales.rows
        return np.sqrt(np.dot(scaled, scaled))

    def value(self, f: float, values: Vector) -> float:
        return f + self.duals.penalty * self.violation(values)

    def point(self, plain: Point, values: Vector, jacobian: ConstraintJacobian, y: Vector) -> ConstrainedPoint:
        """Return the point for these multipliers and the present penalty. It takes no evaluation."""
        f, g = self.value(plain.f, values), jacobian.pulled(y, plain.g)
        return ConstrainedPoint(plain.x, f, g, plain.full_gradient, plain, values, jacobian, y)

    def with_multipliers(self, point: ConstrainedPoint, y: Vector) -> ConstrainedPoint:
        return point if y is point.y else self.point(point.plain, point.values, point.jacobian, y)

    def with_formed_jacobian(self, point: ConstrainedPoint) -> ConstrainedPoint:
        """Return the point with entries for each operator that takes fewer products to form than a solve has taken."""
        self.rows.afford(self.duals.products)
        jacobian = self.rows.jacobian(point.x, point.values) if point.jacobian.implicit.any() else None
        return replace(point, jacobian=jacobian or point.jacobian)

    def evaluate(self, x: Vector) -> Evaluation:
        if self.kept is not None and not self.kept.admit(x):
            return Evaluation(x, np.nan)
        plain, self._evaluated_at = self.plain.evaluate(x), x
        if plain.failed or not np.isfinite(values := self.rows.values(x)).all():
            return Evaluation(x, np.nan)
        return MeritEvaluation(self, plain, values)

    def differentiate(self, evaluation: MeritEvaluation) -> ConstrainedPoint | None:
        x, values = evaluation.x, evaluation.values
        if self._evaluated_at is not x and not self.rows.linear:  # The Jacobians may rest on the last forward run.
            self.plain.restore(x)
            self.rows.values(x)
        self.plain.expect(evaluation.plain.f)
        if (plain := evaluation.plain.point()) is None or (jacobian := self.rows.jacobian(x, values)) is None:
            return None
        point = self.point(plain, values, jacobian, self.duals.multipliers)
        return point if jacobian.space.finite(point.g) else None

    def gradient(self, x: Vector) -> Vector:
        """Return the gradient of the Lagrangian at a probe beside the iterate.

        For a probe outside the kept rows, the change of the gradient is measured between two points inside them.
        """
        if self.kept is not None and not self.kept.admit(x):
            shift, box = self.kept.shift_inside(x), self.rows.calls.free.box
            base = self._iterate.jacobian.pulled(self.duals.multipliers, self._iterate.plain.g)
            return base + self._gradient(box.clip(x + shift)) - self._gradient(box.clip(self._iterate.x + shift))
        return self._gradient(x)

    def _gradient(self, x: Vector) -> Vector:
        return self.pull(x, self.duals.multipliers, self.plain.gradient(x))

    def pull(self, x: Vector, y: Vector, g: Vector) -> Vector:
        """Return g + J'y at a probe. The rows' values are taken only if differences need them."""
        rows, self._evaluated_at = self.rows, None
        values = rows.values(x) if rows.differenced else self.duals.scales.rows
        if not np.isfinite(values).all() or (jacobian := rows.jacobian(x, values)) is None:
            return np.full_like(x, np.nan)
        return jacobian.pulled(y, g)

    def accept(self, point: Point) -> None:
        assert isinstance(point, ConstrainedPoint)
        self._iterate = point
        for differences in self.rows.differenced:
            differences.set_iterate(self.rows.calls.free.point(point.x))

    def refine_gradient(self, point: Point, error_matters: bool, failed: bool) -> ConstrainedPoint | None:
        """Go over to central differences: the gradients of f and the rows cancel, and their errors do not."""
        assert isinstance(point, ConstrainedPoint)
        rows, plain = self.rows, self.plain.refine_gradient(point.plain, True, failed)
        parts = zip(rows.blocks, rows.slices, strict=True)
        sharper = [block.refine_steps(point.x, point.values[own]) for block, own in parts if point.y[own].any()]
        jacobian = rows.jacobian(point.x, point.values) if any(sharper) else None
        if plain is None and jacobian is None:
            return None
        return self.point(replace(plain or point.plain, x=point.x), point.values, jacobian or point.jacobian, point.y)
