"""What a run has measured of the noise in f and g."""

from dataclasses import dataclass

import numpy as np

from sparsetr.arrays import EPS
from sparsetr.noise.estimation import DEVIATIONS, NoiseEstimate

# A change below this share of both f and its fall is not worth the calls that would measure the noise.
TRIFLING = 1e-12


@dataclass(slots=True)
class Noise:
    """All is zero or infinite until a line has been surveyed.

    Attributes
    ----------
    fun, at
        The change of f that noise can account for, and |f| where that was measured.
    jac
        The largest noise of an entry of the gradient.
    gain
        The fall of f that the noise in the gradient alone would promise.
    doubt, doubt_length
        The latest change of f that neither the gradients nor the noise account for, and the norm of its step.
    surveyed
        The norm of the last step that was surveyed in vain.
    """

    fun: float = 0.0
    at: float = 0.0
    jac: float = 0.0
    gain: float = np.inf
    doubt: float = 0.0
    doubt_length: float = 0.0
    surveyed: float = np.inf

    @property
    def deviation(self) -> float:
        """The standard deviation of the noise in f, where that is more than its rounding, or else zero."""
        deviation = self.fun / DEVIATIONS
        return deviation if deviation > 10 * EPS * self.at else 0.0

    def allowance(self, f: float, fall: float) -> float:
        """The change of f that means nothing, where f has this value and has fallen this far."""
        return max(self._near(f) if self.fun else TRIFLING * min(abs(f), fall), 4 * EPS * abs(f))

    def hear(self, line: NoiseEstimate, f: float) -> None:
        """Take in a line that was surveyed where f has this value."""
        self.fun, self.at = max(DEVIATIONS * line.scatter, self._near(f) if self.at else 0.0), abs(f)
        self.jac, self.gain = line.jac_noise, line.blur

    def know(self, noise: float, f: float) -> None:
        """f has at least this much noise where it has this value."""
        self.fun, self.at = max(noise, self._near(f)), abs(f)

    def may_survey(self, length: float) -> bool:
        """After a survey in vain, it takes a much shorter step to try again."""
        return length < self.surveyed / 10

    def note_survey(self, length: float, explained: bool) -> None:
        self.surveyed = np.inf if explained else length

    def note_doubt(self, change: float, length: float) -> None:
        self.doubt, self.doubt_length = change, length

    def forget(self) -> None:
        """Another function is to be minimised, which has less noise."""
        self.fun = self.at = 0.0
        self.forget_gradient()

    def forget_gradient(self) -> None:
        """The gradient is now computed in another way."""
        self.jac = self.doubt = self.doubt_length = 0.0
        self.gain = self.surveyed = np.inf

    def _near(self, f: float) -> float:
        """Noise may shrink with f, so it is assumed to."""
        return self.fun * (abs(f) / self.at if abs(f) < self.at else 1.0)
