"""Which unknowns of a system of PDEs belong to the same component, such as the x-displacement in elasticity.

The matrix is all that is known, so this is a heuristic. It rests on one property: two components are coupled, but a
constant in one exerts no force on the other. Away from the boundary, the entries of a row in the columns of another
component are therefore not zero, but sum to zero. A row for which that holds is called *balanced*. Several labellings
are guessed, and each is scored by the fraction of a sample of rows that it makes balanced.

The *attraction* between two sets of unknowns is minus the sum of the entries that couple them.
"""

from collections.abc import Callable
from functools import partial
from typing import TypeAlias

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from sparsetr.arrays import Indices, Matrix
from sparsetr.kernels.components import assign_by_attraction, choose_partners, pattern_similarity
from sparsetr.kernels.sparse import rows_of, scattered_rows
from sparsetr.linalg.threads import ThreadPool
from sparsetr.preconditioners.graphs import patch

# A labelling is accepted if more than this fraction of the rows is balanced. The others may lie on the boundary.
ACCEPTED_SCORE = 1 / 3
# With this fraction of balanced rows, no better labelling is sought.
CONVINCING_SCORE = 0.8
# Clustering is tried on a patch of about this many unknowns before it is run on the whole matrix.
PATCH_SIZE = 4000
# The couplings between two groups cancel if their attraction is at most this fraction of their absolute sum.
CANCELLATION = 0.03
# Most wrong merges are made while the mean group has fewer rows than this. Until then, the more doubtful half of the
# groups choose no partner in a round.
SMALL_GROUP = 4

# A function that gives the components of some unknowns. It lets a guess be scored without labelling them all.
Labelling: TypeAlias = Callable[[Indices], Indices]


def find_components(matrix: Matrix, thorough: bool, pool: ThreadPool) -> Indices | None:
    """Return the component of each unknown if the matrix appears to have two or three, and otherwise None.

    The regular numberings, interleaved and end to end, are tried first, on a sample of rows. A `thorough` search goes
    on to guesses that read the whole matrix, and that allow for nodes that lack a component and for any numbering.
    """
    n = matrix.shape[0]
    score_of = _scorer(matrix, scattered_rows(matrix, 50))
    best, best_score = None, ACCEPTED_SCORE
    for count, run in ((3, 1), (2, 1), (3, n // 3), (2, n // 2)):
        if n % count:
            continue
        labelling = partial(_in_turns, count=count, run=run)
        score = score_of(labelling, count)
        if score > best_score:
            best, best_score = labelling(np.arange(n)).astype(np.int8), score
            break
    if not thorough:
        return best
    for guess in (_by_nodes, partial(_by_clustering, pool=pool)):
        if best_score >= CONVINCING_SCORE:
            break
        found = guess(matrix)
        if found is None:
            continue
        score = score_of(found.__getitem__, int(found.max()) + 1)
        if score > best_score:
            best, best_score = found, score
    return best


def _in_turns(unknowns: Indices, count: int, run: int) -> Indices:
    """Label the unknowns as if `count` components took turns, with `run` consecutive unknowns each."""
    return unknowns // run % count


def _by_nodes(matrix: Matrix) -> Indices | None:
    """Label the unknowns on the assumption that those of each mesh node are consecutive.

    A node shows as a run of rows with similar patterns, and the commonest length of a run is the number of components.
    An unknown in a run of another length joins the component that attracts it most.
    """
    n = matrix.shape[0]
    pointers, columns, values = rows_of(matrix)
    similarity = np.zeros(n)
    pattern_similarity(0, n - 1, pointers, columns, similarity)
    similarity = np.nan_to_num(similarity)
    threshold = np.quantile(similarity, [0.15, 0.85]).mean()
    ends = np.flatnonzero(similarity <= threshold)
    lengths = np.diff(ends, prepend=-1)
    count = int(np.bincount(lengths).argmax())
    if count not in (2, 3):
        return None
    components = np.full(n, count, np.int8)  # The label `count` stands for none.
    components[ends[lengths == count, None] - np.arange(count)] = np.arange(count)[::-1]
    unlabelled = np.flatnonzero(components == count)
    for order in (unlabelled, unlabelled[::-1].copy(), unlabelled):
        assign_by_attraction(pointers, columns, values, order, np.empty(count + 1), components)
    return components


def _by_clustering(matrix: Matrix, pool: ThreadPool) -> Indices | None:
    """Cluster the whole matrix, unless a cheap trial on a patch suggests that there is only one component."""
    near = patch(matrix, PATCH_SIZE)
    submatrix = csr_array(matrix[near][:, near])
    components = _clusters(submatrix, pool)
    if not components.any():
        return None
    # The first third of the patch is far from its edge, where rows have lost entries.
    inner_rows = np.arange(0, near.size // 3 + 1, 1 + near.size // 150)
    score = _scorer(submatrix, inner_rows)(components.__getitem__, int(components.max()) + 1)
    return _clusters(matrix, pool) if score > ACCEPTED_SCORE else None


def _clusters(matrix: Matrix, pool: ThreadPool) -> Indices:
    """Label the unknowns by merging groups of them until all couplings between groups cancel.

    As in Borůvka's algorithm, in each round every group merges with the one that attracts it most. A row's strongest
    coupling is nearly always within its component, and the evidence grows with the groups. The largest groups, three
    at most, become the components. A last pass gives each unknown to the one that attracts it most.
    """
    n = matrix.shape[0]
    pool = pool.for_rows(n, matrix.nnz)
    count, groups = n, np.arange(n, dtype=np.int32)
    while True:
        partners = _partners(matrix, groups, count, pool)
        merged_count, merged = connected_components(_indicator(partners, count), directed=False)
        if merged_count == count:
            break
        count, groups = merged_count, merged[groups]
    sizes = np.bincount(groups)
    ranks = np.argsort(np.argsort(-sizes, kind="stable"))
    count = min(3, int(np.count_nonzero(sizes > 0.1 * sizes.max())))
    components = np.minimum(ranks[groups], count).astype(np.int8)
    pointers, columns, values = rows_of(matrix)
    assign_by_attraction(pointers, columns, values, np.arange(n), np.empty(count + 1), components)
    return components


def _partners(matrix: Matrix, groups: Indices, count: int, pool: ThreadPool) -> Indices:
    """Return, for each of the `count` groups, the group that it chooses to merge with, which may be itself."""
    n = matrix.shape[0]
    pointers, columns, values = rows_of(matrix)
    membership = _indicator(groups, count).tocsc()
    starts, members = membership.indptr, membership.indices
    partners, doubts = np.empty(count, np.int32), np.empty(count)

    def chunk(start: int, stop: int) -> None:
        first, last = start * count // n, stop * count // n
        choose_partners(first, last, starts, members, pointers, columns, values, groups, CANCELLATION, partners, doubts)

    pool.run(chunk, n)  # The work grows with the rows, not with the groups.
    if count > n / SMALL_GROUP and doubts.any():
        themselves = np.arange(count, dtype=np.int32)
        median_doubt = np.median(doubts[partners != themselves])
        return np.where(doubts <= median_doubt, partners, themselves)
    return partners


def _indicator(targets: Indices, count: int) -> Matrix:
    """Return the matrix of `count` columns whose row i has a single one, in column `targets[i]`."""
    pointers = np.arange(targets.size + 1, dtype=targets.dtype)
    return csr_array((np.ones(targets.size), targets, pointers), shape=(targets.size, count))


def _scorer(matrix: Matrix, rows: Indices) -> Callable[[Labelling, int], float]:
    """Return a function of a labelling and its number of components: the fraction of `rows` that is balanced.

    A row is balanced if, for every other component, its entries in that component's columns make up over 1% of its
    1-norm and cancel to within 1%.
    """
    sample = csr_array(matrix[rows]).tocoo()
    row_norms = np.bincount(sample.row, np.abs(sample.data), rows.size)

    def score(labelling: Labelling, count: int) -> float:
        column_components = labelling(sample.col)
        across = sample.data * (column_components != labelling(rows)[sample.row])
        bins = sample.row * count + column_components
        sums = np.bincount(bins, across, rows.size * count).reshape(-1, count)
        absolute_sums = np.bincount(bins, np.abs(across), rows.size * count).reshape(-1, count)
        cancelling = (absolute_sums > 0.01 * row_norms[:, None]) & (np.abs(sums) < 0.01 * absolute_sums)
        return float(np.mean(cancelling.sum(axis=1) == count - 1)) if count > 1 else 0.0

    return score
