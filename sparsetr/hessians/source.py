"""Chooses, at each iterate, the operator that stands for H."""

from collections.abc import Callable

import numpy as np

from sparsetr.arrays import Arrays, Vector, section, sections
from sparsetr.hessians.colouring import Colouring
from sparsetr.hessians.differences import Differences
from sparsetr.hessians.memory import CurvatureMemory
from sparsetr.hessians.operators import EstimatedHessian, Hessian, SparseHessian
from sparsetr.hessians.secants import Secants
from sparsetr.linalg.box import Box
from sparsetr.linalg.space import Space


class HessianSource:
    """The user's Hessian if there is one, and otherwise curvature from gradients.

    From gradients alone, limited-memory updates lead while they make progress, since a step then costs one
    gradient. Differenced products take over to finish and to certify the minimum.
    """

    def __init__(
        self,
        space: Space,
        box: Box,
        given: Callable[[Vector], Hessian] | None,
        gradient: Callable[[Vector], Vector],
        colouring: Colouring | None,
        memory: CurvatureMemory,
        secants: Secants | None,
    ) -> None:
        self._space, self._box = space, box
        self._given, self._colouring = given, colouring
        self._differences = Differences(space, box, gradient)
        self._memory, self._secants = memory, secants

    def at(self, x: Vector, g: Vector, size: float) -> Hessian:
        """H at x, where the gradient is g. `size` is a typical |x|."""
        if self._secants is not None and self._secants.overdue:
            self.stop_estimating()
        if self._secants is not None and (model := self._secants.model()) is not None:
            return EstimatedHessian(model)
        hessian: Hessian
        if self._secants is not None:
            # One product gives the first model its scale.
            hessian, direction = self._differences.at(x, g, size), self._downhill(x, g, size)
            self._secants.record(direction, hessian.product(direction))
            model = self._secants.model()
            return hessian if model is None else EstimatedHessian(model)
        hessian = self.differenced(x, g, size) if self._given is None else self._given(x)
        if self._colouring is None or not hessian.costly:
            return hessian
        probe = np.ones_like(x) if self._given is not None else self._inward_probe(x, size)
        return SparseHessian(self._space, self._colouring.recover(hessian.product, probe))

    def differenced(self, x: Vector, g: Vector, size: float) -> Hessian:
        self._differences.calibrate(x, g, size, self._inward_probe(x, size) * (0.5 + self._space.noise(seed=4)))
        return self._differences.at(x, g, size)

    def learn(self, step: Vector, old_gradient: Vector, new_gradient: Vector) -> None:
        """Keep the curvature that an accepted step has shown."""
        if self._secants is not None:
            self._secants.record(step, new_gradient - old_gradient)
        elif self._memory.in_use:
            self._memory.record(step, new_gradient - old_gradient)

    def keep_recording(self, hessian: Hessian) -> None:
        """Have the memory hear of this Hessian's products, if it is in use."""
        if self._memory.in_use:
            hessian.recorder = self._memory.record

    def offer_surrogate(self, hessian: Hessian) -> bool:
        """Let the memory's model rank the candidate steps of a costly H. True if the memory was brought up to date."""
        if not (hessian.costly and hessian.recorder is not None and self._memory.useful):
            return False
        model = self._memory.model()
        hessian.surrogate = model if model is not None and len(model.rows) else None
        return True

    def stop_estimating(self) -> bool:
        """Use differenced products from now on. False if that changes nothing."""
        secants, self._secants = self._secants, None
        return secants is not None

    def _downhill(self, x: Vector, g: Vector, size: float) -> Vector:
        """Steepest descent in the variables that have room for it."""
        room = np.where(g > 0, x - self._box.lower, self._box.upper - x)
        return -g / self._space.weights * (room > 1e-8 * size)

    def _inward_probe(self, x: Vector, size: float) -> Vector:
        """Each variable's scale, signed towards its roomier side, so that a colour costs one gradient."""
        above, below = self._box.upper - x, x - self._box.lower
        return np.where(above >= below, 1.0, -1.0) * np.minimum(np.abs(x) + size, 1e7 * np.maximum(above, below))

    def save(self) -> Arrays:
        secants = self._secants.save() if self._secants else {}
        return {
            "difference_step": self._differences.step,
            **sections(memory=self._memory.save(), secants=secants),
        }

    def restore(self, saved: Arrays) -> None:
        self._differences.step = float(saved["difference_step"])
        self._memory.restore(section(saved, "memory"))
        if self._secants is not None and (secants := section(saved, "secants")):
            self._secants.restore(secants)
        else:
            self.stop_estimating()
