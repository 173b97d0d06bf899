"""The automatic choice between factorisation, the diagonal and multigrid.

It depends on counts of iterations and never on timings, so that a run repeats exactly.
"""

from dataclasses import dataclass, field

import numpy as np

from sparsetr.arrays import Vector
from sparsetr.hessians.matrices import AssembledHessian, SparseHessian
from sparsetr.linalg.numbering import sampled_bandwidth
from sparsetr.linalg.supernodal import SymbolicCholesky
from sparsetr.preconditioners.base import Inverse
from sparsetr.preconditioners.factors import CholeskyShift, Direct, Jacobi, MatrixPreconditioner
from sparsetr.preconditioners.graphs import is_meshless, separator_size
from sparsetr.preconditioners.multigrid import Grids, Multigrid

# Up to this many unknowns, or this mean bandwidth, a factorisation costs no more than a multigrid set-up.
ALWAYS_FACTORISED = 1000
NARROW = 12
# Multigrid that suits its matrix finishes a solve well within this many iterations.
SLOW = 30
# If a factorisation costs at most this many CG iterations, it is the only alternative that is tried after a slow solve.
CHEAP_FACTORISATION = 300
# Beyond this separator size the factors would need more than a few gigabytes.
WIDEST_SEPARATOR = 4000
JACOBI = Jacobi()


@dataclass(slots=True)
class Selection:
    """The state of the preconditioners that are built from a matrix.

    Attributes
    ----------
    current
        "direct", "jacobi" or "amg", once the automatic choice is made.
    factorisation_cost
        The cost of one factorisation in CG iterations, once it has been estimated.
    rate, rates
        The CG iterations per digit of the residual in the latest solve, and in the last with each kind of multigrid.
    limit
        The number of CG iterations in one solve after which its preconditioner counts as slow.
    """

    current: str = ""
    grids: Grids = field(default_factory=Grids)
    cholesky_shift: CholeskyShift = field(default_factory=CholeskyShift)
    factorisation_cost: float | None = None
    rate: float = 0.0
    rates: dict[str, float] = field(default_factory=dict)
    limit: float = SLOW


class Automatic(MatrixPreconditioner):
    """A preconditioner that is first chosen from the matrix's size and pattern, and changed if CG is slow."""

    def __init__(
        self, selection: Selection, may_factorise: bool, planned: list[SymbolicCholesky], modes: Vector | None
    ) -> None:
        self._selection, self._may_factorise = selection, may_factorise
        self._direct, self._multigrid = Direct(selection.cholesky_shift, planned), Multigrid(selection.grids, modes)
        self._hessian: AssembledHessian | None = None  # That of the solve that is under way.

    @property
    def name(self) -> str:  # type: ignore[override]
        return self._current.name

    @property
    def strong(self) -> bool:  # type: ignore[override]
        return self._current.strong

    @property
    def patience(self) -> float:  # type: ignore[override]
        return np.inf if self._current is self._direct else min(self._current.patience, self._selection.limit)

    def invert(self, hessian: AssembledHessian, shift: Vector) -> Inverse:
        selection, self._hessian = self._selection, hessian
        # A pattern that was easy at the start may have filled in since.
        if selection.current != "amg" and selection.factorisation_cost is None:
            selection.current = _first_choice(hessian) if self._may_factorise else "amg"
        return self._current.invert(hessian, shift)

    def record(self, iterations: int, digits: float) -> None:
        self._current.record(iterations, digits)
        self._selection.rate = iterations / max(digits, 0.01)

    def improve(self, indefinite: bool) -> bool:
        """Change the preconditioner after a slow or `indefinite` solve, and return whether anything has changed.

        In order of preference: let the current one rebuild itself; factorise, if that costs no more than a slow solve;
        or try another kind of coarsening. Otherwise raise `limit` to about the cost of a factorisation, so that one is
        made as soon as a solve is that long.
        """
        selection, present = self._selection, self._selection.grids.kind
        if self._current is self._direct:
            return False
        if self._current.improve(indefinite):
            return True
        cost = self._cost_of_factorising()
        if cost <= max(2 * SLOW, selection.limit) < np.inf:
            self._factorise()
            return True
        if selection.limit > SLOW:
            return False
        if cost <= CHEAP_FACTORISATION:
            selection.limit = 2 * cost  # The switch is final, and most solves are shorter than the longest.
            return False
        if self._current is not self._multigrid:
            selection.limit = cost
            return False
        selection.rates[present] = selection.rate
        untried = [kind for kind in ("classical", "aggregation") if kind not in selection.rates]
        if not untried:
            # No kind is quick. Keep the best, until a solve costs more than a factorisation.
            selection.limit = cost
        kind = untried[0] if untried else min(selection.rates, key=selection.rates.__getitem__)
        if kind != present:
            self._multigrid.restart(kind)
        return kind != present

    def spare_products(self) -> None:
        if self._current is not self._direct and self._cost_of_factorising() <= CHEAP_FACTORISATION:
            self._factorise()

    @property
    def _current(self) -> MatrixPreconditioner:
        return {"direct": self._direct, "jacobi": JACOBI}.get(self._selection.current, self._multigrid)

    def _factorise(self) -> None:
        """Switch to factorisation for good, and free the multigrid levels."""
        self._selection.current = "direct"
        self._multigrid.restart()

    def _cost_of_factorising(self) -> float:
        """Return the cost of a factorisation in CG iterations, or infinity if it is ruled out.

        The estimate is 40 + 2 w^3 / nnz: a fixed part, and the dense work on a separator of size w relative to the work
        of a multigrid cycle.
        """
        selection, hessian = self._selection, self._hessian
        assert hessian is not None
        if selection.factorisation_cost is None:
            selection.factorisation_cost = np.inf
            if self._may_factorise and (width := separator_size(hessian.matrix)) <= WIDEST_SEPARATOR:
                selection.factorisation_cost = 40 + 2 * width**3 / max(hessian.matrix.nnz, 1)
        return selection.factorisation_cost


def _first_choice(hessian: AssembledHessian) -> str:
    """Return "direct" for a small, dense or narrow matrix, "amg" for one from a mesh, and otherwise "jacobi"."""
    if not isinstance(hessian, SparseHessian) or hessian.space.size <= ALWAYS_FACTORISED:
        return "direct"
    if hessian.matrix.nnz > 0.1 * hessian.space.size**2 or sampled_bandwidth(hessian.matrix) <= NARROW:
        return "direct"
    return "jacobi" if is_meshless(hessian.matrix) else "amg"
