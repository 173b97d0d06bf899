"""Preconditioners that need no entries of H."""

from collections.abc import Callable

from sparsetr.arrays import Vector
from sparsetr.preconditioners.base import Inverse, Preconditioner, System


class LowRankPreconditioner(Preconditioner):
    """The preconditioner B + diag(shift), where B is the limited-memory BFGS matrix."""

    name = "lowrank"

    def prepare(self, system: System) -> Inverse:
        lbfgs = system.approximation.lbfgs
        assert lbfgs is not None
        if lbfgs.matrix() is None and not lbfgs.memory.scaled:
            system.first_product()  # This product gives B_0 its scale.
        matrix = lbfgs.matrix()
        return super().prepare(system) if matrix is None else matrix.shifted_inverse(system.shift)


class UserPreconditioner(Preconditioner):
    """The user's `preconditioner(x, shift)`."""

    name = "user"

    def __init__(self, build: Callable[[Vector, Vector], Inverse]) -> None:
        self._build = build

    def prepare(self, system: System) -> Inverse:
        return self._build(system.x, system.shift)
