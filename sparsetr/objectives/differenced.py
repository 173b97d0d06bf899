"""The objective of a user who gives no gradient."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from sparsetr.arrays import Vector
from sparsetr.differences.gradient import DifferencedGradient, imaginary_steps
from sparsetr.differences.steps import DifferenceSteps
from sparsetr.errors import EvaluationError
from sparsetr.evaluation import Evaluation, Point
from sparsetr.inputs.masks import unmasked
from sparsetr.inputs.vectors import imaginary_part
from sparsetr.linalg.box import Box
from sparsetr.noise.estimation import DEVIATIONS
from sparsetr.objectives.base import CallContext, CountedEvaluation, CountedObjective
from sparsetr.objectives.user import call_for_value, read_value
from sparsetr.objectives.workers import Bound, Map
from sparsetr.termination.status import Stop


@dataclass(frozen=True)
class DifferencedPoint(Point):
    """A point at which the differences have measured the noise level of f."""

    noise_level: float

    def known_rounding(self, near_minimum: bool) -> float:
        return self.noise_level


@dataclass(frozen=True)
class _Guarded:
    """A function whose failure gives NaN, so that it spoils no other probe of its batch."""

    fun: Bound

    def __call__(self, x: Vector) -> Any:
        try:
            return unmasked(self.fun(x), "fun")
        except EvaluationError:
            return np.nan


class DifferencedObjective(CountedObjective):
    """Takes the gradient from finite differences of f. Each probe counts as a value, and against the budgets.

    `mapper` is the `map` that evaluates the probes in parallel, or None.
    """

    differences: DifferencedGradient

    def __init__(
        self, fun: Callable[..., Any], args: tuple[Any, ...], mapper: Map | None, context: CallContext
    ) -> None:
        super().__init__(context)
        self._fun, self._args, self._map = fun, args, mapper
        self._budgeted = self._ended = False
        self._room: Callable[[Vector], Box] | None = None

    def use_steps(self, steps: DifferenceSteps) -> None:
        self.differences = DifferencedGradient(self.free.box, steps, self._probed, self._room)

    def confine(self, room: Callable[[Vector], Box]) -> None:
        """Keep the probes around each x within the box `room(x)`. This must come before `use_steps`."""
        self._room = room

    def call(self, x: Vector) -> CountedEvaluation:
        return CountedEvaluation(self, x, call_for_value(self, self._fun, x, self._args))

    def differentiate(self, evaluation: CountedEvaluation) -> Point:
        self.counts.add(gradients=1)
        earlier_failure = self.caller.failure
        gradient = self.differences.at(evaluation.x, evaluation.f)
        if np.isfinite(gradient).all():  # A shorter step has made up for any probe that failed.
            self.caller.restore_failure(earlier_failure)
        return self.point_from(evaluation, self.free.extend(gradient))

    def expect(self, f: float) -> None:
        self.differences.steps.note_value(f)

    def gradient(self, x: Vector) -> Vector:
        if (evaluation := self.evaluate(x)).failed:
            return np.full_like(x, np.nan)
        self.counts.add(gradients=1)
        return (self.differences.extrapolated if self._ended else self.differences.near)(x, evaluation.f)

    def end_run(self) -> None:
        super().end_run()
        self._ended = True

    def return_to(self, x: Vector) -> None:
        """There is no adjoint to repeat, and the probes of a gradient would move the model away again."""
        self.caller.check_time()
        if self.stateful and self._model_at is not x:
            self.evaluate(x)

    def point_from(self, evaluation: Evaluation, gradient: Vector | None) -> Point:
        point = super().point_from(evaluation, gradient)
        level = DEVIATIONS * self.differences.noise(point.x, point.f, point.g)
        return DifferencedPoint(point.x, point.f, point.g, point.full_gradient, level)

    def start(self, x: Vector, saved: tuple[float, Vector] | None = None) -> Point:
        point = super().start(x, saved)
        self._budgeted = True  # A budget cannot end a run that has no point yet.
        self._model_at = None  # The probes have moved it.
        return point

    def refine_gradient(self, point: Point, error_matters: bool, failed: bool) -> Point | None:
        self._model_at = None
        better = self.differences.refine(point.x, point.f, point.g, failed)
        return CountedEvaluation(self, point.x, point.f).point() if better else None

    def _probed(self, points: Iterable[Vector]) -> list[Vector]:
        if self._map is None:
            return [np.array([(self.evaluate if self._budgeted else self.call)(x).f]) for x in points]
        batch = [self.free.point(x) for x in points]
        affordable = len(batch)
        if self._budgeted:
            self.caller.check_time()
            if self._maxfev is not None:
                affordable = min(affordable, max(self._maxfev - self.counts.nfev, 0))
        self.counts.add(values=affordable)
        self._model_at = None
        mapper, fun = self._map, _Guarded(Bound(self._fun, self._args, {}))
        answers = self.caller.call(lambda: list(mapper(fun, batch[:affordable])), (), lambda answers: answers)
        if affordable < len(batch):
            raise Stop("EVALUATIONS")
        return [np.array([read_value(answer)]) for answer in answers or [np.nan] * len(batch)]


def complex_step_gradient(fun: Callable[..., Any], mapper: Map | None, context: CallContext) -> Callable[..., Vector]:
    """Return a `jac` for a `fun` that is analytic in complex x. Entry i is Im f(x + ih e_i) / h."""

    def jac(x: Vector, *args: Any) -> Vector:
        steps = imaginary_steps(x)
        probes = (x + 1j * steps * (np.arange(x.size) == i) for i in range(x.size))
        context.counts.add(values=x.size)
        return np.array([imaginary_part(f).item() for f in (mapper or map)(Bound(fun, args, {}), probes)]) / steps

    return jac
