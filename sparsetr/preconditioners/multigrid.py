"""The multigrid preconditioner: when a hierarchy is built, and from what matrix."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.sparse import diags_array

from sparsetr.arrays import Indices, Matrix, Vector, same
from sparsetr.hessians.matrices import AssembledHessian, RenumberedHessian, SparseHessian
from sparsetr.linalg.symmetric import Symmetric
from sparsetr.preconditioners.base import Inverse
from sparsetr.preconditioners.coarsening import Fine, aggregation, aggressive, canonical, classical
from sparsetr.preconditioners.cycle import Coarse, Hierarchy
from sparsetr.preconditioners.factors import Jacobi, MatrixPreconditioner
from sparsetr.preconditioners.fields import fields_of
from sparsetr.preconditioners.levelling import is_level, level_vector, scaled
from sparsetr.preconditioners.smoothers import NotDefinite, level_of, with_positive_diagonal

# A set-up costs about this many iterations. A stale hierarchy is rebuilt once it has wasted as many.
SETUP_COST = 8
# If the positive couplings weigh less than this against the negative, a quick search for fields will do.
POSITIVE_SHARE = 0.2
# How an indefinite matrix is made definite, mildest first.
AS_GIVEN, ROW_SUMS, DOMINANCE = range(3)
COARSENINGS = {"classical": classical, "aggressive": aggressive, "aggregation": aggregation}


@dataclass(slots=True)
class Grids:
    """The state of multigrid.

    Attributes
    ----------
    kind, repair
        The key of `COARSENINGS`, once it is chosen, and how the matrix is made definite.
    coarse, stale
        The coarse levels, or None if they are to be built; and whether H has changed since they were.
    order
        The numbering that the coarse levels are for, if it is not the user's.
    signature
        That of the latest matrix.
    fresh_iterations, fresh_digits, waste
        What the solves took and gained before H changed, and the iterations that they have taken in excess since.
    """

    kind: str = ""
    repair: int = AS_GIVEN
    coarse: list[Coarse] | None = None
    stale: bool = False
    order: Indices | None = None
    signature: float = np.nan
    fresh_iterations: float = 0.0
    fresh_digits: float = 0.0
    waste: float = 0.0


class Multigrid(MatrixPreconditioner):
    """One V-cycle. The coarse levels are kept while H changes, until they have gone stale."""

    name = "amg"
    strong = True

    def __init__(self, grids: Grids) -> None:
        self._grids = grids
        # The work vectors and smoothers for the coarse levels, with this matrix on top.
        self._hierarchy: Hierarchy | None = None
        self._hessian: AssembledHessian | None = None

    @property
    def patience(self) -> float:  # type: ignore[override]
        return 2 * SETUP_COST if self._grids.stale else np.inf

    def invert(self, hessian: AssembledHessian, shift: Vector) -> Inverse:
        grids = self._grids
        numbering = hessian.numbering if isinstance(hessian, RenumberedHessian) else None
        order = None if numbering is None else numbering.order
        if grids.waste > SETUP_COST or not (order is grids.order or (order is not None and same(order, grids.order))):
            self._drop_levels()
        grids.order = order
        if hessian.signature != grids.signature:
            grids.signature, grids.stale = hessian.signature, grids.coarse is not None
            grids.repair = grids.repair if grids.stale else AS_GIVEN
        while self._hierarchy is None or hessian is not self._hessian:
            try:
                self._update(hessian)
            except NotDefinite:
                if not self.improve(indefinite=True):
                    return Jacobi().invert(hessian, shift)
        if numbering is None:
            return self._hierarchy.shifted_inverse(shift)
        cycle = self._hierarchy.shifted_inverse(numbering.inward(shift))
        return lambda r: numbering.outward(cycle(numbering.inward(r)))

    def record(self, iterations: int, digits: float) -> None:
        grids = self._grids
        if grids.stale:
            rate = grids.fresh_iterations / max(grids.fresh_digits, 0.1)
            grids.waste = max(0.0, grids.waste + iterations - rate * digits)
        else:
            grids.fresh_iterations += iterations
            grids.fresh_digits += digits

    def improve(self, indefinite: bool) -> bool:
        if not self._grids.stale:
            if not indefinite or self._grids.repair == DOMINANCE:
                return False
            self._grids.repair += 1
        self._drop_levels()
        return True

    def restart(self, kind: str = "") -> None:
        """Free the levels. The next ones are of this kind."""
        self._drop_levels()
        self._grids.kind, self._grids.repair = kind, AS_GIVEN

    def _drop_levels(self) -> None:
        grids, self._hierarchy = self._grids, None
        grids.coarse, grids.stale = None, False
        grids.fresh_iterations = grids.fresh_digits = grids.waste = 0.0

    def _update(self, hessian: AssembledHessian) -> None:
        grids, pool = self._grids, hessian.space.pool
        given = (
            hessian if isinstance(hessian, SparseHessian) else SparseHessian(hessian.space, canonical(hessian.matrix))
        )
        own = given.inner if isinstance(given, RenumberedHessian) else given
        matrix, diagonal = with_positive_diagonal(*_repaired(own, grids.repair))
        finest = level_of(matrix, diagonal, pool, own.form if diagonal is own.diagonal else None)
        finest.borrowing(own.space.vector)
        if self._hierarchy is not None:
            self._hierarchy.follow(finest)
        elif grids.coarse is not None:
            self._hierarchy = Hierarchy(finest, grids.coarse, pool)
        else:
            self._hierarchy = Hierarchy(finest, self._coarsened(given, matrix, finest.form), pool)
            grids.coarse = self._hierarchy.coarse
        self._hessian = hessian

    def _coarsened(self, hessian: SparseHessian, matrix: Matrix, form: Symmetric) -> Iterator[Coarse]:
        """The levels below `matrix`, which is H after any renumbering and repair."""
        grids, pool, couplings, diagonal, level = (
            self._grids,
            hessian.space.pool,
            hessian.couplings,
            form.diagonal,
            None,
        )
        thorough, order = couplings.positive > POSITIVE_SHARE * couplings.negative, grids.order
        given = matrix if order is None else hessian.matrix  # The user's numbering says most about the fields.
        fields = fields_of(given, thorough, pool)
        if grids.repair == AS_GIVEN and not is_level(couplings):
            level = level_vector(form)
            matrix, diagonal = scaled(matrix, level, level), diagonal * level**2
            if fields is None and isinstance(hessian, RenumberedHessian):
                fields = fields_of(scaled(given, *[hessian.numbering.outward(level)] * 2), thorough, pool)
            elif fields is None:
                fields = fields_of(matrix, thorough, pool)
        fields = fields if fields is None or order is None else fields[order]
        grids.kind = grids.kind or "aggressive"
        for restriction, coarse in COARSENINGS[grids.kind](Fine(matrix, diagonal, fields, pool)):
            yield Coarse.of(restriction if level is None else scaled(restriction, None, level), coarse, pool)
            level = None


def _repaired(hessian: SparseHessian, repair: int) -> tuple[Matrix, Vector]:
    """H and its diagonal, if need be raised until no row sum is negative, or until it dominates."""
    matrix, diagonal = hessian.matrix, hessian.diagonal
    if repair != AS_GIVEN:
        others = matrix - diags_array(diagonal)
        diagonal = np.maximum(np.abs(diagonal), (-others if repair == ROW_SUMS else abs(others)).sum(axis=1))
        matrix = others + diags_array(diagonal)
    return canonical(matrix), diagonal
