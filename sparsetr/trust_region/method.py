"""The choices that Fig. 4 leaves open: the paper's own, and the default ones."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from sparsetr.correctors.search import Corrector, Search
from sparsetr.steps.dogleg import reflection_dogleg
from sparsetr.steps.step import Step
from sparsetr.subproblems.model import Subproblem
from sparsetr.trust_region.acceptance import Outcome, StepAcceptance, published_outcome
from sparsetr.trust_region.radius import interpolated_radius, published_radius
from sparsetr.trust_region.state import State


@dataclass(frozen=True)
class Method:
    """The first radius, the step for a radius, its correctors, the ratio test, and the next radius."""

    first_radius: Callable[[Subproblem], float]
    step: Callable[[Subproblem, float], Step]
    correctors: tuple[Corrector, ...]
    outcome: Callable[[Search], Outcome]
    next_radius: Callable[[Search, Outcome], float]


def published_method(state: State) -> Method:
    """Return the method of the paper's section 5. The paper gives no first radius, so it is 1."""
    return Method(
        first_radius=lambda subproblem: 1.0,
        step=reflection_dogleg,
        correctors=(),
        outcome=lambda search: published_outcome(search, state.noise_level),
        next_radius=lambda search, outcome: published_radius(search.radius, outcome.step.length, outcome.ratio),
    )


def default_method(
    step: Callable[[Subproblem, float], Step], correctors: tuple[Corrector, ...], acceptance: StepAcceptance
) -> Method:
    """Return the default method, with a step and correctors that suit the problem."""
    return Method(_first_radius, step, correctors, acceptance.outcome, _next_radius)


def _first_radius(subproblem: Subproblem) -> float:
    """Return twice the length of the Newton step. |Ds| grows like the square root of n, so no constant will do."""
    length = subproblem.length * (2 if subproblem.first.newton else 1)
    return length if 0 < length < np.inf else subproblem.model.typical_radius()


def _next_radius(search: Search, outcome: Outcome) -> float:
    """Update the radius. One that dwarfs both x and the step would only magnify a flat direction, so it is cut."""
    length = outcome.step.length
    radius = interpolated_radius(search.radius, length, outcome.ratio, outcome.slope, outcome.reduction)
    return min(radius, 1e3 * max(length, search.model.typical_radius()))
