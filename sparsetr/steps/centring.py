"""Two amendments to C that keep variables from jamming against their bounds."""

import numpy as np

from sparsetr.arrays import Arrays, Vector
from sparsetr.knobs import K
from sparsetr.steps.model import ScaledModel


class Centring:
    def __init__(self) -> None:
        self.slack = 0.0
        self._multipliers: Vector | None = None
        self._calm = 0

    def amend(self, model: ScaledModel) -> None:
        """Add to C the multipliers that the gradient no longer shows."""
        if self._multipliers is None:
            return
        z, box = self._multipliers, model.box
        distance = np.where(z > 0, model.x - box.lower, box.upper - model.x)
        forgotten = np.maximum(np.abs(z) - np.maximum(np.sign(z) * model.g, 0.0), 0.0)
        model.shift += forgotten / np.maximum(distance, 1e-30 * model.length)

    def update(self, model: ScaledModel, step: Vector, efficiency: float) -> None:
        largest = model.space.largest(step)
        self.slack = K.slack * largest * min(largest / model.length, K.cap)
        self._calm = 0 if efficiency < K.blocked else self._calm + 1
        if self._calm > K.hold or (self._calm and self._multipliers is None):
            self._multipliers = None
            return
        side = np.where(model.x - model.box.lower < model.box.upper - model.x, 1.0, -1.0)
        held = 0.0 if self._multipliers is None else side * self._multipliers
        self._multipliers = K.keep * side * np.maximum(np.maximum(side * model.g, held), 0.0)

    def save(self) -> Arrays:
        remembered = {} if self._multipliers is None else {"multipliers": self._multipliers}
        return {"slack": self.slack, "calm": self._calm, **remembered}

    def restore(self, saved: Arrays) -> None:
        self.slack, self._calm = float(saved["slack"]), int(saved["calm"])
        self._multipliers = saved.get("multipliers")
