"""What a run remembers in order to keep variables from jamming against their bounds."""

from dataclasses import dataclass, replace

import numpy as np

from sparsetr.arrays import Vector
from sparsetr.kernels.scaling import TINY, UNRESOLVED
from sparsetr.subproblems.model import ScaledModel, Step

# A step that keeps less than this share of its direction's decrease has been jammed by the box.
JAMMED = 0.3
# A remembered multiplier fades by this factor an iteration, and is dropped after this many without a jam.
FADE, CALM = 0.2, 3
# Too much slack can itself jam a step, so a jam scales it down, and each free step back up.
STIFFEN, SOFTEN, LEAST_EASING = 0.03, 1.2, 1e-4
# A step that is this short against x, yet keeps this much of the last one's length, shows an active set that crawls.
SHORT_STEP, STEADY = 0.01, 0.4
# Each such step multiplies the slack, up to a share of the step itself. Any other step takes some of that back.
LOOSEN, MOST_SLACK, RELEASE = 10.0, 0.1, 2.0


@dataclass(slots=True)
class ActiveSetEstimate:
    """Supplies the model's slack, and after a jam the multipliers of earlier iterates.

    With an ill-conditioned H, a gradient entry may change sign beside its bound. C vanishes there, and the
    next direction runs into that bound. Remembering the multiplier prevents that. It also slows an active
    set that has to move, so it is used only for a few iterations after a jam.

    Attributes
    ----------
    slack
        The square of the last step over the size of x: about how close to its bound Newton's method would
        have brought an active variable. It vanishes fast enough to keep quadratic convergence.
    easing, last_step
        The factor on the slack, and the largest entry of the last step.
    jams, calm
        The jammed steps so far, and the steps since the last of them.
    multipliers
        Positive for a lower bound and negative for an upper one.
    """

    slack: float = 0.0
    easing: float = 1.0
    last_step: float = np.inf
    jams: int = 0
    calm: int = 0
    multipliers: Vector | None = None

    def amended(self, model: ScaledModel) -> ScaledModel:
        """The model, whose C also has the multipliers that the gradient no longer shows."""
        if (z := self.multipliers) is None:
            return model
        distance = np.where(z > 0, model.x - model.box.lower, model.box.upper - model.x)
        forgotten = np.maximum(np.abs(z) - np.maximum(np.sign(z) * model.g, 0.0), 0.0)
        return replace(model, shift=model.shift + forgotten / np.maximum(distance, UNRESOLVED * np.abs(model.x) + TINY))

    def observe(self, model: ScaledModel, step: Step) -> None:
        """Hear of an accepted step."""
        largest = model.space.extent(step.vector)
        share = largest / model.sizes.length
        if step.jammed:
            self.easing = max(min(self.easing, 1.0) * STIFFEN, LEAST_EASING)
        elif STEADY * self.last_step < largest and 0 < share < SHORT_STEP:
            self.easing = min(self.easing * LOOSEN, MOST_SLACK / share)
        else:
            self.easing = min(self.easing * SOFTEN, max(self.easing / RELEASE, 1.0))
        self.slack, self.last_step = largest * min(self.easing * share, 1.0), largest
        self.jams += step.jammed
        self.calm = 0 if step.jammed else self.calm + 1
        if self.calm > CALM or (self.calm and self.multipliers is None):
            self.multipliers = None
            return
        side = np.where(model.x - model.box.lower < model.box.upper - model.x, 1.0, -1.0)
        held = 0.0 if self.multipliers is None else side * self.multipliers
        self.multipliers = FADE * side * np.maximum(np.maximum(side * model.g, held), 0.0)
