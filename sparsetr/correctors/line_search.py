"""Backtracking along a Newton step on which f has fallen by less than predicted (Nocedal and Yuan, 1998).

A value of f costs far less than a new iteration of a large problem, so a few go into a line search.
If only a small part of the step is good, the term C may be to blame, and a direction without it is searched too.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from sparsetr.arrays import Vector
from sparsetr.correctors.search import VERY_SUCCESSFUL, Search
from sparsetr.steps.step import Step
from sparsetr.subproblems.model import Subproblem
from sparsetr.subproblems.newton_cg import NewtonCG

MOST_HALVINGS = 12
# If the best point is at less than this fraction of the step, another direction is worth its solve.
SHORT_STEP = 0.3
# A bound is far from a variable if their distance exceeds this fraction of the largest entry of the step.
FAR = 0.03


@dataclass(frozen=True)
class Backtracking:
    """The corrector for a Newton step from CG."""

    newton_cg: NewtonCG

    def __call__(self, search: Search, subproblem: Subproblem) -> Iterator[Step]:
        first = search.first
        from_cg = subproblem.keeps_direction and not subproblem.feasible
        if not from_cg or not search.model.hessian.accurate or search.retry or not first.ratio < VERY_SUCCESSFUL:
            return
        s = first.step.vector
        yield from _halvings(search, s)
        if search.lowest_f < search.start.f and search.best.slope / first.slope < SHORT_STEP:
            yield from self._without_far_bounds(search, s)

    def _without_far_bounds(self, search: Search, s: Vector) -> Iterator[Step]:
        """Search along the Newton step whose C is zero for the variables that are far from their bounds.

        Where H is tiny, as where a p-Laplacian is flat, C sends whole regions to their bound, however far it is.
        """
        model, space = search.model, search.model.space
        far = model.box.room_downhill(model.x, model.g) > FAR * space.largest(s)
        if space.any(far & (model.c > model.hessian.diagonal)):
            direction = self.newton_cg.shifted_step(model, np.where(far, 0.0, model.c))
            other = model.path_step(direction, space.largest(s) / space.largest(direction))
            yield search.armijo_step(other)
            yield from _halvings(search, other)


def _halvings(search: Search, s: Vector) -> Iterator[Step]:
    """Halve s, which has just been tried, until f is below its start and has stopped falling."""
    for k in range(1, MOST_HALVINGS + 1):
        reduction = search.latest.reduction
        yield search.armijo_step(s / 2**k)
        if reduction > 0 and not search.latest.reduction > reduction:
            return
