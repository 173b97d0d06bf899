"""What a least-squares run learns beyond its Jacobian.

The true Hessian is J'J + S, where S sums each residual times its own Hessian. Where the residuals stay large,
Gauss-Newton converges slowly without S. A secant update supplies it (Dennis, Gay and Welsch, 1981).
"""

from dataclasses import dataclass

import numpy as np

from sparsetr.arrays import Vector
from sparsetr.differences.jacobian import ColumnSteps

# While a step removes more than this share of the cost, the residuals may yet vanish, and J'J alone is best.
QUICK = 0.2
# So it is if it misses only this share of the change, since each step then gains nearly two digits.
SLIGHT = 0.02
# A change below this share of the cost is too near round-off to say which model is better.
DISCERNIBLE = 1e-11


@dataclass(slots=True)
class Fit:
    """`columns` holds the steps of a Jacobian from differences. `second` is S, `in_use` if it predicts well."""

    columns: ColumnSteps | None = None
    second: Vector | None = None
    in_use: bool = False

    def learn(self, s: Vector, y: Vector, image: Vector, cost: float, change: float, predicted: float) -> None:
        """Hear of a step s that changed the gradient by y and the cost by `change`, for which J'J `predicted`.

        `image` is the part of y that comes from the change of J, and so is about Ss.
        """
        if not abs(change) > DISCERNIBLE * cost:
            return
        second = np.zeros((s.size, s.size)) if self.second is None else self.second
        bend, sy = s @ second @ s, s @ y
        unexplained = change - predicted
        needed = -change < QUICK * cost and abs(unexplained) > SLIGHT * abs(predicted)
        self.in_use = bool(needed and abs(unexplained - bend / 2) < abs(unexplained) / 2)
        # S shrinks with the residuals, faster than updates alone would show.
        second = second * min(1.0, abs(float(s @ image / bend))) if bend else second
        if sy > 0:
            miss, along = image - second @ s, y / sy
            half = np.outer(miss - (miss @ s) / 2 * along, along)
            second = second + (half + half.T)
        finite = bool(np.isfinite(second).all())
        self.second, self.in_use = second if finite else None, self.in_use and finite
