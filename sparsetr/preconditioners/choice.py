"""From the user's options, and what is at hand, to a preconditioner."""

from collections.abc import Callable
from dataclasses import replace

from sparsetr.arrays import Vector
from sparsetr.linalg.space import Space
from sparsetr.preconditioners.automatic import Automatic, Selection
from sparsetr.preconditioners.base import PLAIN, Inverse, Preconditioner, System
from sparsetr.preconditioners.deflation import deflated
from sparsetr.preconditioners.factors import Direct, Jacobi
from sparsetr.preconditioners.matrix_free import LowRankPreconditioner, UserPreconditioner

# With a stand-in, a slow solve is more often its fault than multigrid's, and a restart wastes true products.
APPROXIMATE_PATIENCE = 3
# Still, after a solve this long, inverting the stand-in exactly saves about a third of the later products.
MANY_PRODUCTS = 12


class Choice:
    """`approximate` says that the matrix to precondition with is the user's `hess_approx`, and not H."""

    def __init__(
        self, option: str | Callable[[Vector, Vector], Inverse], selection: Selection, approximate: bool
    ) -> None:
        self._approximate, self._low_rank = approximate, LowRankPreconditioner()
        self._own = UserPreconditioner(option) if callable(option) else None
        self._from_entries: Preconditioner | None = None
        if option in ("auto", "amg"):
            self._from_entries = Automatic(selection, may_factorise=option == "auto")
        elif option in ("direct", "jacobi"):
            self._from_entries = Direct(selection.cholesky_shift) if option == "direct" else Jacobi()
        # The latest inverse, under its preconditioner and shift. A second solve at one iterate uses it again.
        self._built: tuple[Preconditioner, Vector, Inverse] | None = None

    def pick(self, system: System) -> Preconditioner:
        if self._from_entries is not None and system.approximation.matrix is not None:
            # An MPI rank may hold no variable, and LAPACK refuses an empty matrix.
            return self._from_entries if system.x.size else Jacobi()
        return self._own or (PLAIN if system.approximation.lbfgs is None else self._low_rank)

    def inverse(self, preconditioner: Preconditioner, system: System) -> Inverse:
        """That of the preconditioner, corrected by the memory's pairs once they are worth it."""
        lbfgs, shift = system.approximation.lbfgs, system.shift
        if preconditioner is PLAIN or preconditioner is self._low_rank:
            return preconditioner.prepare(system)
        if lbfgs is not None:
            lbfgs.memory.forget_if_unneeded()
        if lbfgs is None or not (lbfgs.memory.useful and lbfgs.memory.needed):
            return self._build(preconditioner, system, shift)
        lbfgs.matrix()  # This sorts the pairs, and scales the diagonal.
        memory, part = lbfgs.memory, lbfgs.known.matrix
        inverse = self._build(preconditioner, system, shift if part is None else shift + memory.initial * memory.scaled)

        def omitted(v: Vector) -> Vector:
            return shift * v if part is None else shift * v + part.product(v)

        return deflated(lbfgs.space, inverse, memory.store, omitted)

    def is_strong(self, preconditioner: Preconditioner) -> bool:
        """Whether a small preconditioned residual means a small error."""
        # MPI ranks may differ in `strong`, but they agree on this, since any matrix of theirs is a stand-in.
        return preconditioner.strong and not self._approximate

    def patience(self, preconditioner: Preconditioner, space: Space) -> float:
        """The iterations of one solve after which to try `improve`."""
        # Over MPI each rank has a preconditioner of its own, and all must stop for the least patient.
        return -space.ranks.max(-preconditioner.patience) * (APPROXIMATE_PATIENCE if self._approximate else 1)

    def improve(self, preconditioner: Preconditioner, space: Space, indefinite: bool) -> bool:
        """Whether any rank has something else to try."""
        self.release()
        return space.any(preconditioner.improve(indefinite))

    def review(self, preconditioner: Preconditioner, iterations: int) -> None:
        """Hear that a solve has ended."""
        if self._approximate and iterations > MANY_PRODUCTS:
            preconditioner.spare_products()

    def release(self) -> None:
        self._built = None

    def _build(self, preconditioner: Preconditioner, system: System, shift: Vector) -> Inverse:
        if self._built is None or self._built[0] is not preconditioner or self._built[1] is not system.shift:
            self.release()
            self._built = preconditioner, system.shift, preconditioner.prepare(replace(system, shift=shift))
        return self._built[2]
