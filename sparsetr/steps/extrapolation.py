"""A heuristic that lengthens Newton steps where they creep along a line.

Near a singular minimum, down an exponential wall or away from a barrier, each step is a steady multiple r of
the last, and f falls by more than predicted. The rest of the way is then 1 / (1 - r) steps (Aitken's rule).
A long step magnifies the error in the other directions, so it always follows a plain one.
"""

from dataclasses import dataclass

import numpy as np

from sparsetr.arrays import Vector
from sparsetr.subproblems.model import Kind, ScaledModel, Step

# The ratio of a Newton step is 1.1 for |x|^(7/3), 1.2 for x^4, 1.26 for exp and 1.39 for -log.
CREEPING = (1.05, 1.6)
COLLINEAR = 0.98
# r is 1/4 for |x|^(7/3) and 2 for -log.
RATES = (0.2, 2.5)
# Stop short of the estimate, since beyond a singular minimum the curvature is about to vanish.
SHORTFALL = 0.95
# The limit on the multiple doubles after a success and falls to a quarter after a failure.
LEAST_LIMIT, FIRST_LIMIT, MOST_LIMIT = 1.5, 3.0, 48.0


@dataclass(slots=True)
class AitkenExtrapolation:
    """`previous` is the last step if it crept, `ratio` is its ratio, and `limit` is the longest multiple to try."""

    previous: Vector | None = None
    ratio: float = 1.0
    limit: float = FIRST_LIMIT

    def lengthen(self, model: ScaledModel, step: Step, margin: float) -> Step:
        """A longer step that is expected to do at least as well, or else `step` itself."""
        if self.previous is None:
            return step
        space, old, new = model.space, self.previous, step.vector
        oo, on, nn = space.dots(*((a, b, space.weights) for a, b in ((old, old), (old, new), (new, new))))
        rate = on / oo
        if not (on >= COLLINEAR * np.sqrt(oo) * np.sqrt(nn) and RATES[0] <= rate <= RATES[1]):
            return step
        t = min(self.limit, 1 + SHORTFALL * rate / (1 - rate)) if rate < 1 else self.limit
        longer = model.path_step(new, t, False, margin)
        slope = space.dot(model.g, longer)
        # The curvature is chosen so that the step is held to what the plain one would have achieved.
        return Step(longer, slope, 2 * (self.ratio * step.value - slope), Kind.STRETCHED, step.length)

    def observe(self, step: Step, ratio: float) -> None:
        if step.kind is Kind.STRETCHED:
            self.limit = min(2 * self.limit, MOST_LIMIT) if ratio >= 0.95 else max(self.limit / 4, LEAST_LIMIT)
        creeping = step.whole and step.kind is not Kind.STRETCHED and CREEPING[0] < ratio < CREEPING[1]
        self.previous, self.ratio = step.vector if creeping else None, ratio
