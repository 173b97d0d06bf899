"""Aitken's extrapolation of Newton steps that converge only linearly.

That happens at a singular minimum, down an exponential and away from a barrier. Each step is then a steady multiple r
of the last, and f falls by more than predicted. The sum of this step and all later ones is 1 / (1 - r) times this one.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from sparsetr.arrays import Vector
from sparsetr.correctors.search import Search
from sparsetr.steps.step import Step
from sparsetr.subproblems.model import Subproblem

# The least ratio that suggests this. A Newton step has 1.1 for |x|^(7/3), 1.2 for x^4, 1.26 for exp and 1.39 for -log.
LINEAR_RATIO = 1.05
# The least cosine between two steps that count as parallel.
PARALLEL = 0.995
# Each trial is at most this many times as long as the last.
EXPANSION = 4.0


@dataclass(frozen=True)
class Extrapolation:
    """`last_step` gives the last accepted step."""

    last_step: Callable[[], Vector | None]

    def __call__(self, search: Search, subproblem: Subproblem) -> Iterator[Step]:
        model, step, last = search.model, search.first.step, self.last_step()
        if last is None or not (step.full and model.hessian.accurate and search.first.ratio > LINEAR_RATIO):
            return
        s, weights = step.vector, model.space.weights
        last_square, overlap, square = model.space.dots((last, last, weights), (last, s, weights), (s, s, weights))
        if not overlap >= PARALLEL * np.sqrt(last_square) * np.sqrt(square):
            return
        rate = overlap / last_square
        # Stop a little short of the limit, since beyond a singular minimum the curvature is about to vanish.
        limit = 1 + 0.95 * rate / (1 - rate) if rate < 1 else EXPANSION**4
        t = 1.0
        while search.improved and 1.5 * t < limit:
            t = min(EXPANSION * t, limit)
            # The model does not reach that far, so the longer step is held to the prediction of the plain one.
            yield replace(step, vector=model.path_step(s, t, subproblem.margin()))
