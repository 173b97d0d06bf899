"""Preconditioners that need no entries of H."""

from collections.abc import Callable

from sparsetr.arrays import Vector
from sparsetr.preconditioners.base import Inverse, Preconditioner, System


class LowRankPreconditioner(Preconditioner):
    """Inverts the curvature memory's model, with the shift."""

    name = "lowrank"

    def prepare(self, system: System) -> Inverse:
        lbfgs = system.approximation.lbfgs
        assert lbfgs is not None
        if lbfgs.matrix() is None and not lbfgs.memory.scaled:
            system.first_product()  # It gives the model its scale.
        return super().prepare(system) if (model := lbfgs.matrix()) is None else model.shifted_inverse(system.shift)


class UserPreconditioner(Preconditioner):
    """The user's `preconditioner(x, shift)`."""

    name = "user"

    def __init__(self, build: Callable[[Vector, Vector], Inverse]) -> None:
        self._build = build

    def prepare(self, system: System) -> Inverse:
        return self._build(system.x, system.shift)
