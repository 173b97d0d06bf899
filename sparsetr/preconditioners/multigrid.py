"""The algebraic multigrid preconditioner: when its hierarchy is built, and from what matrix."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.sparse import diags_array

from sparsetr.arrays import Indices, Matrix, Vector, same
from sparsetr.hessians.matrices import AssembledHessian, RenumberedHessian, SparseHessian
from sparsetr.linalg.symmetric import Symmetric
from sparsetr.preconditioners.base import Inverse
from sparsetr.preconditioners.coarsening import FineLevel, aggregation, aggressive, canonical, classical
from sparsetr.preconditioners.components import find_components
from sparsetr.preconditioners.cycle import Coarse, Hierarchy
from sparsetr.preconditioners.factors import Jacobi, MatrixPreconditioner
from sparsetr.preconditioners.modes import with_modes
from sparsetr.preconditioners.near_null_space import constants_are_near_null, near_null_vector, scaled
from sparsetr.preconditioners.smoothers import NotDefinite, level_of, with_positive_diagonal

# A set-up costs about this many CG iterations. Stale coarse levels are rebuilt once they have wasted as many.
SETUP_COST = 8
# The thorough search for PDE components is run only if the positive couplings exceed this fraction of the negative.
POSITIVE_FRACTION = 0.2
# The three values of `Grids.modification`, mildest first. With the first, H is coarsened as it is.
AS_GIVEN = 0
# The diagonal of H is raised until no row sum is negative.
ROW_SUMS = 1
# The diagonal of H is raised until H is diagonally dominant.
DOMINANCE = 2
# The values of `Grids.kind`.
COARSENINGS = {"classical": classical, "aggressive": aggressive, "aggregation": aggregation}


@dataclass(slots=True)
class Grids:
    """The state of the multigrid preconditioner, as a checkpoint stores it.

    Attributes
    ----------
    kind
        The key of `COARSENINGS`, once it is chosen.
    modification
        How the diagonal of an indefinite H is raised: `AS_GIVEN`, `ROW_SUMS` or `DOMINANCE`.
    coarse
        The coarse levels, or None if they have yet to be built.
    stale
        Whether H has changed since the coarse levels were built.
    order
        The permutation of the unknowns for which they were built, or None for the user's numbering.
    signature
        A checksum of the latest H, by which a change is noticed.
    fresh_iterations, fresh_digits
        The CG iterations, and the powers of ten by which they cut the residual, in all solves before H changed.
    excess_iterations
        The iterations that the solves since then have taken beyond what that rate of convergence predicts.
    """

    kind: str = ""
    modification: int = AS_GIVEN
    coarse: list[Coarse] | None = None
    stale: bool = False
    order: Indices | None = None
    signature: float = np.nan
    fresh_iterations: float = 0.0
    fresh_digits: float = 0.0
    excess_iterations: float = 0.0


class Multigrid(MatrixPreconditioner):
    """One V-cycle. When H changes, the finest level follows it and the coarse levels stay until they slow CG down.

    The columns of `modes` are near-null vectors of H that the user knows.
    """

    name = "amg"
    strong = True

    def __init__(self, grids: Grids, modes: Vector | None = None) -> None:
        self._grids, self._modes = grids, modes
        # The smoothers and work vectors, which a checkpoint does not store, and the H on their finest level.
        self._hierarchy: Hierarchy | None = None
        self._hessian: AssembledHessian | None = None

    @property
    def patience(self) -> float:  # type: ignore[override]
        """The CG iterations of one solve after which stale coarse levels are given up."""
        return 2 * SETUP_COST if self._grids.stale else np.inf

    def invert(self, hessian: AssembledHessian, shift: Vector) -> Inverse:
        """Return the V-cycle for H + diag(shift), or Jacobi's preconditioner if no definite hierarchy can be built."""
        grids = self._grids
        numbering = hessian.numbering if isinstance(hessian, RenumberedHessian) else None
        order = None if numbering is None else numbering.order
        same_order = order is grids.order or (order is not None and same(order, grids.order))
        if grids.excess_iterations > SETUP_COST or not same_order:
            self._drop_levels()
        grids.order = order
        if hessian.signature != grids.signature:
            grids.signature, grids.stale = hessian.signature, grids.coarse is not None
            grids.modification = grids.modification if grids.stale else AS_GIVEN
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
        """Note a solve's rate of convergence if the levels are fresh, and its excess iterations if they are stale."""
        grids = self._grids
        if grids.stale:
            rate = grids.fresh_iterations / max(grids.fresh_digits, 0.1)
            grids.excess_iterations = max(0.0, grids.excess_iterations + iterations - rate * digits)
        else:
            grids.fresh_iterations += iterations
            grids.fresh_digits += digits

    def improve(self, indefinite: bool) -> bool:
        """Drop stale levels, or else modify an `indefinite` H more strongly. Return False if neither is possible."""
        if not self._grids.stale:
            if not indefinite or self._grids.modification == DOMINANCE:
                return False
            self._grids.modification += 1
        self._drop_levels()
        return True

    def restart(self, kind: str = "") -> None:
        """Free the levels, and build the next ones with this key of `COARSENINGS`."""
        self._drop_levels()
        self._grids.kind, self._grids.modification = kind, AS_GIVEN

    @property
    def _uses_modes(self) -> bool:
        return self._modes is not None and self._grids.kind == "aggregation"

    def _drop_levels(self) -> None:
        grids, self._hierarchy = self._grids, None
        grids.coarse, grids.stale = None, False
        grids.fresh_iterations = grids.fresh_digits = grids.excess_iterations = 0.0

    def _update(self, hessian: AssembledHessian) -> None:
        """Put this H on the finest level, and build the coarse levels if there are none."""
        grids, pool = self._grids, hessian.space.pool
        if isinstance(hessian, SparseHessian):
            given = hessian
        else:
            given = SparseHessian(hessian.space, canonical(hessian.matrix))
        own = given.inner if isinstance(given, RenumberedHessian) else given
        matrix, diagonal = _modified(own, grids.modification)
        matrix, diagonal = with_positive_diagonal(matrix, diagonal)
        finest = level_of(matrix, diagonal, pool, own.form if diagonal is own.diagonal else None)
        finest.use_work_vectors(own.space.vector)
        if self._hierarchy is not None:
            self._hierarchy.replace_finest(finest)
        else:
            grids.kind = grids.kind or ("aggressive" if self._modes is None else "aggregation")
            coarse = self._coarsened(given, matrix, finest.form) if grids.coarse is None else grids.coarse
            self._hierarchy = Hierarchy(finest, coarse, pool, mixed=self._uses_modes)
            grids.coarse = self._hierarchy.coarse
        self._hessian = hessian

    def _coarsened(self, hessian: SparseHessian, matrix: Matrix, form: Symmetric) -> Iterator[Coarse]:
        """Generate the levels below `matrix`, which is H after any renumbering and modification, stored as `form`."""
        grids, pool, couplings = self._grids, hessian.space.pool, hessian.couplings
        diagonal, order = form.diagonal, grids.order
        if self._modes is not None and self._uses_modes:
            modes = self._modes if order is None else self._modes[order]
            for restriction, coarse in with_modes(matrix, modes, pool):
                yield Coarse.of(restriction, coarse, pool)
            return
        thorough = couplings.positive > POSITIVE_FRACTION * couplings.negative
        # Components are easiest to find in the user's numbering, which tends to keep a node's unknowns together.
        given = matrix if order is None else hessian.matrix
        components = find_components(given, thorough, pool)
        near_null = None
        if grids.modification == AS_GIVEN and not constants_are_near_null(couplings):
            near_null = near_null_vector(form)
            matrix, diagonal = scaled(matrix, near_null, near_null), diagonal * near_null**2
            if components is None and isinstance(hessian, RenumberedHessian):
                in_given_order = hessian.numbering.outward(near_null)
                components = find_components(scaled(given, in_given_order, in_given_order), thorough, pool)
                del in_given_order
            elif components is None:
                components = find_components(matrix, thorough, pool)
        if components is not None and order is not None:
            components = components[order]
        coarsen = COARSENINGS[grids.kind]
        for restriction, coarse in coarsen(FineLevel(matrix, diagonal, components, pool)):
            if near_null is not None:  # P was built for VAV, so the interpolation to the finest level is VP.
                restriction = scaled(restriction, None, near_null)
                near_null = None
            yield Coarse.of(restriction, coarse, pool)


def _modified(hessian: SparseHessian, modification: int) -> tuple[Matrix, Vector]:
    """Return H and its diagonal, with the diagonal raised as `modification` says."""
    matrix, diagonal = hessian.matrix, hessian.diagonal
    if modification != AS_GIVEN:
        others = matrix - diags_array(diagonal)
        diagonal = np.maximum(np.abs(diagonal), (-others if modification == ROW_SUMS else abs(others)).sum(axis=1))
        matrix = others + diags_array(diagonal)
    return canonical(matrix), diagonal
