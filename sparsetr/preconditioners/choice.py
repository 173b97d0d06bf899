"""The choice of a preconditioner, from the user's option and the available approximations to H."""

from collections.abc import Callable
from dataclasses import replace

from sparsetr.arrays import Vector
from sparsetr.linalg.space import Space
from sparsetr.linalg.supernodal import SymbolicCholesky
from sparsetr.preconditioners.automatic import Automatic, Selection
from sparsetr.preconditioners.base import PLAIN, Inverse, Preconditioner, System
from sparsetr.preconditioners.deflation import deflated
from sparsetr.preconditioners.factors import Direct, Jacobi
from sparsetr.preconditioners.matrix_free import LowRankPreconditioner, UserPreconditioner

# With `hess_approx`, a solve may take this many times as long before it counts as slow. The cause is then more often
# that matrix than multigrid, and restarting CG wastes products with H.
APPROXIMATE_PATIENCE = 3
# Still, after a solve this long, inverting `hess_approx` exactly saves about a third of the later products.
MANY_PRODUCTS = 12


class Choice:
    """Picks the preconditioner for each system, and builds its inverse.

    `approximate` says that the preconditioning matrix is the user's `hess_approx`, and not H.
    `planned` keeps the symbolic analysis of its factorisation. `modes` is the user's `near_nullspace`.
    """

    def __init__(
        self,
        option: str | Callable[[Vector, Vector], Inverse],
        selection: Selection,
        approximate: bool,
        planned: list[SymbolicCholesky],
        modes: Vector | None,
    ) -> None:
        self._approximate, self._low_rank = approximate, LowRankPreconditioner()
        self._own = UserPreconditioner(option) if callable(option) else None
        self._from_entries: Preconditioner | None = None
        if option in ("auto", "amg"):
            self._from_entries = Automatic(selection, option == "auto", planned, modes)
        elif option in ("direct", "jacobi"):
            self._from_entries = Direct(selection.cholesky_shift, planned) if option == "direct" else Jacobi()
        # The latest preconditioner, shift and inverse. A second solve at one iterate uses that inverse again.
        self._built: tuple[Preconditioner, Vector, Inverse] | None = None

    def pick(self, system: System) -> Preconditioner:
        """Return the first that is available of a matrix preconditioner, the user's own, L-BFGS, and none."""
        if self._from_entries is not None and system.approximation.matrix is not None:
            # An MPI rank may hold no variable, and LAPACK refuses an empty matrix.
            return self._from_entries if system.x.size else Jacobi()
        return self._own or (PLAIN if system.approximation.lbfgs is None else self._low_rank)

    def inverse(self, preconditioner: Preconditioner, system: System) -> Inverse:
        """Return the preconditioner's inverse, deflated by the L-BFGS pairs if those are in use."""
        lbfgs, shift = system.approximation.lbfgs, system.shift
        if preconditioner is PLAIN or preconditioner is self._low_rank:
            return preconditioner.prepare(system)
        if lbfgs is not None:
            lbfgs.memory.forget_if_unneeded()
        if lbfgs is None or not (lbfgs.memory.useful and lbfgs.memory.needed):
            return self._build(preconditioner, system, shift)
        lbfgs.matrix()  # Building the matrix prunes the pairs, and scales B_0.
        memory, part = lbfgs.memory, lbfgs.known.matrix
        inverse = self._build(preconditioner, system, shift if part is None else shift + memory.initial * memory.scaled)

        def omitted(v: Vector) -> Vector:
            return shift * v if part is None else shift * v + part.product(v)

        return deflated(lbfgs.space, inverse, memory.store, omitted)

    def is_strong(self, preconditioner: Preconditioner) -> bool:
        """Return whether a small preconditioned residual implies a small error."""
        # MPI ranks may differ in `strong`, but they agree on this, since any matrix of theirs is `hess_approx`.
        return preconditioner.strong and not self._approximate

    def patience(self, preconditioner: Preconditioner, space: Space) -> float:
        """Return the number of CG iterations in one solve after which to try `improve`."""
        # Over MPI each rank has a preconditioner of its own, and all must stop at the least of their limits.
        return -space.ranks.max(-preconditioner.patience) * (APPROXIMATE_PATIENCE if self._approximate else 1)

    def improve(self, preconditioner: Preconditioner, space: Space, indefinite: bool) -> bool:
        """Try to strengthen the preconditioner, and return whether it has changed on any rank."""
        self.release()
        return space.any(preconditioner.improve(indefinite))

    def review(self, preconditioner: Preconditioner, iterations: int) -> None:
        """Ask for a more exact inverse of `hess_approx` if the solve that has just ended took many iterations."""
        if self._approximate and iterations > MANY_PRODUCTS:
            preconditioner.spare_products()

    def release(self) -> None:
        """Free the stored inverse."""
        self._built = None

    def _build(self, preconditioner: Preconditioner, system: System, shift: Vector) -> Inverse:
        """Return the inverse for this `shift`.

        It is reused while the preconditioner and `system.shift` are the same.
        """
        if self._built is None or self._built[0] is not preconditioner or self._built[1] is not system.shift:
            self.release()
            self._built = preconditioner, system.shift, preconditioner.prepare(replace(system, shift=shift))
        return self._built[2]
