"""What a run remembers in order to keep variables from jamming against their bounds."""

import numpy as np

from sparsetr.arrays import Arrays, Vector
from sparsetr.kernels.scaling import TINY, UNRESOLVED
from sparsetr.steps.model import ScaledModel

# A step that keeps less than this share of its direction's decrease has been jammed by the box.
JAMMED = 0.3
# A remembered multiplier fades by this factor an iteration, and is dropped after this many without a jam.
FADE, CALM = 0.2, 3
# Too much slack can itself jam a step, so a jam scales it down, and each free step back up.
STIFFEN, SOFTEN, LEAST_EASING = 0.03, 1.2, 1e-4
# A step that is this short against x, yet keeps this much of the last one's length, shows an active set that crawls.
SHORT, CRAWL = 0.01, 0.4
# Each such step multiplies the slack, up to a share of the step itself. Any other step takes some of that back.
LOOSEN, MOST_SLACK, RELEASE = 10.0, 0.1, 2.0


class Centring:
    """Supplies the model's slack, and after a jam the multipliers of earlier iterates.

    With an ill-conditioned H, a gradient entry may change sign beside its bound. C vanishes there, and the
    next direction runs into that bound. Remembering the multiplier prevents that. It also slows an active
    set that has to move, so it is used only for a few iterations after a jam.

    Attributes
    ----------
    slack
        The square of the last step over the size of x: about how close to its bound Newton's method would
        have brought an active variable. It vanishes fast enough to keep quadratic convergence.
    jams, crawls
        The jammed steps so far, and the latest steps in a row that hardly shrank.
    """

    def __init__(self) -> None:
        self.slack, self._easing, self._last_step = 0.0, 1.0, np.inf
        self.jams = self.crawls = self._calm = 0
        # Positive for a lower bound and negative for an upper one.
        self._multipliers: Vector | None = None

    def amend(self, model: ScaledModel) -> None:
        """Add to C the multipliers that the gradient no longer shows."""
        if self._multipliers is None:
            return
        z, box = self._multipliers, model.box
        distance = np.where(z > 0, model.x - box.lower, box.upper - model.x)
        forgotten = np.maximum(np.abs(z) - np.maximum(np.sign(z) * model.g, 0.0), 0.0)
        model.shift += forgotten / np.maximum(distance, UNRESOLVED * np.abs(model.x) + TINY)

    def observe(self, model: ScaledModel, step: Vector, jammed: bool) -> None:
        """Hear of an accepted step."""
        largest = model.space.extent(step)
        share = largest / model.length
        self.crawls = self.crawls + 1 if CRAWL * self._last_step < largest and 0 < share < SHORT else 0
        if jammed:
            self._easing = max(min(self._easing, 1.0) * STIFFEN, LEAST_EASING)
        elif self.crawls:
            self._easing = min(self._easing * LOOSEN, MOST_SLACK / share)
        else:
            self._easing = min(self._easing * SOFTEN, max(self._easing / RELEASE, 1.0))
        self.slack, self._last_step = largest * min(self._easing * share, 1.0), largest
        self.jams += jammed
        self._calm = 0 if jammed else self._calm + 1
        if self._calm > CALM or (self._calm and self._multipliers is None):
            self._multipliers = None
            return
        side = np.where(model.x - model.box.lower < model.box.upper - model.x, 1.0, -1.0)
        held = 0.0 if self._multipliers is None else side * self._multipliers
        self._multipliers = FADE * side * np.maximum(np.maximum(side * model.g, held), 0.0)

    def save(self) -> Arrays:
        remembered = {} if self._multipliers is None else {"multipliers": self._multipliers}
        return {
            "slack": self.slack,
            "easing": self._easing,
            "last_step": self._last_step,
            "jams": self.jams,
            "crawls": self.crawls,
            "calm": self._calm,
            **remembered,
        }

    def restore(self, saved: Arrays) -> None:
        self.slack, self.jams, self._calm = float(saved["slack"]), int(saved["jams"]), int(saved["calm"])
        self._easing, self._last_step = float(saved["easing"]), float(saved["last_step"])
        self.crawls = int(saved["crawls"])
        self._multipliers = saved.get("multipliers")
