"""Second-order corrections (Nocedal and Wright, section 15.6), for steps that have left a curved valley.

The residuals or the constraints at a trial point show how far they have strayed from their linear model.
One more solve with the same matrix takes most of that back, for the price of a value and no Jacobian.
For a sum of squares the first correction is known as geodesic acceleration, and the later ones are chord steps.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace

from sparsetr.arrays import Vector
from sparsetr.correctors.search import Search, Trial
from sparsetr.steps.step import Step

MOST_CORRECTIONS = 5
# A trial whose ratio reaches this needs no correction.
CLOSE_ENOUGH = 0.9


def second_order_corrections(search: Search, corrected: Callable[[Trial], Vector | None]) -> Iterator[Step]:
    """Yield corrected steps for as long as each recovers a quarter of the reduction that is still missing.

    `corrected(trial)` returns the step that the values at that trial suggest, or None if they suggest none.
    Each is held to the prediction of the first step, which is what it tries to achieve.
    """
    step = search.first.step
    for _ in range(MOST_CORRECTIONS):
        trial = search.latest
        if not trial.ratio < CLOSE_ENOUGH or (s := corrected(trial)) is None:
            return
        yield replace(step, vector=s)
        if not search.latest.reduction - trial.reduction >= (step.predicted - trial.reduction) / 4:
            return
