"""From the user's options to a preconditioner."""

from collections.abc import Callable
from dataclasses import replace

from sparsetr.arrays import Vector
from sparsetr.hessians.matrices import AssembledHessian
from sparsetr.hessians.memory import CurvatureMemory
from sparsetr.preconditioners.automatic import Automatic
from sparsetr.preconditioners.base import Inverse, Preconditioner, System
from sparsetr.preconditioners.factors import Direct, Jacobi
from sparsetr.preconditioners.matrix_free import LowRankPreconditioner, UserPreconditioner

NAMES = ("auto", "amg", "direct", "jacobi", "lowrank", "none")
NEED_ENTRIES = ("amg", "direct", "jacobi")


class Choice:
    """Picks the preconditioner for each system, since only then is it known whether H has entries."""

    def __init__(
        self,
        option: str | Callable[[Vector, Vector], Inverse],
        memory: CurvatureMemory | None,
        stand_in: Callable[[Vector], AssembledHessian | None] | None,
    ) -> None:
        self._stand_in, self.has_stand_in = stand_in, stand_in is not None
        self._matrix_free = Preconditioner() if memory is None else LowRankPreconditioner(memory)
        self._from_entries: Preconditioner | None = None
        if callable(option):
            self._matrix_free = UserPreconditioner(option)
        elif option in ("auto", "amg"):
            self._from_entries = Automatic(may_factorise=option == "auto")
        elif option in NEED_ENTRIES:
            self._from_entries = Direct() if option == "direct" else Jacobi()

    def for_system(self, system: System) -> tuple[Preconditioner, System]:
        """The preconditioner, and the system to prepare it from."""
        if self._from_entries is not None:
            if self._stand_in is not None and (approximation := self._stand_in(system.x)) is not None:
                # An MPI rank may hold no variable, and LAPACK refuses an empty matrix.
                return self._from_entries if system.x.size else Jacobi(), replace(system, hessian=approximation)
            if isinstance(system.hessian, AssembledHessian):
                return self._from_entries, system
        return self._matrix_free, system
