"""A right-looking supernodal factorisation U'SU of a sparse symmetric matrix, with no pivoting.

S holds the signs of the pivots, so this is LDL' with the roots of |D| taken into the factor. It exists in every
ordering if the matrix is positive definite or quasi-definite (Vanderbei, 1995).

SciPy has only a sparse LU, which takes twice the memory and several times as long. `kernels/supernodes.py` describes
how U is stored. Davis (2006), Direct Methods for Sparse Linear Systems, covers elimination trees and postorders.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.linalg import blas, lapack
from scipy.sparse import csc_array, csr_array, eye_array
from scipy.sparse.linalg import spilu

from sparsetr.arrays import Indices, Matrix, Vector, with_short_indices
from sparsetr.kernels import supernodes
from sparsetr.kernels.sparse import rows_of
from sparsetr.linalg.selected_inverse import inverse_diagonal

# A panel goes to LAPACK if height * width^2, the cost of eliminating it, exceeds this. Smaller ones go to a kernel.
SMALL_PANEL = 50_000
# LAPACK has no LDL' without pivoting. A kernel eliminates blocks of this many rows, and BLAS does the rest.
BLOCK = 128
# A row is dense if it has more entries than this times the root of the order, as in AMD.
DENSE_ROW = 10


@dataclass(frozen=True)
class SupernodalFactor:
    """The factor U with its ordering. `signs` is None if all are positive. Calling it solves with the matrix."""

    order: Indices
    place: Indices
    owner: Indices
    panels: tuple[Indices, Indices, Indices, Indices]
    U: Vector
    signs: Vector | None
    widest: int

    def __call__(self, b: Vector) -> Vector:
        y = self.forward(b)
        return self.backward(y if self.signs is None else self.signs * y)

    def forward(self, b: Vector) -> Vector:
        """Return the solution of U'y = b, in the order of elimination."""
        y = b[self.order]
        supernodes.forward(*self.panels, self.U, np.empty(self.widest), y)
        return y

    def backward(self, y: Vector) -> Vector:
        """Return the solution of Ux = y, in the matrix's own order."""
        x = y.copy()
        supernodes.backward(*self.panels, self.U, np.empty(self.widest), x)
        return x[self.place]

    def inverse_diagonal(self) -> Vector:
        """Return the diagonal of the inverse of a positive definite matrix."""
        return inverse_diagonal(self.owner, *self.panels, self.U)[self.place]


class SymbolicCholesky:
    """The symbolic analysis of one symmetric pattern: a fill-reducing ordering, and the supernodes of the factor.

    `symmetric` promises that the stored pattern is exactly so, and that it holds the whole diagonal.
    """

    def __init__(self, matrix: Matrix, symmetric: bool = False) -> None:
        n = matrix.shape[0]
        self._pattern = matrix.indptr.copy(), matrix.indices.copy()
        graph = csr_array((np.ones(matrix.nnz), matrix.indices, matrix.indptr), shape=(n, n))
        if not symmetric:
            graph = csr_array(graph + graph.T + eye_array(n))
        pointers, columns = graph.indptr.astype(np.int64), graph.indices.astype(np.int64)

        # Order by minimum degree, and then by a postorder of the elimination tree, which makes supernodes contiguous.
        place = _minimum_degree(graph)
        parent, postorder = np.full(n, n), np.empty(n + 1, np.int64)
        supernodes.elimination_tree(pointers, columns, np.argsort(place), place, parent, np.full(n, n))
        supernodes.postorder(parent, np.ones(n + 1, np.int64), postorder)
        parent[postorder[:n]] = postorder[parent]
        self._place = postorder[place]
        self._order = np.argsort(self._place)

        # Count the entries in each row of U, by treating each row as a supernode of its own.
        find_pattern = partial(supernodes.factor_pattern, pointers, columns, self._order, self._place)
        row_counts = np.zeros(n, np.int64)
        find_pattern(np.arange(n), parent, np.full(n, -1), row_counts, np.empty(0, np.int64))

        # A row continues a supernode if it is the parent of the row before it, and has one entry fewer.
        continues = (parent[:-1] == np.arange(1, n)) & (row_counts[:-1] == row_counts[1:] + 1)
        is_first = np.r_[True, ~continues]
        firsts = np.r_[np.flatnonzero(is_first), n]
        self._owner = np.cumsum(is_first) - 1
        heights, widths = np.diff(firsts), row_counts[is_first]

        # List the columns of each supernode.
        starts = np.r_[0, np.cumsum(widths)]
        members = np.empty(starts[-1], np.int64)
        supernode_parent = np.r_[self._owner, -1][parent[firsts[1:] - 1]]
        find_pattern(self._owner, supernode_parent, np.full(widths.size, -1), starts.copy(), members)

        # Lay out the panels, and find where the diagonal entry of each unknown lies in them.
        offsets = np.r_[0, np.cumsum(heights * widths)]
        self._panels = firsts, starts, members, offsets
        self._widest = widths.max()
        self._large = np.flatnonzero(heights * widths**2 > SMALL_PANEL)
        row_in_panel = np.arange(n) - firsts[self._owner]
        diagonal_positions = offsets[self._owner] + row_in_panel * (widths[self._owner] + 1)
        self._pivots = diagonal_positions[self._place]

    def fits(self, matrix: Matrix) -> bool:
        """Return whether the matrix has the pattern that was analysed."""
        return np.array_equal(matrix.indptr, self._pattern[0]) and np.array_equal(matrix.indices, self._pattern[1])

    def factorise(self, matrix: Matrix, shift: Vector, definite: bool = True) -> tuple[SupernodalFactor, Vector] | None:
        """Factorise matrix + diag(shift). Return None at a pivot of zero, or a negative one if it should be `definite`.

        Returns the factor, and the pivots s_i u_ii^2 in the matrix's own ordering.
        """
        pointers, columns, values = rows_of(matrix)
        firsts, starts, members, offsets = self._panels
        order, place, owner = self._order, self._place, self._owner
        U, signs = np.zeros(offsets[-1]), np.ones(shift.size)
        where, update = np.empty(shift.size, np.int64), np.empty(SMALL_PANEL)
        supernodes.load(pointers, columns, values, shift, order, place, firsts, starts, members, offsets, where, U)

        def eliminate_small(first: int, last: int) -> bool:
            return supernodes.eliminate(first, last, owner, *self._panels, where, U, update, signs, definite)

        done = 0
        for s in self._large.tolist():
            if not eliminate_small(done, s):
                return None
            panel = U[offsets[s] : offsets[s + 1]].reshape(firsts[s + 1] - firsts[s], -1)
            own_signs = signs[firsts[s] : firsts[s + 1]]
            large_update = _eliminate_by_lapack(panel) if definite else _eliminate_in_blocks(panel, own_signs)
            if large_update is None:
                return None
            supernodes.scatter_update(s, owner, firsts, starts, members, offsets, where, U, large_update)
            done = s + 1
        if not eliminate_small(done, firsts.size - 1):
            return None
        factor = SupernodalFactor(order, place, owner, self._panels, U, None if definite else signs, self._widest)
        return factor, signs[place] * U[self._pivots] ** 2


def _minimum_degree(graph: Matrix) -> Indices:
    """Return each unknown's position in SuperLU's multiple minimum degree ordering. Dense rows come last.

    SciPy does not offer the ordering alone. The cheapest way to it is an incomplete LU that drops every entry.
    Its time would grow as the square of the length of a dense row.
    """
    n, lengths = graph.shape[0], np.diff(graph.indptr)
    dense = lengths > DENSE_ROW * np.sqrt(n)
    if dense.any():
        place, kept = np.empty(n, np.int64), np.flatnonzero(~dense)
        place[dense] = np.arange(kept.size, n)
        if kept.size:
            place[kept] = _minimum_degree(graph[kept][:, kept])
        return place
    dominant = np.where(graph.indices == np.repeat(np.arange(n), lengths), 4.0 * n, 1.0)
    # SuperLU sorts the indices in place, and they may be those of the caller's matrix.
    own = with_short_indices(csc_array((dominant, graph.indices.copy(), graph.indptr), shape=graph.shape))
    dropped = spilu(own, 1.0, 1.0, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True})
    return dropped.perm_c.astype(np.int64)


def _eliminate_in_blocks(panel: Vector, signs: Vector) -> Vector | None:
    """Do as `_eliminate_by_lapack` does for pivots of either sign, and fill `signs`. The update is U12'S U12."""
    height = panel.shape[0]
    for first in range(0, height, BLOCK):
        last = min(first + BLOCK, height)
        corner, own = panel[first:last, first:last].copy(), signs[first:last]
        if not supernodes.eliminate_dense(corner, own):
            return None
        panel[first:last, first:last] = corner
        if last == panel.shape[1]:
            return np.empty(0)
        signed = blas.dtrsm(1.0, corner.T, panel[first:last, last:].T, side=1, lower=True, trans_a=1)
        rest = signed * own
        panel[first:last, last:] = rest.T
        if last < height:
            panel[last:, last:] -= signed[: height - last] @ rest.T
    rest, update = panel[:, height:], None
    for sign in np.unique(signs):
        rows = rest[signs == sign].T
        update = blas.dsyrk(sign, rows, beta=float(update is not None), c=update, lower=True, overwrite_c=True)
    assert update is not None
    return np.ravel(update, order="F")


def _eliminate_by_lapack(panel: Vector) -> Vector | None:
    """Overwrite a panel [A11 A12] by its rows [U11 U12] of the factor, and return the update U12'U12, flattened.

    Returns None if A11 is not positive definite. LAPACK works on the panel's transpose, which is in Fortran order.
    """
    height = panel.shape[0]
    corner, info = lapack.dpotrf(panel.T[:height], lower=True, clean=False)
    if info:
        return None
    panel.T[:height] = corner
    if panel.shape[1] == height:
        return np.empty(0)
    rest = blas.dtrsm(1.0, corner, panel.T[height:], side=1, lower=True, trans_a=1)
    panel.T[height:] = rest
    return blas.dsyrk(1.0, rest, lower=True).ravel(order="F")
