"""The augmented Lagrangian, as the objective that the loop sees."""

from dataclasses import dataclass, field, replace

import numpy as np

from sparsetr.arrays import Vector
from sparsetr.constraints.duals import Duals
from sparsetr.constraints.jacobian import ConstraintJacobian
from sparsetr.constraints.rows import ConstraintSet
from sparsetr.objectives.evaluation import Point
from sparsetr.objectives.user import UserObjective


@dataclass(frozen=True)
class ConstrainedPoint(Point):
    """f and g are those of the augmented Lagrangian, whose acting multipliers are `y`. `plain` is the user's point."""

    plain: Point
    values: Vector
    jacobian: ConstraintJacobian
    y: Vector
    _held: list[Vector] = field(default_factory=list)

    @property
    def own(self) -> Point:
        return self.plain

    def gradient(self, y: Vector) -> Vector:
        """That of the Lagrangian with these multipliers. The latest is kept."""
        if not self._held or self._held[0] is not y:
            self._held[:] = y, self.jacobian.pulled(y, self.plain.g)
        return self._held[1]


class Lagrangian:
    """An `Objective`. It calls `fun` first, since the constraints of a stateful model may rest on that."""

    def __init__(self, objective: UserObjective, rows: ConstraintSet, duals: Duals) -> None:
        self._objective, self.rows, self.duals = objective, rows, duals
        self._latest: tuple[float, Vector] = np.nan, duals.sizes
        self.newest: ConstrainedPoint | None = None

    def rated(self, plain: Point, values: Vector, jacobian: ConstraintJacobian) -> ConstrainedPoint:
        """The point under the present multipliers and penalties. It takes no evaluation."""
        y, f = self.duals.acting(values, self.rows.sides), plain.f + self._charge(values)
        return ConstrainedPoint(
            plain.x, f, jacobian.pulled(y, plain.g), plain.full_gradient, plain, values, jacobian, y
        )

    def value(self, x: Vector) -> float:
        if not np.isfinite(f := self._objective.value(x)):
            return f
        self._latest = f, self.rows.values(x)
        return f + self._charge(self._latest[1]) if np.isfinite(self._latest[1]).all() else np.nan

    @property
    def latest(self) -> tuple[float, Vector]:
        """The user's f and the rows' values, from the last call of `value`."""
        return self._latest

    def point(self, x: Vector, f: float) -> ConstrainedPoint | None:
        plain_f, values = self._latest
        if (plain := self._objective.point(x, plain_f)) is None or (jacobian := self.rows.jacobian(x, values)) is None:
            return None
        self.newest = point = self.rated(plain, values, jacobian)
        return point if jacobian.space.finite(point.g) else None

    def gradient(self, x: Vector, y: Vector | None = None) -> Vector:
        """With `y`, that of the plain Lagrangian."""
        return self.pull(x, y, self._objective.gradient(x))

    def pull(self, x: Vector, y: Vector | None, g: Vector) -> Vector:
        """g + J'y at a probe. The rows' values are taken only if something needs them."""
        rows = self.rows
        values = rows.values(x) if y is None or rows.differenced else self.duals.sizes
        if not np.isfinite(values).all() or (jacobian := rows.jacobian(x, values)) is None:
            return np.full_like(x, np.nan)
        return jacobian.pulled(self.duals.acting(values, rows.sides) if y is None else y, g)

    def remainder(self, x: Vector) -> None:
        return None

    def rounding(self) -> float:
        return 0.0

    def keep(self, x: Vector) -> None:
        for differences in self.rows.differenced:
            differences.keep(self.rows.calls.free.point(x))

    def sharpen(self, point: Point, wanting: bool, noise: float) -> ConstrainedPoint | None:
        """Always to central differences: the gradients of f and the rows cancel, and their errors do not."""
        assert isinstance(point, ConstrainedPoint)
        rows, plain = self.rows, self._objective.sharpen(point.plain, True, noise)
        parts = zip(rows.blocks, rows.slices, strict=True)
        sharper = [
            block.sharpen(point.x, point.values[own], self.duals.sizes[own])
            for block, own in parts
            if point.y[own].any()
        ]
        jacobian = rows.jacobian(point.x, point.values) if any(sharper) else None
        if plain is None and jacobian is None:
            return None
        return self.rated(replace(plain or point.plain, x=point.x), point.values, jacobian or point.jacobian)

    def _charge(self, values: Vector) -> float:
        return self.duals.charges(values, self.rows.sides).sum()
