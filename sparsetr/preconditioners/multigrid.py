"""The multigrid preconditioner: when a hierarchy is built, and from what matrix."""

from collections.abc import Callable

import numpy as np
from scipy.sparse import diags_array

from sparsetr.arrays import Matrix, Vector
from sparsetr.hessians.operators import AssembledHessian, SparseHessian
from sparsetr.preconditioners.base import Inverse, positive_diagonal
from sparsetr.preconditioners.coarsening import Coarsening, aggregation, canonical, classical
from sparsetr.preconditioners.cycle import Hierarchy, NotDefinite, with_full_diagonal
from sparsetr.preconditioners.factors import Jacobi, MatrixPreconditioner

# A set-up costs about this many iterations. A stale hierarchy is rebuilt once it has wasted as many.
SETUP_COST = 12
# Classical coarsening suits a matrix whose positive couplings weigh less than this against the negative.
POSITIVE_SHARE = 0.2
# How an indefinite matrix is made definite, mildest first.
AS_GIVEN, ROW_SUMS, DOMINANCE = range(3)


class Multigrid(MatrixPreconditioner):
    """One V-cycle. The coarse levels are kept while H changes, until they have gone stale."""

    name = "amg"
    strong = True

    def __init__(self, coarsen: Callable[[Matrix], Coarsening] | None = None) -> None:
        self.coarsen = coarsen
        self.stale = False
        self._hierarchy: Hierarchy | None = None
        self._hessian: AssembledHessian | None = None
        self._repair = AS_GIVEN
        self._fresh_iterations = self._fresh_digits = self._waste = 0.0

    @property
    def patience(self) -> float:  # type: ignore[override]
        return 2 * SETUP_COST if self.stale else np.inf

    def invert(self, hessian: AssembledHessian, shift: Vector) -> Inverse:
        if self._waste > SETUP_COST:
            self._hierarchy = None
        while self._hierarchy is None or hessian is not self._hessian:
            try:
                self._update(hessian)
            except NotDefinite:
                if not self.improve(indefinite=True):
                    return Jacobi().invert(hessian, shift)
        return self._hierarchy.shifted_inverse(shift)

    def record(self, iterations: int, digits: float) -> None:
        if self.stale:
            rate = self._fresh_iterations / max(self._fresh_digits, 0.1)
            self._waste = max(0.0, self._waste + iterations - rate * digits)
        else:
            self._fresh_iterations += iterations
            self._fresh_digits += digits

    def improve(self, indefinite: bool) -> bool:
        if not self.stale:
            if not indefinite or self._repair == DOMINANCE:
                return False
            self._repair += 1
        self._hierarchy, self.stale = None, False
        return True

    def _update(self, hessian: AssembledHessian) -> None:
        own = hessian if isinstance(hessian, SparseHessian) else SparseHessian(hessian.space, canonical(hessian.matrix))
        if self._hierarchy is None:
            if hessian is not self._hessian:
                self._repair, self._hessian = AS_GIVEN, hessian
            self.stale = False
            self._fresh_iterations = self._fresh_digits = self._waste = 0.0
            matrix = with_full_diagonal(_repaired(own, self._repair))
            self.coarsen = self.coarsen or _suitable_coarsening(own)
            self._hierarchy = Hierarchy(matrix, self.coarsen(matrix), hessian.space.team)
        else:
            self.stale = True
            self._hierarchy.replace_finest(_repaired(own, self._repair))
        self._hessian = hessian


def _suitable_coarsening(hessian: SparseHessian) -> Callable[[Matrix], Coarsening]:
    positive, negative = hessian.off_diagonal_sums()
    sizes = positive_diagonal(hessian.diagonal)
    return classical if np.sum(positive / sizes) <= POSITIVE_SHARE * np.sum(negative / sizes) else aggregation


def _repaired(hessian: SparseHessian, repair: int) -> Matrix:
    """H with its diagonal raised until no row sum is negative, or until it dominates."""
    if repair == AS_GIVEN:
        return canonical(hessian.matrix)
    positive, negative = hessian.off_diagonal_sums()
    needed = negative - positive if repair == ROW_SUMS else negative + positive
    diagonal = np.maximum(np.abs(hessian.diagonal), needed)
    return canonical(hessian.matrix + diags_array(diagonal - hessian.diagonal))
