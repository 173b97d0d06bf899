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
    jams
        The jammed steps so far.
    """

    def __init__(self) -> None:
        self.slack, self._easing = 0.0, 1.0
        self.jams = self._calm = 0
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
        largest = model.space.largest(step)
        self._easing = max(self._easing * STIFFEN, LEAST_EASING) if jammed else min(self._easing * SOFTEN, 1.0)
        self.slack = self._easing * largest * min(largest / model.length, 1.0)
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
        return {"slack": self.slack, "easing": self._easing, "jams": self.jams, "calm": self._calm, **remembered}

    def restore(self, saved: Arrays) -> None:
        self.slack, self.jams, self._calm = float(saved["slack"]), int(saved["jams"]), int(saved["calm"])
        self._easing = float(saved["easing"])
        self._multipliers = saved.get("multipliers")
