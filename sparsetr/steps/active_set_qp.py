"""The minimiser of c'x + x'Hx/2 in a box, from a start whose active set is nearly right.

Projected relaxation predicts the active set, and a Newton step on the other variables follows (Morales, Nocedal and
Smelyanskiy, 2008). After one pass over H, only the rows of those variables and of their neighbours are visited.
The method is quick if they are few or form a narrow band, as along a crack. Otherwise it gives up early.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse import csr_array, issparse

from sparsetr.arrays import Matrix, Vector, same
from sparsetr.kernels import envelope, working_set
from sparsetr.kernels.sparse import rows_of
from sparsetr.linalg.box import Box
from sparsetr.preconditioners.factors import LEAST_PIVOT

# The sweeps before each Newton step, and their factor of over-relaxation.
SWEEPS, OMEGA = 16, 1.8
# The method may spend this many products with H, or this many multiplications more. That is about half of what the
# interior method takes from a warm start.
MOST_PRODUCTS, SPARE_WORK = 100, 5e6
# An iteration costs this many products with the rows that it visits, and this much besides its factorisation.
PRODUCTS_PER_ITERATION, OVERHEAD = 25, 3e4
# A change of x by this fraction is round-off.
ROUNDING = 1e-13
MOST_REFINEMENTS = 3
# A larger dense matrix is left to LAPACK, and so to the interior method.
LARGEST_DENSE = 2000


def is_guess(start: Vector) -> bool:
    """Return whether a start may be a guess of the answer. One whose entries are all alike is not."""
    return not same(start[1:], start[:-1])


def suits(H: Any) -> bool:
    return bool(H.shape[0] and (issparse(H) or (isinstance(H, np.ndarray) and len(H) <= LARGEST_DENSE)))


@dataclass(frozen=True)
class Minimiser:
    """A point with its gradient. `relative_step` is the size of the last Newton step."""

    x: Vector
    g: Vector
    relative_step: float


class ActiveSetMethod:
    """One solve. It works on its `start`, which must be in the box. `g` is always up to date outside the members."""

    def __init__(self, H: Matrix, c: Vector, box: Box, start: Vector) -> None:
        H = _as_csr(H) if isinstance(H, np.ndarray) else H
        n, self._rows, self._nnz = c.size, rows_of(H), H.nnz
        self.x, self.g, self._status = start, np.empty(n), np.empty(n, np.int8)
        self._problem = self._rows, c, box.lower, box.upper, self.x
        working_set.mark_unheld(*self._problem, self.g, self._status)
        free = np.flatnonzero(self._status.view(bool))
        self._members, self._count = np.empty(n, H.indices.dtype), free.size
        self._members[: free.size] = free
        self._place, self._order = np.full(n, envelope.OUTSIDE, H.indices.dtype), self._members[:0]

    def solve(self, tol: float, most_iterations: int) -> Minimiser | None:
        """Return a strict local minimiser, or None if H is not definite there or the budget does not suffice."""
        budget = MOST_PRODUCTS * self._nnz + SPARE_WORK
        # The second search starts from an end of the first, and may be some times cheaper.
        if (first := self._analyse(3 * budget)) == np.inf:
            return None
        if (second := self._analyse(3 * budget)) == np.inf or 3 * min(first, second) > budget:
            return None
        for _ in range(most_iterations):
            self._count = working_set.relax(*self._problem, self._status, self._members, self._count, SWEEPS, OMEGA)
            self._select()
            if (budget := budget - self._analyse(budget)) < 0:
                return None
            factor, layout = np.zeros(self._starts[-1]), (self._order, self._place, self._starts)
            if not envelope.factorise(*self._rows, *layout, LEAST_PIVOT, factor):
                return None
            if (relative_step := self._newton_steps(factor, max(tol, ROUNDING))) is not None:
                return Minimiser(self.x, self.g, relative_step)
        return None

    def _select(self) -> None:
        self._count = working_set.select(*self._problem, self.g, self._status, self._members, self._count)

    def _analyse(self, most: float) -> float:
        """Order the members for their factorisation, and return the cost of an iteration on them.

        That is infinite if the factorisation alone would cost more than `most`, and the solve must then end.
        """
        members, (pointers, columns, _) = self._members[: self._count], self._rows
        self._place[self._order] = envelope.OUTSIDE
        self._order, self._starts = np.empty_like(members), np.empty(members.size + 1, np.int64)
        work = envelope.cuthill_mckee(pointers, columns, members, self._order, self._place, self._starts, 8 * most)
        members[:] = self._order
        # The factorisation takes work / 2 multiplications, each a quarter as long as one in a product.
        return work / 8 + PRODUCTS_PER_ITERATION * self._nnz * members.size / self.x.size + OVERHEAD

    def _newton_steps(self, factor: Vector, tol: float) -> float | None:
        """Take Newton's step, and refine it to `tol`. Return its last relative size, or None if the set was wrong."""
        rows, _, lower, upper, x = self._problem
        order, reference = self._order, 0.0
        for refinement in range(MOST_REFINEMENTS + 1):
            self._members[: order.size], self._status[order] = order, working_set.MEMBER
            step = self.g[order]
            envelope.solve(self._starts, factor, step)
            self._count, whole, cut, size = working_set.move(rows, lower, upper, x, self._status, self._members, step)
            self._select()
            reference = max(reference, size, whole)
            released = self._place[self._members[: self._count]].min(initial=0) < 0
            if released or not cut <= ROUNDING**2 * reference:
                return None
            if whole <= (tol if refinement else ROUNDING) ** 2 * reference:
                return float(np.sqrt(whole / reference)) if whole else 0.0
        return None


def _as_csr(dense: Vector) -> Matrix:
    """Return the matrix with all its entries stored, which takes no search for zeros."""
    n = len(dense)
    index = np.arange(n + 1, dtype=np.int32)
    return csr_array((dense.ravel(), np.tile(index[:n], n), n * index), shape=(n, n))
