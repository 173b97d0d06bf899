"""What a run has measured of the noise in f and g."""

from dataclasses import dataclass

import numpy as np

from sparsetr.arrays import EPS
from sparsetr.noise.estimation import DEVIATIONS, NoiseEstimate

# Until it is measured, the noise in f is taken as this fraction of |f| or of the total decrease, whichever is less.
ASSUMED_NOISE = 1e-12


@dataclass(slots=True)
class Noise:
    """The results of the noise estimates so far. They are zero or infinite until there has been one.

    Attributes
    ----------
    measured, measured_at
        The change of f that noise can account for, and |f| where that was measured.
    gradient
        The largest noise in an entry of g.
    spurious_reduction
        The reduction of f that the noise in g alone could predict.
    inconsistency, inconsistent_length
        The latest change of f that neither the gradients nor the noise account for, and the norm of its step.
    unexplained_length
        The norm of the last step whose inconsistency an estimate has failed to explain.
    earlier_decrease
        The decrease of f in the earlier problems of a sequence. A warm start has too little of its own to go by.
    """

    measured: float = 0.0
    measured_at: float = 0.0
    gradient: float = 0.0
    spurious_reduction: float = 0.0
    inconsistency: float = 0.0
    inconsistent_length: float = 0.0
    unexplained_length: float = np.inf
    earlier_decrease: float = 0.0

    @property
    def deviation(self) -> float:
        """The standard deviation of the noise in f, if that is well above its rounding, and otherwise zero."""
        deviation = self.measured / DEVIATIONS
        return deviation if deviation > 10 * EPS * self.measured_at else 0.0

    def level(self, f: float, total_decrease: float) -> float:
        """Return the noise level, which is the largest change of f that means nothing, where f has this value."""
        assumed = ASSUMED_NOISE * min(abs(f), total_decrease + self.earlier_decrease)
        level = self._rescaled(f) if self.measured else assumed
        return max(level, 4 * EPS * abs(f))

    def note_earlier_decrease(self, decrease: float) -> None:
        self.earlier_decrease = decrease

    def add_estimate(self, estimate: NoiseEstimate, f: float) -> None:
        """Record an estimate that was made where f has this value."""
        earlier = self._rescaled(f) if self.measured_at else 0.0
        self.measured, self.measured_at = max(DEVIATIONS * estimate.f_noise, earlier), abs(f)
        self.gradient = estimate.gradient_noise
        self.spurious_reduction = estimate.spurious_reduction if estimate.spurious_reduction < np.inf else 0.0

    def add_rounding(self, level: float, f: float) -> None:
        """Record that the noise level is at least this where f has this value, and not far more."""
        self.measured, self.measured_at = np.clip(self._rescaled(f), level, 10 * level), abs(f)

    def worth_estimating(self, length: float) -> bool:
        """After an estimate that has explained nothing, only a step a tenth as long is worth another."""
        return length < self.unexplained_length / 10

    def note_explained(self, length: float, explained: bool) -> None:
        self.unexplained_length = np.inf if explained else length

    def note_inconsistency(self, change: float, length: float) -> None:
        self.inconsistency, self.inconsistent_length = change, length

    def forget(self) -> None:
        """Forget everything, because it was measured on another function or over unsuitable moves."""
        self.measured = self.measured_at = 0.0
        self.forget_gradient()

    def forget_gradient(self) -> None:
        """Forget what concerns the gradient, because that is now computed in another way."""
        self.gradient = self.spurious_reduction = self.inconsistency = self.inconsistent_length = 0.0
        self.unexplained_length = np.inf

    def _rescaled(self, f: float) -> float:
        """Return the measured level at another value of f. Noise may shrink with |f|, so it is assumed to."""
        return self.measured * (abs(f) / self.measured_at if abs(f) < self.measured_at else 1.0)
