"""How far x has come, and a check of any success against that. The check uses nothing that the run has tuned."""

from dataclasses import dataclass

import numpy as np

from sparsetr.arrays import Vector
from sparsetr.correctors.recession import SWAMPED

# x has drifted if its largest entry is this many times that of the start, which counts as at least 1.
DRIFT = 1e6
# The displacement is looked at each time that the total decrease has grown by this factor.
GROWTH = 30.0
# A linear fall that has not doubled in this many iterations has stalled.
PATIENCE = 20


@dataclass(slots=True)
class Drift:
    """The size of the start, and an earlier iterate from which the displacement of x is measured.

    Attributes
    ----------
    first_size, first_optimality
        The largest entries of x and of the projected gradient at the start.
    origin, decrease
        That earlier iterate, and the total decrease of f when the run was there.
    due, overdue
        The total decrease at which the displacement is next looked at, which is zero before the first step;
        and the iteration at which a run that was growing linearly counts as stalled if it has not got there.
    """

    origin: Vector
    first_size: float = 0.0
    first_optimality: float = np.inf
    decrease: float = 0.0
    due: float = 0.0
    overdue: float = np.inf

    def note_start(self, size: float, optimality: float) -> None:
        self.first_size, self.first_optimality = max(size, 1.0), optimality

    def has_drifted(self, size: float) -> bool:
        return bool(size > DRIFT * self.first_size)

    def excuses_noise(self, size: float, optimality: float) -> bool:
        """Return whether noise may explain this projected gradient. After a vast drift it must have really fallen."""
        return bool(size <= DRIFT**2 * self.first_size or optimality <= 1e-5 * self.first_optimality)

    def is_due(self, total_decrease: float) -> bool:
        """Return whether the decrease has grown enough for a new look. The first step only sets the scale."""
        self.due = self.due or GROWTH * total_decrease
        return bool(total_decrease > self.due)

    def move_origin(self, x: Vector, total_decrease: float) -> None:
        self.origin, self.decrease, self.due = x, total_decrease, GROWTH * total_decrease
        self.overdue = np.inf

    def expect_growth(self, total_decrease: float, nit: int) -> None:
        """Look again as soon as the decrease has doubled, which should not take long."""
        self.due, self.overdue = 2 * total_decrease, nit + PATIENCE


def is_credible(total_decrease: float, slope: float, round_off: float) -> bool:
    """Return whether a success at a drifted x may stand.

    The `slope` of f along the drift must have vanished, as in Wolfe's curvature condition for the whole run.
    The `round_off` that the drift has brought into f must be too small to explain that.
    """
    return bool(-slope <= total_decrease / 2 and round_off <= SWAMPED * total_decrease)
