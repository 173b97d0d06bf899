"""The multigrid preconditioner: when a hierarchy is built, and from what matrix."""

import numpy as np
from scipy.sparse import diags_array

from sparsetr.arrays import Vector
from sparsetr.hessians.matrices import AssembledHessian, SparseHessian
from sparsetr.preconditioners.base import Inverse
from sparsetr.preconditioners.coarsening import Coarsening, aggregation, aggressive, canonical
from sparsetr.preconditioners.cycle import Hierarchy, Level, NotDefinite
from sparsetr.preconditioners.factors import Jacobi, MatrixPreconditioner

# A set-up costs about this many iterations. A stale hierarchy is rebuilt once it has wasted as many.
SETUP_COST = 12
# Coarsening for diffusion suits a matrix whose positive couplings weigh less than this against the negative.
POSITIVE_SHARE = 0.2
# How an indefinite matrix is made definite, mildest first.
AS_GIVEN, ROW_SUMS, DOMINANCE = range(3)


class Multigrid(MatrixPreconditioner):
    """One V-cycle. The coarse levels are kept while H changes, until they have gone stale."""

    name = "amg"
    strong = True

    def __init__(self, coarsen: Coarsening | None = None) -> None:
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
            self.coarsen = self.coarsen or _suitable_coarsening(own)
            self._hierarchy = Hierarchy(_finest_level(own, self._repair), self.coarsen, own.space.team)
        else:
            self.stale = True
            self._hierarchy.levels[0] = _finest_level(own, self._repair)
        self._hessian = hessian


def _suitable_coarsening(hessian: SparseHessian) -> Coarsening:
    return aggressive if hessian.couplings.positive <= POSITIVE_SHARE * hessian.couplings.negative else aggregation


def _finest_level(hessian: SparseHessian, repair: int) -> Level:
    """H, if need be with its diagonal raised until no row sum is negative, or until it dominates."""
    matrix, diagonal = hessian.matrix, hessian.diagonal
    if repair != AS_GIVEN:
        others = matrix - diags_array(diagonal)
        diagonal = np.maximum(np.abs(diagonal), (-others if repair == ROW_SUMS else abs(others)).sum(axis=1))
        matrix = others + diags_array(diagonal)
    return Level(canonical(matrix), hessian.space.team, diagonal, hessian.stencil)
