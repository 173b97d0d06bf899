"""Preconditioners that need no entries of H."""

from collections.abc import Callable

from sparsetr.arrays import Vector
from sparsetr.hessians.memory import CurvatureMemory
from sparsetr.preconditioners.base import Inverse, Preconditioner, System


class LowRankPreconditioner(Preconditioner):
    """Inverts the curvature memory's model, with the shift, and has the memory hear of every product."""

    name = "lowrank"

    def __init__(self, memory: CurvatureMemory) -> None:
        self._memory = memory

    def prepare(self, system: System) -> Inverse:
        hessian = system.hessian
        if hessian.estimated and hessian.surrogate is not None:
            return hessian.surrogate.shifted_inverse(system.shift)
        hessian.recorder = self._memory.record
        model = self._memory.model()
        if model is None:
            # A first product gives the model its scale.
            system.first_product()
            model = self._memory.model()
        return super().prepare(system) if model is None else model.shifted_inverse(system.shift)


class UserPreconditioner(Preconditioner):
    """The user's `preconditioner(x, shift)`."""

    name = "user"

    def __init__(self, build: Callable[[Vector, Vector], Inverse]) -> None:
        self._build = build

    def prepare(self, system: System) -> Inverse:
        return self._build(system.x, system.shift)
