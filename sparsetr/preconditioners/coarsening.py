"""Interpolation between multigrid levels, from pyamg."""

from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import Any, TypeAlias

import numpy as np
from scipy.sparse import csr_array, vstack

from sparsetr.arrays import Matrix, with_short_indices
from sparsetr.kernels.coarsening import jacobi_on_strong, strong_connections, sum_aggregates
from sparsetr.kernels.sparse import rows_of
from sparsetr.linalg.team import Team
from sparsetr.preconditioners.graphs import is_meshless, is_solid

# A level this small is solved by a dense factorisation.
COARSEST = 100
# The thresholds for a strong connection: Ruge and Stüben's, and one that lets aggregates ignore mild anisotropy.
STRENGTH, AGGREGATE_STRENGTH = 0.25, 0.03
# The usual 4/3 over the spectral radius of D^-1 A, which is at most 2 for diffusion.
DAMPING = 2 / 3
# A level that keeps more than this share of its unknowns is not worth its cost.
LEAST_COARSENING = 0.85
# Plain aggregates overstate the energy of a smooth vector by about this factor, so their matrix is scaled down.
OVERSTATEMENT = 2.0
# More levels of them than this would make the iterations grow with the mesh.
PLAIN_LEVELS = 2
# P'AP is formed for this many entries of P' at a time, which keeps the intermediate product small.
PIECE = 250_000

# The interpolation P from the next level, its transpose, and that level's matrix P'AP.
Levels: TypeAlias = Iterator[tuple[Matrix, Matrix, Matrix]]
Coarsening: TypeAlias = Callable[[Matrix, Team], Levels]


def classical(matrix: Matrix, team: Team) -> Levels:
    """Ruge-Stüben levels, for matrices like those of scalar diffusion."""
    while matrix.shape[0] > COARSEST and (interpolation := _classical_interpolation(matrix)) is not None:
        restriction, matrix = _galerkin(matrix, interpolation, team)
        yield interpolation, restriction, matrix


def aggressive(matrix: Matrix, team: Team) -> Levels:
    """Classical levels below aggregated ones, which at least halves the cost of set-up and cycle.

    On a 3-D mesh, smoothing the aggregates would cost more set-up than it saves in the whole solve.
    """
    solid = matrix.shape[0] > COARSEST and is_solid(matrix)
    for _ in range(PLAIN_LEVELS if solid else 1):
        if matrix.shape[0] <= COARSEST or (level := _aggregated(matrix, team, smooth=not solid)) is None:
            break
        yield level
        matrix = level[2]
    yield from classical(matrix, team)


def aggregation(matrix: Matrix, team: Team) -> Levels:
    """Smoothed-aggregation levels, for systems such as elasticity and for other positive couplings."""
    import pyamg

    if matrix.shape[0] <= COARSEST or is_meshless(matrix):
        return
    block = _block_size(matrix)
    # pyamg changes the matrix that it is given, and only local weighting keeps it off the global generator.
    own = matrix.tobsr(blocksize=(block, block), copy=True) if block > 1 else matrix.copy()
    levels = pyamg.smoothed_aggregation_solver(
        own,
        smooth=("jacobi", {"weighting": "local"}),
        presmoother=None,
        postsmoother=None,
        max_coarse=COARSEST // block,
        max_levels=30,
    ).levels
    for fine, coarse in pairwise(levels):
        if not fine.P.nnz or coarse.A.shape[0] > LEAST_COARSENING * fine.A.shape[0]:
            return
        yield canonical(fine.P), canonical(fine.R), canonical(coarse.A)


def _galerkin(matrix: Matrix, interpolation: Matrix, team: Team) -> tuple[Matrix, Matrix]:
    """P' and P'AP."""
    restriction = interpolation.T.tocsr()
    shares = team.run(_galerkin_rows, restriction.nnz, restriction, matrix, interpolation)
    return restriction, canonical(vstack([piece for share in shares for piece in share], format="csr"))


def _galerkin_rows(start: int, stop: int, restriction: Matrix, matrix: Matrix, interpolation: Matrix) -> list[Matrix]:
    """The rows of P'AP whose rows of P' start at the entries `start:stop`."""
    cuts = np.searchsorted(restriction.indptr, [*range(start, stop, PIECE), stop])
    if stop == restriction.nnz:
        cuts[-1] = restriction.shape[0]
    return [canonical(restriction[first:last] @ matrix @ interpolation) for first, last in pairwise(cuts)]


# The next two call pyamg's compiled routines themselves: its Python drivers spend half of the set-up on copies.
# They are private, so setup.cfg pins pyamg from above, and the arguments go by name.


def _classical_interpolation(matrix: Matrix) -> Matrix | None:
    from pyamg import amg_core

    n = matrix.shape[0]
    pointers, columns, values = _filtered(strong_connections, matrix, STRENGTH)
    back = with_short_indices(csr_array((np.ones(columns.size, dtype=bool), columns, pointers), shape=(n, n)).tocsc())
    is_coarse, influence = np.empty(n, dtype=np.intc), np.zeros(n, dtype=np.intc)
    graph = {"n_nodes": n, "Sp": pointers, "Sj": columns, "splitting": is_coarse}
    amg_core.rs_cf_splitting(**graph, Tp=back.indptr, Tj=back.indices, influence=influence)
    if not 0 < (size := int(is_coarse.sum())) < LEAST_COARSENING * n:
        return None
    starts = np.empty_like(pointers)
    amg_core.rs_direct_interpolation_pass1(**graph, Pp=starts)
    sources, weights = np.empty(starts[-1], dtype=np.intc), np.empty(starts[-1])
    amg_core.rs_direct_interpolation_pass2(
        **graph, Ap=matrix.indptr, Aj=matrix.indices, Ax=matrix.data, Sx=values, Pp=starts, Pj=sources, Px=weights
    )
    return csr_array((weights, sources, starts), shape=(n, size))


def _aggregated(matrix: Matrix, team: Team, smooth: bool) -> tuple[Matrix, Matrix, Matrix] | None:
    """A level from constants on aggregates, with or without one Jacobi sweep on them."""
    from pyamg import amg_core

    n, roots = matrix.shape[0], np.sqrt(np.abs(matrix.diagonal()))
    pointers, columns, values = _filtered(jacobi_on_strong, matrix, roots, AGGREGATE_STRENGTH, DAMPING * smooth)
    owners, centres = np.empty(n, dtype=np.intc), np.empty(n, dtype=np.intc)
    if not 0 < (size := amg_core.standard_aggregation(n_row=n, Ap=pointers, Aj=columns, x=owners, y=centres)) < n / 2:
        return None
    # An unknown without strong connections has the owner -1, and is left to the smoother.
    owned = owners >= 0
    starts = np.concatenate([np.zeros(1, np.intc), np.cumsum(owned, dtype=np.intc)])
    interpolation = csr_array((np.ones(starts[-1]), owners[owned], starts), shape=(n, size))
    if smooth:
        interpolation = csr_array((values, columns, pointers), shape=(n, n)) @ interpolation
        return interpolation, *_galerkin(matrix, interpolation, team)
    restriction = interpolation.T.tocsr()
    members, places = rows_of(restriction)[:2], np.full(size, -1)
    pointers, columns, values = _filtered(sum_aggregates, matrix, *members, owners, places, rows=size)
    return (
        interpolation,
        restriction,
        canonical(csr_array((values / OVERSTATEMENT, columns.copy(), pointers), shape=(size, size))),
    )


def _filtered(kernel: Callable[..., None], matrix: Matrix, *inputs: Any, rows: int = 0) -> tuple[Any, Any, Any]:
    """The CSR arrays that a set-up kernel writes. The room that it leaves untouched costs no memory."""
    room = matrix.nnz + matrix.shape[0]
    pointers = np.empty((rows or matrix.shape[0]) + 1, dtype=np.intc)
    columns, values = np.empty(room, dtype=np.intc), np.empty(room)
    kernel(*rows_of(matrix), *inputs, pointers, columns, values)
    return pointers, columns[: pointers[-1]], values[: pointers[-1]]


def _block_size(matrix: Matrix) -> int:
    """The number of interleaved fields, found from the constants of each field having almost no energy."""
    n, diagonal = matrix.shape[0], matrix.diagonal()
    for block in (3, 2):
        if n % block == 0:
            fields = np.tile(np.eye(block), (n // block, 1))
            if np.median(np.abs(matrix @ fields).sum(axis=1) / diagonal) < 0.01:
                return block
    return 1


def canonical(matrix: Matrix) -> Matrix:
    """CSR with sorted 32-bit indices, as pyamg needs it. Arrays that are already so are shared."""
    matrix = with_short_indices(csr_array(matrix))
    matrix.sort_indices()
    return matrix
