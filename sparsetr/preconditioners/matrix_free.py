"""Preconditioners that need no entries of H."""

from collections.abc import Callable

from sparsetr.arrays import Vector
from sparsetr.hessians.memory import CurvatureMemory
from sparsetr.preconditioners.base import Inverse, Preconditioner, System


class LowRankPreconditioner(Preconditioner):
    """Inverts the curvature memory's model, with the shift."""

    name = "lowrank"

    def __init__(self, memory: CurvatureMemory) -> None:
        self._memory = memory

    def prepare(self, system: System) -> Inverse:
        if not self._memory.scaled and self._memory.model() is None:
            system.first_product()  # It gives the model its scale.
        memory, shift, region = self._memory, system.shift, system.region
        editions: dict[int, Inverse] = {}

        def inverse(r: Vector) -> Vector:
            if memory.edition not in editions:
                model = memory.model()
                editions.clear()
                editions[memory.edition] = (lambda r: r / region) if model is None else model.shifted_inverse(shift)
            return editions[memory.edition](r)

        return inverse


class UserPreconditioner(Preconditioner):
    """The user's `preconditioner(x, shift)`."""

    name = "user"

    def __init__(self, build: Callable[[Vector, Vector], Inverse]) -> None:
        self._build = build

    def prepare(self, system: System) -> Inverse:
        return self._build(system.x, system.shift)
