"""The objective of a user who gives no gradient."""

from collections.abc import Callable
from typing import Any

import numpy as np

from sparsetr.arrays import Vector
from sparsetr.differences.gradient import GradientSteps, imaginary_steps
from sparsetr.evaluation import Counts, Point
from sparsetr.inputs.vectors import imaginary_part
from sparsetr.objectives.base import CallContext, CountedEvaluation, CountedObjective
from sparsetr.objectives.user import call_for_value


class DifferencedObjective(CountedObjective):
    """Takes the gradient from finite differences of f. Each probe counts as a value, and against the budgets."""

    steps: GradientSteps

    def __init__(self, fun: Callable[..., Any], args: tuple[Any, ...], context: CallContext) -> None:
        super().__init__(context)
        self._fun, self._args = fun, args
        self._started = False

    def use_steps(self, steps: GradientSteps) -> None:
        self.steps = steps

    def call(self, x: Vector) -> CountedEvaluation:
        return CountedEvaluation(self, x, call_for_value(self, self._fun, x, self._args))

    def differentiate(self, evaluation: CountedEvaluation) -> Point:
        self.counts.add(gradients=1)
        probe = self.evaluate if self._started else self.call  # A budget cannot end a run that has no point yet.
        g = self.steps.gradient(lambda x: probe(x).f, self.free.box, evaluation.x, evaluation.f)
        return self.point_from(evaluation, self.free.extend(g))

    def start(self, x: Vector, saved: tuple[float, Vector] | None = None) -> Point:
        point = super().start(x, saved)
        self._started = True
        self._model_at = None  # The probes have moved it.
        return point

    def refine_gradient(self, point: Point, error_matters: bool, noise: float) -> Point | None:
        return CountedEvaluation(self, point.x, point.f).point() if self.steps.refine_steps(noise) else None


def complex_step_gradient(fun: Callable[..., Any], counts: Counts) -> Callable[..., Vector]:
    """Return a `jac` for a `fun` that is analytic in complex x. Entry i is Im f(x + ih e_i) / h."""

    def jac(x: Vector, *args: Any) -> Vector:
        gradient = np.empty(x.size)
        for i, step in enumerate(imaginary_steps(x)):
            probe = x.astype(complex)
            probe[i] += 1j * step
            counts.add(values=1)
            gradient[i] = imaginary_part(fun(probe, *args)).item() / step
        return gradient

    return jac
