"""What a run remembers about the bounds, so that the active set moves quickly and the steps do not jam.

The slack. A variable is pinned if C_ii > H_ii >= 0. Such a variable is modelled as if it were at least the slack away
from its bound, and its right-hand side is scaled down to match. On its own it still steps to the bound. But its
neighbours can now lift it off, so the edge of the active set can cross many nodes of a mesh in one step.

The multipliers. With an ill-conditioned H, an entry of g may change sign beside its bound. C vanishes there, and the
next direction runs into that bound. A primal-dual method avoids this by keeping the multipliers as unknowns. Here C
keeps fading values of the earlier g_i, but only just after a jam, since they also slow an active set that has to move.

Both are heuristics.
"""

from dataclasses import dataclass, replace

import numpy as np

from sparsetr.arrays import Vector
from sparsetr.kernels.affine import TINY, UNRESOLVED
from sparsetr.scaling.point import ScaledPoint
from sparsetr.scaling.typical import Norms
from sparsetr.subproblems.model import Curvature, ScaledModel

# A step is jammed if the bounds leave it less than this fraction of the reduction that its direction predicts.
JAMMED = 0.3
# A remembered multiplier is multiplied by this at each iteration.
FADE = 0.2
# The multipliers are dropped after this many steps without a jam.
REMEMBERED_STEPS = 3


@dataclass(slots=True)
class ActiveSetEstimate:
    """The slack and the remembered multipliers.

    Attributes
    ----------
    slack
        The square of the last step over the size of x, in the maximum norm, times `slack_factor`. That is about how
        close to its bound Newton's method would have brought an active variable, so convergence stays quadratic.
    slack_factor, last_step
        The factor falls after a jam, rises while the active set crawls, and otherwise returns towards 1.
        The largest scaled entry of the last step shows a crawl.
    jammed, jams, steps_since_jam
        Whether the latest step is jammed, how many accepted steps were, and how many have been accepted since.
    multipliers
        These are positive for a lower bound, and negative for an upper one.
    """

    slack: float = 0.0
    slack_factor: float = 1.0
    last_step: float = np.inf
    jammed: bool = False
    jams: int = 0
    steps_since_jam: int = 0
    multipliers: Vector | None = None

    def model(
        self, point: ScaledPoint, curvature: Curvature, norms: Norms, hessian_norm: float, steps: float = np.inf
    ) -> ScaledModel:
        """Build the model with the slack, and add to C the multipliers that the gradient no longer shows.

        D ignores a bound that is further away than so many `steps` like the last.
        """
        longest = steps * self.last_step if self.last_step else np.inf
        model, z = ScaledModel.at(point, curvature, norms, hessian_norm, self.slack, longest), self.multipliers
        if z is None:
            return model
        distance = np.maximum(model.box.room_downhill(model.x, z), UNRESOLVED * np.abs(model.x) + TINY)
        shown = np.maximum(np.sign(z) * model.g, 0.0)
        return replace(model, c=model.c + np.maximum(np.abs(z) - shown, 0.0) / distance)

    def note_step(self, predicted: float, unconstrained: float) -> None:
        """Record the reduction that a proposed step predicts, and the one that its direction did without bounds."""
        self.jammed = bool(predicted < JAMMED * unconstrained)

    def accept(self, model: ScaledModel, step: Vector) -> None:
        """Update the slack and the multipliers after an accepted step."""
        largest = model.space.max_norm(step)
        relative = largest / model.norms.typical_entry
        if self.jammed:  # Too much slack can itself jam a step.
            self.slack_factor = max(0.03 * min(self.slack_factor, 1.0), 1e-4)
        elif 0 < relative < 0.01 and largest > 0.4 * self.last_step:  # Short steps that do not shrink: the edge crawls.
            self.slack_factor = min(10 * self.slack_factor, 0.1 / relative)
        else:
            self.slack_factor = min(1.2 * self.slack_factor, max(self.slack_factor / 2, 1.0))
        self.slack = largest * min(self.slack_factor * relative, 1.0)
        self.last_step = largest

        self.jams += self.jammed
        self.steps_since_jam = 0 if self.jammed else self.steps_since_jam + 1
        if self.jammed or (self.multipliers is not None and self.steps_since_jam <= REMEMBERED_STEPS):
            side = np.where(model.x - model.box.lower < model.box.upper - model.x, 1.0, -1.0)
            earlier = 0.0 if self.multipliers is None else side * self.multipliers
            self.multipliers = FADE * side * np.maximum(np.maximum(side * model.g, earlier), 0.0)
        else:
            self.multipliers = None
