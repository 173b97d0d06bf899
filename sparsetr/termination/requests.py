"""The accuracy that the user asks for, and pure tests of whether a run has reached it.

The iterates depend on `tol` alone. The other requests only cut the same run short, so a looser one never costs more.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sparsetr.arrays import EPS
from sparsetr.termination.status import Ending

# The delayed estimate looks back over a quarter of the iterations, and over at least this many accepted steps.
LEAST_DELAY = 6
# After a step below this fraction of x, the run is converging superlinearly or is over, and two steps are enough.
FINAL_STEP = 1e-6
# A larger ratio than this shows a plateau, on which the model underestimates how far f falls.
PLATEAU_RATIO = 1.6


@dataclass(frozen=True)
class Tolerances:
    """The options of these names."""

    tol: float = 0.0
    ftol: float = 0.0
    gtol: float | None = None
    fatol: float = 0.0
    ftarget: float | None = None

    @property
    def step(self) -> float:
        """The tolerance on the relative step, which is `tol` or as little as round-off allows."""
        return max(self.tol, 4 * EPS)

    def allowed_gap(self, f: float, total_decrease: float) -> float:
        """Return how far above its minimum f may be left."""
        return max(self.fatol, self.ftol * min(abs(f), total_decrease))

    def target_met(self, f: float) -> bool:
        return self.ftarget is not None and f <= self.ftarget


@dataclass(frozen=True)
class Gap:
    """Two estimates of how far f is above its minimum. Each is infinite where it does not apply."""

    by_newton: float = np.inf
    by_delay: float = np.inf


def check_requests(
    tolerances: Tolerances, f: float, total_decrease: float, optimality: float, gap: Gap
) -> Ending | None:
    """Return the ending for the first request that is met, if any is."""
    if tolerances.target_met(f):
        return Ending.TARGET
    if tolerances.gtol is not None and optimality <= tolerances.gtol:
        return Ending.GRADIENT
    allowed = tolerances.allowed_gap(f, total_decrease)
    if allowed > 0 and gap.by_newton <= allowed:
        return Ending.VALUE
    return Ending.VALUE_BY_DELAY if allowed > 0 and gap.by_delay <= allowed else None


def gap_by_newton(predicted: float, ratio: float) -> float:
    """Estimate the gap after a full Newton step from the true H: twice its predicted reduction, if f confirms that."""
    return 2 * predicted if abs(ratio - 1) <= 0.25 else np.inf


def delay(iterations: int, relative_step: float) -> int:
    """Return the number of accepted steps over which `gap_by_delay` looks back."""
    if relative_step <= FINAL_STEP and iterations > LEAST_DELAY:
        return 2
    return max(LEAST_DELAY, -(-iterations // 4))


def gap_by_delay(values: Sequence[float], predicted: float, ratio: float) -> float:
    """Estimate the gap after a full step by the range of the latest `values` of f, which are newest first.

    That is the gap as it was at the oldest of them, as in the delayed error estimate of CG (Strakoš and Tichý, 2002).
    It applies only if f has fallen less in the newer half of those steps, and the model sees no plateau.
    """
    half = (len(values) - 1) // 2
    newer, older = abs(values[half] - values[0]), abs(values[2 * half] - values[half])
    if newer > older or ratio > PLATEAU_RATIO:
        return np.inf
    return max(max(values) - min(values), predicted)
