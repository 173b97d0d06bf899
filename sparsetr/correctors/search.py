"""The trial points of one iteration. Correctors propose them, and the lowest is kept."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from sparsetr.arrays import Vector
from sparsetr.evaluation import Evaluation, Objective, Point
from sparsetr.steps.step import Step
from sparsetr.subproblems.model import ScaledModel, Subproblem

# Fig. 4's eta. A step whose ratio of actual to predicted reduction reaches this is very successful.
VERY_SUCCESSFUL = 0.75


@dataclass(frozen=True)
class Trial:
    """A step, the evaluation at its end, and its slope g's. `reduction` is that of f, or NaN if f has failed."""

    step: Step
    evaluation: Evaluation
    slope: float
    reduction: float

    @property
    def ratio(self) -> float:
        return self.reduction / self.step.predicted


class Search:
    """Evaluates steps from the point `start`.

    Attributes
    ----------
    radius, retry
        The radius of this iteration, and whether a step from this point has been rejected before.
    first, latest, best
        The trial of the model's own step, the latest trial, and the one to go on with.
    trusted
        False once a corrector has found the step to be beyond the reach of its model. It is then rejected.
    """

    first: Trial
    latest: Trial
    best: Trial

    def __init__(self, objective: Objective, model: ScaledModel, start: Point, radius: float, retry: bool) -> None:
        self.objective, self.model, self.start, self.radius, self.retry = objective, model, start, radius, retry
        self.trusted = True
        self.lowest_f = start.f
        self._evaluations = 0

    @property
    def improved(self) -> bool:
        """Whether the latest trial is the lowest point so far."""
        return self.latest is self.best and self.lowest_f < self.start.f

    def evaluate(self, step: Step, x: Vector | None = None, slope: float | None = None) -> None:
        """Evaluate f at the end of the step. That point x and the slope may be given if they are known."""
        model, start = self.model, self.start
        if x is None or slope is None:
            x = model.box.clip(model.space.combine(1.0, start.x, 1.0, step.vector))
            slope = model.space.dot(start.g, model.space.combine(1.0, x, -1.0, start.x))
        if self._evaluations and self.improved:
            self.best.evaluation.retain()
        # A direction that has overflowed must not reach the user's code.
        evaluation = self.objective.evaluate(x) if np.isfinite(slope) else Evaluation(x, np.nan)
        self.latest = Trial(step, evaluation, slope, np.nan if evaluation.failed else start.f - evaluation.f)
        if not self._evaluations:
            self.first = self.best = self.latest
        if not evaluation.failed and evaluation.f < self.lowest_f:
            self.best, self.lowest_f = self.latest, evaluation.f
        self._evaluations += 1

    def follow(self, proposals: Iterator[Step]) -> None:
        """Evaluate each step that a corrector proposes. It finds the outcome in `latest` before its next proposal."""
        for step in proposals:
            self.evaluate(step)

    def distrust(self) -> None:
        self.trusted = False

    def armijo_step(self, s: Vector) -> Step:
        """Return s with the reduction -g's of the linear model, against which a line search measures a step."""
        return Step(s, -self.model.space.dot(self.start.g, s), self.model.norm(s))


# A corrector looks at the trials so far, and yields further steps for as long as it has any to propose.
Corrector: TypeAlias = Callable[[Search, Subproblem], Iterator[Step]]
