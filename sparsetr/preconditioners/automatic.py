"""The automatic choice between factorisation and the kinds of multigrid. It goes by counts, not clocks."""

import numpy as np

from sparsetr.arrays import Vector
from sparsetr.hessians.matrices import AssembledHessian, SparseHessian
from sparsetr.preconditioners.base import Inverse
from sparsetr.preconditioners.coarsening import Coarsening, aggregation, classical
from sparsetr.preconditioners.factors import Direct, MatrixPreconditioner, mean_bandwidth
from sparsetr.preconditioners.multigrid import Multigrid

# Up to this many unknowns, or this mean bandwidth, a factorisation costs no more than a multigrid set-up.
SMALL = 1000
NARROW = 12
# Multigrid that suits its matrix finishes a solve well within this many iterations.
SLOW = 30
# A factorisation that costs at most this many iterations is taken before another kind of multigrid is tried.
CHEAP_FACTORISATION = 300
# Beyond this separator size the factors would need more than a few gigabytes.
WIDEST = 4000


class Automatic(MatrixPreconditioner):
    """Starts from what the matrix suggests, and moves on when solves are slow."""

    strong = True

    def __init__(self, may_factorise: bool) -> None:
        self._may_factorise = may_factorise
        self._current: MatrixPreconditioner | None = None
        self._hessian: AssembledHessian | None = None
        self._factorisation_cost: float | None = None
        # Iterations per digit in the latest solve, and in the one at which each kind was given up.
        self._rate = 0.0
        self._rates: dict[Coarsening, float] = {}
        self._allowance: float = SLOW

    @property
    def name(self) -> str:  # type: ignore[override]
        return self._current.name if self._current else "none"

    @property
    def patience(self) -> float:  # type: ignore[override]
        return min(self._current.patience, self._allowance) if isinstance(self._current, Multigrid) else np.inf

    def invert(self, hessian: AssembledHessian, shift: Vector) -> Inverse:
        self._hessian = hessian
        if self._current is None:
            self._current = Direct() if self._may_factorise and _easy_to_factorise(hessian) else Multigrid()
        elif isinstance(self._current, Direct) and self._factorisation_cost is None and not _easy_to_factorise(hessian):
            self._current = Multigrid()  # The pattern has filled in since the start.
        return self._current.invert(hessian, shift)

    def record(self, iterations: int, digits: float) -> None:
        assert self._current is not None
        self._current.record(iterations, digits)
        self._rate = iterations / max(digits, 0.01)

    def improve(self, indefinite: bool) -> bool:
        current = self._current
        if not isinstance(current, Multigrid):
            return False
        if current.improve(indefinite):
            return True
        cost = self._cost_of_factorising()
        if cost <= max(CHEAP_FACTORISATION, self._allowance) < np.inf:
            self._current = Direct()
            return True
        if self._allowance > SLOW or current.coarsen is None:
            return False
        self._rates[current.coarsen] = self._rate
        untried = [kind for kind in (classical, aggregation) if kind not in self._rates]
        if not untried:
            # No kind is quick. Keep the best, until a solve costs more than a factorisation.
            self._allowance = cost
        kind = untried[0] if untried else min(self._rates, key=self._rates.__getitem__)
        if kind is not current.coarsen:
            self._current = Multigrid(kind)
        return self._current is not current

    def sharpen(self) -> None:
        if isinstance(self._current, Multigrid) and self._cost_of_factorising() <= CHEAP_FACTORISATION:
            self._current = Direct()

    def _cost_of_factorising(self) -> float:
        """In iterations: a fixed part, and the dense work on a separator against the work of a cycle."""
        assert self._hessian is not None
        if self._factorisation_cost is None:
            self._factorisation_cost = np.inf
            if self._may_factorise and (width := mean_bandwidth(self._hessian.matrix, reorder=True)) <= WIDEST:
                self._factorisation_cost = 40 + 2 * width**3 / max(self._hessian.matrix.nnz, 1)
        return self._factorisation_cost


def _easy_to_factorise(hessian: AssembledHessian) -> bool:
    if not isinstance(hessian, SparseHessian) or hessian.space.size <= SMALL:
        return True
    full = hessian.matrix.nnz > 0.1 * hessian.space.size**2
    return full or mean_bandwidth(hessian.matrix, reorder=False) <= NARROW
