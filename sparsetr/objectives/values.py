"""The objective of a user who gives no gradient."""

from collections.abc import Callable
from typing import Any

import numpy as np

from sparsetr.arrays import Vector
from sparsetr.differences.gradient import GradientSteps, imaginary_steps
from sparsetr.inputs.vectors import imaginary_part
from sparsetr.objectives.evaluation import Counts, Point
from sparsetr.objectives.user import UserObjective


class DifferencedObjective(UserObjective):
    """Takes the gradient from differences of f. Each probe counts as a value, and against the budgets."""

    steps: GradientSteps
    _started, _f = False, np.nan

    def __init__(self, fun: Callable[..., Any], *others: Any) -> None:
        super().__init__(fun, fun, *others)  # With a `jac`, which is never called, `fun` need not return a pair.

    def begin(self, steps: GradientSteps) -> None:
        self.steps = steps

    def start(self, x: Vector, known: Vector | None = None, known_at: float = np.nan) -> Point:
        point, self._started = super().start(x, known, known_at), True
        return point

    def gradient(self, x: Vector) -> Vector:
        return self._after_value(x)

    def sharpen(self, point: Point, wanting: bool, noise: float) -> Point | None:
        if not self.steps.sharpen(noise):
            return None
        self._f = point.f
        return self.point(point.x, point.f)

    def _value(self, x: Vector) -> float:
        self._f = super()._value(x)
        return self._f

    def _gradient(self, x: Vector) -> Vector:
        self.counts.add(gradients=1)
        # A budget cannot end a run that has no point yet.
        probe: Callable[[Vector], Any] = self.value if self._started else self._value
        return self._free.extend(self.steps.gradient(probe, self._free.box, x, self._f))


def complex_step_gradient(fun: Callable[..., Any], counts: Counts) -> Callable[..., Vector]:
    """A `jac` for a `fun` that takes complex x, and is analytic in it."""

    def jac(x: Vector, *args: Any) -> Vector:
        steps, slopes = imaginary_steps(x), np.empty(x.size)
        for i, step in enumerate(steps):
            probe = x.astype(complex)
            probe[i] += 1j * step
            counts.add(values=1)
            slopes[i] = imaginary_part(fun(probe, *args)).item() / step
        return slopes

    return jac
