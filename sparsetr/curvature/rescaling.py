"""When and how the diagonal scaling is measured if the Hessian has no entries to take it from."""

import sys
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from sparsetr.arrays import Vector
from sparsetr.curvature.true_hessian import TrueHessian
from sparsetr.differences.hessian import MixedDifferences
from sparsetr.evaluation import Counts, Point
from sparsetr.hessians.operator import BadHessian
from sparsetr.linalg.space import Space
from sparsetr.quasi_newton.memory import CurvatureMemory
from sparsetr.scaling.diagonal import guessed_from_sizes, weights_from_diagonal
from sparsetr.scaling.equilibration import equilibrate, log_spread
from sparsetr.scaling.point import ScaledPoint
from sparsetr.scaling.variables import ScaledVariables

# The logarithms of a smooth field's entries have a standard deviation of about 1. A gradient with more is badly scaled.
UNEVEN_GRADIENT = 1.7
# Between two checks a run does at least this much work, and ten times the calls that the last check took.
LEAST_INTERVAL = 40


@dataclass(slots=True)
class Schedule:
    """`due` is the amount of work at which the scaling is next checked."""

    due: int = 0

    def check_next(self) -> None:
        self.due = 0

    def skip_first(self) -> None:
        self.due = LEAST_INTERVAL

    def postpone(self) -> None:
        """Make no check until one is asked for."""
        self.due = sys.maxsize


@dataclass(frozen=True)
class Rescaling:
    """Checks the scaling by Hessian products. `work` counts the iterations of the loop and of CG so far."""

    variables: ScaledVariables
    hessian: TrueHessian
    counts: Counts
    work: Callable[[], int]
    schedule: Schedule

    @property
    def due(self) -> bool:
        return self.work() >= self.schedule.due

    def check(self, point: Point, memory: CurvatureMemory | None) -> bool:
        """Look for a better scaling, and return whether there is one. The `memory` then takes its B_0 from that."""
        scaling, scaled = self.variables.scaling, self.variables.at(point)
        work, calls = self.work(), self._calls()
        first = scaling.unchecked and not self.schedule.due
        guess = guessed_from_sizes(scaled) if first else scaled
        self.schedule.due = work + LEAST_INTERVAL
        if first and guess is scaled and not _uneven(scaled) and not isinstance(self.hessian.steps, MixedDifferences):
            return False
        weights = self._measured(point, guess, first)
        if weights is None and guess is not scaled:
            weights = guess.space.weights
        self.schedule.due = work + max(LEAST_INTERVAL, 10 * (self._calls() - calls), work)
        scaling.note_check(scaled, weights)
        if weights is None:
            return False
        self.hessian.steps.forget()
        if scaling.last_step is not None:
            with suppress(BadHessian):
                image = self.hessian.operator(point, self.variables.at(point)).product(scaling.last_step)
                scaling.estimate_norm(self.variables.space, image)
        if memory is not None:
            memory.reset_initial(weights)
        return True

    def _calls(self) -> int:
        return self.counts.njev + self.counts.nhev

    def _measured(self, point: Point, guess: ScaledPoint, first: bool) -> Vector | None:
        """Return weights that are clearly better than those of `guess`, if there are any."""

        def product_in(space: Space) -> Callable[[Vector], Vector]:
            return self.hessian.operator(point, replace(guess, space=space)).product

        try:
            if isinstance(steps := self.hessian.steps, MixedDifferences):  # The central differences have the diagonal.
                diagonal = np.abs(steps.differences.steps.curvature)
                weights = np.maximum(diagonal, weights_from_diagonal(guess, diagonal)[0] / 30)
            elif self.hessian.colouring is not None:
                matrix = self.hessian.colouring.recover(product_in(guess.space), guess.inward())
                weights, _ = weights_from_diagonal(guess, matrix.diagonal().copy())
            else:
                return equilibrate(guess.space, product_in, guess.g)
        except BadHessian:
            return None
        return weights if first or log_spread(guess.space, weights / guess.space.weights) >= 1.0 else None


def _uneven(point: ScaledPoint) -> bool:
    return bool(log_spread(point.space, point.g * point.space.weights**-0.5) > UNEVEN_GRADIENT)
