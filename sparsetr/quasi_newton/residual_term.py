"""The secant approximation of the part of a least-squares Hessian that Gauss-Newton leaves out.

The true Hessian is J'J + S, where S sums each residual times its own Hessian. If the residuals stay large,
Gauss-Newton converges slowly without S. The update is that of Dennis, Gay and Welsch (Nocedal and Wright, 10.43).
"""

from dataclasses import dataclass

import numpy as np

from sparsetr.arrays import Vector

# While a step removes more than this fraction of f, the residuals may yet vanish, and J'J is best (Fletcher and Xu).
SMALL_RESIDUAL = 0.2
# J'J is also good enough if it predicts the change of f to this accuracy, since each step then gains two digits.
ACCURATE_PREDICTION = 0.02


@dataclass(slots=True)
class ResidualTerm:
    """The matrix S. It is `in_use` while it explains at least half of what J'J has missed of the last change of f."""

    matrix: Vector | None = None
    in_use: bool = False

    def update(self, s: Vector, y: Vector, y_sharp: Vector, f: float, change: float, predicted: float) -> None:
        """Update S after a step s that changed the gradient by y, and f by `change` where J'J `predicted` that.

        `y_sharp` is the part of y that comes from the change of J, and so is about Ss.
        """
        if not abs(change) > 1e-11 * f:  # This is too near round-off to say which model is better.
            return
        matrix = np.zeros((s.size, s.size)) if self.matrix is None else self.matrix
        curvature, sy, missed = s @ matrix @ s, s @ y, change - predicted
        needed = -change < SMALL_RESIDUAL * f and abs(missed) > ACCURATE_PREDICTION * abs(predicted)
        explains = abs(missed - curvature / 2) < abs(missed) / 2
        if curvature:  # This sizing lets S shrink with the residuals, faster than the updates alone would.
            matrix = matrix * min(1.0, abs(float(s @ y_sharp / curvature)))
        if sy > 0:
            residual, along = y_sharp - matrix @ s, y / sy
            half = np.outer(residual - (residual @ s) / 2 * along, along)
            matrix = matrix + (half + half.T)
        finite = bool(np.isfinite(matrix).all())
        self.matrix = matrix if finite else None
        self.in_use = bool(needed and explains and finite)
