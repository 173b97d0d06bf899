"""The augmented Lagrangian, as the objective that the loop sees."""

from dataclasses import dataclass, field, replace

import numpy as np

from sparsetr.arrays import Vector
from sparsetr.constraints.duals import Duals
from sparsetr.constraints.jacobian import ConstraintJacobian
from sparsetr.constraints.rows import ConstraintSet
from sparsetr.evaluation import Evaluation, Point
from sparsetr.objectives.base import CountedObjective


@dataclass(frozen=True)
class ConstrainedPoint(Point):
    """f and g are those of the augmented Lagrangian, whose acting multipliers are `y`. `plain` is the user's point."""

    plain: Point
    values: Vector
    jacobian: ConstraintJacobian
    y: Vector
    _held: list[Vector] = field(default_factory=list)

    @property
    def user_f(self) -> float:
        return self.plain.f

    def gradient(self, y: Vector) -> Vector:
        """That of the Lagrangian with these multipliers. The latest is kept."""
        if not self._held or self._held[0] is not y:
            self._held[:] = y, self.jacobian.pulled(y, self.plain.g)
        return self._held[1]


class LagrangianEvaluation(Evaluation):
    """The augmented Lagrangian at x, with the evaluation of the user's f and the `values` of the constraints."""

    def __init__(self, lagrangian: "Lagrangian", plain: Evaluation, values: Vector, f: float) -> None:
        super().__init__(plain.x, f)
        self._lagrangian, self.plain, self.values = lagrangian, plain, values

    def retain(self) -> None:
        if self._lagrangian.rows.linear:
            self.plain.retain()

    def _differentiate(self) -> Point | None:
        return self._lagrangian.differentiate(self)


class Lagrangian:
    """An `Objective`. It calls `fun` first, since the constraints of a stateful model may rest on that."""

    def __init__(self, objective: CountedObjective, rows: ConstraintSet, duals: Duals) -> None:
        self._objective, self.rows, self.duals = objective, rows, duals
        self._evaluated_at: Vector | None = None

    def rated(self, plain: Point, values: Vector, jacobian: ConstraintJacobian) -> ConstrainedPoint:
        """The point under the present multipliers and penalties. It takes no evaluation."""
        y, f = self.duals.acting(values, self.rows.sides), plain.f + self._charge(values)
        return ConstrainedPoint(
            plain.x, f, jacobian.pulled(y, plain.g), plain.full_gradient, plain, values, jacobian, y
        )

    def active_penalties(self, y: Vector) -> Vector:
        """The penalties of the equalities, and of the inequalities that these multipliers show to be active."""
        lower, upper = self.rows.sides
        return self.duals.penalties * ((y != 0) | (lower == upper))

    def evaluate(self, x: Vector) -> Evaluation:
        plain, self._evaluated_at = self._objective.evaluate(x), x
        if plain.failed or not np.isfinite(values := self.rows.values(x)).all():
            return Evaluation(x, np.nan)
        return LagrangianEvaluation(self, plain, values, plain.f + self._charge(values))

    def differentiate(self, evaluation: LagrangianEvaluation) -> ConstrainedPoint | None:
        x, values = evaluation.x, evaluation.values
        if self._evaluated_at is not x and not self.rows.linear:  # The Jacobians may rest on the last forward run.
            self._objective.restore(x)
            self.rows.values(x)
        if (plain := evaluation.plain.point()) is None or (jacobian := self.rows.jacobian(x, values)) is None:
            return None
        point = self.rated(plain, values, jacobian)
        return point if jacobian.space.finite(point.g) else None

    def gradient(self, x: Vector, y: Vector | None = None) -> Vector:
        """With `y`, that of the plain Lagrangian."""
        return self.pull(x, y, self._objective.gradient(x))

    def pull(self, x: Vector, y: Vector | None, g: Vector) -> Vector:
        """g + J'y at a probe. The rows' values are taken only if something needs them."""
        rows, self._evaluated_at = self.rows, None
        values = rows.values(x) if y is None or rows.differenced else self.duals.sizes
        if not np.isfinite(values).all() or (jacobian := rows.jacobian(x, values)) is None:
            return np.full_like(x, np.nan)
        return jacobian.pulled(self.duals.acting(values, rows.sides) if y is None else y, g)

    def accept(self, point: Point) -> None:
        for differences in self.rows.differenced:
            differences.set_iterate(self.rows.calls.free.point(point.x))

    def refine_gradient(self, point: Point, error_matters: bool, failed: bool) -> ConstrainedPoint | None:
        """Always to central differences: the gradients of f and the rows cancel, and their errors do not."""
        assert isinstance(point, ConstrainedPoint)
        rows, plain = self.rows, self._objective.refine_gradient(point.plain, True, failed)
        parts = zip(rows.blocks, rows.slices, strict=True)
        sharper = [block.refine_steps(point.x, point.values[own]) for block, own in parts if point.y[own].any()]
        jacobian = rows.jacobian(point.x, point.values) if any(sharper) else None
        if plain is None and jacobian is None:
            return None
        return self.rated(replace(plain or point.plain, x=point.x), point.values, jacobian or point.jacobian)

    def _charge(self, values: Vector) -> float:
        return self.duals.charges(values, self.rows.sides).sum()
