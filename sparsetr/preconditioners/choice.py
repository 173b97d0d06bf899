"""From the user's options to a preconditioner."""

from collections.abc import Callable
from dataclasses import replace

from sparsetr.arrays import Vector
from sparsetr.hessians.matrices import AssembledHessian
from sparsetr.hessians.memory import CurvatureMemory
from sparsetr.preconditioners.automatic import Automatic
from sparsetr.preconditioners.base import Inverse, Preconditioner, System
from sparsetr.preconditioners.deflation import deflated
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
        self._memory = memory
        self._from_entries: Preconditioner | None = None
        if callable(option):
            self._matrix_free = UserPreconditioner(option)
        elif option in ("auto", "amg"):
            self._from_entries = Automatic(may_factorise=option == "auto")
        elif option in NEED_ENTRIES:
            self._from_entries = Direct() if option == "direct" else Jacobi()

    def prepare(self, system: System) -> tuple[Preconditioner, Inverse]:
        """The preconditioner and its inverse, with the curvature memory on top if a sparse part or the user gave it."""
        memory, (preconditioner, source) = self._memory, self._for_system(system)
        own = isinstance(preconditioner, LowRankPreconditioner) or isinstance(system.hessian, AssembledHessian)
        if memory is None or own or not memory.useful:
            return preconditioner, preconditioner.prepare(source)
        memory.forget_if_unneeded()
        if not memory.needed:
            return preconditioner, preconditioner.prepare(source)
        if not system.hessian.free:
            memory.model()
        part, shift = memory.part, system.shift
        inverse = preconditioner.prepare(
            source if part is None else replace(source, shift=shift + memory.base * memory.scaled)
        )
        editions: dict[int, Inverse] = {}

        def omitted(v: Vector) -> Vector:
            return shift * v if part is None else shift * v + part.product(v)

        def apply(r: Vector) -> Vector:
            if memory.edition not in editions:
                editions.clear()
                editions[memory.edition] = deflated(system.hessian.space, inverse, memory.store, omitted)
            return editions[memory.edition](r)

        return preconditioner, apply

    def _for_system(self, system: System) -> tuple[Preconditioner, System]:
        """The preconditioner, and the system to prepare it from."""
        if self._from_entries is not None:
            if self._stand_in is not None and (approximation := self._stand_in(system.x)) is not None:
                # An MPI rank may hold no variable, and LAPACK refuses an empty matrix.
                return self._from_entries if system.x.size else Jacobi(), replace(system, hessian=approximation)
            if isinstance(system.hessian, AssembledHessian):
                return self._from_entries, system
        return self._matrix_free, system
