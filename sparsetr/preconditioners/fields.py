"""Which unknowns of a system, such as elasticity, belong to the same field.

Fields show by being tied to each other, and yet a constant in one exerts no force on another.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from sparsetr.arrays import Indices, Matrix
from sparsetr.kernels.fields import choose_partners, join_strongest, likeness
from sparsetr.kernels.sparse import rows_of, scattered_rows
from sparsetr.linalg.threads import ThreadPool
from sparsetr.preconditioners.graphs import patch

# The share of the rows that must show that. The others may be on the boundary. Above the second, no more is sought.
ENOUGH, CONVINCING = 1 / 3, 0.8
# The search is tried first on this many unknowns.
PATCH = 4000
# The ties between two fields cancel to within this share of their sizes.
CANCELLING = 0.03
# Most mistakes are made by groups of fewer rows than this, so the more doubtful half of them waits a round.
SMALL_GROUP = 4


def fields_of(matrix: Matrix, thorough: bool, pool: ThreadPool) -> Indices | None:
    """The field of each unknown, if there are two or three. The guesses come cheapest first.

    A `thorough` search reads the whole matrix. It allows for any numbering, and for nodes that lack a field.
    """
    n, balanced_share = matrix.shape[0], _balance(matrix, scattered_rows(matrix, 50))
    best, most = None, ENOUGH
    for count, run in ((3, 1), (2, 1), (3, n // 3), (2, n // 2)):
        if not n % count and (share := balanced_share(lambda i: i // run % count, count)) > most:  # noqa: B023
            best, most = (np.arange(n) // run % count).astype(np.int8), share
            break
    for guess in (_by_nodes, partial(_by_growth, pool=pool)) if thorough else ():
        if most >= CONVINCING or (found := guess(matrix)) is None:
            continue
        if (share := balanced_share(found.__getitem__, int(found.max()) + 1)) > most:
            best, most = found, share
    return best


def _by_nodes(matrix: Matrix) -> Indices | None:
    """A node is a run of rows with alike patterns. One that lacks a field takes its cue from its neighbours."""
    rows, alike = rows_of(matrix), np.zeros(matrix.shape[0])
    likeness(0, alike.size - 1, *rows[:2], alike)
    alike = np.nan_to_num(alike)
    ends = np.flatnonzero(alike <= np.quantile(alike, [0.15, 0.85]).mean())
    lengths = np.diff(ends, prepend=-1)
    if (count := int(np.bincount(lengths).argmax())) not in (2, 3):
        return None
    fields = np.full(alike.size, count, np.int8)
    fields[ends[lengths == count, None] - np.arange(count)] = np.arange(count)[::-1]
    unknown = np.flatnonzero(fields == count)
    for order in (unknown, unknown[::-1].copy(), unknown):
        join_strongest(*rows, order, np.empty(count + 1), fields)
    return fields


def _by_growth(matrix: Matrix, pool: ThreadPool) -> Indices | None:
    """A trial on a patch spares the cost where there is only one field."""
    near = patch(matrix, PATCH)
    part = csr_array(matrix[near][:, near])
    fields, inner = _grown_fields(part, pool), np.arange(0, near.size // 3 + 1, 1 + near.size // 150)
    promising = fields.any() and _balance(part, inner)(fields.__getitem__, int(fields.max()) + 1) > ENOUGH
    return _grown_fields(matrix, pool) if promising else None


def _grown_fields(matrix: Matrix, pool: ThreadPool) -> Indices:
    """Groups of rows join those that pull on them most, as in Borůvka's method, until all ties between them cancel.

    A row's strongest tie is nearly always to its own field, and the evidence grows with the groups.
    """
    n, rows, pool = matrix.shape[0], rows_of(matrix), pool.for_rows(matrix.shape[0], matrix.nnz)
    count, groups = n, np.arange(n, dtype=np.int32)
    while True:
        members, partners = _links(groups, count).tocsc(), np.empty(count, np.int32)
        given = members.indptr, members.indices, *rows, groups, CANCELLING, partners, (doubts := np.empty(count))
        pool.run(lambda start, stop, *rest: choose_partners(start * count // n, stop * count // n, *rest), n, *given)  # noqa: B023
        if count > n / SMALL_GROUP and doubts.any():
            own = np.arange(count, dtype=np.int32)
            partners = np.where(doubts <= np.median(doubts[partners != own]), partners, own)
        before, (count, joined) = count, connected_components(_links(partners, count), directed=False)
        if count == before:
            break
        groups = joined[groups]
    sizes = np.bincount(groups)
    ranks = np.argsort(np.argsort(-sizes, kind="stable"))
    count = min(3, int(np.count_nonzero(sizes > 0.1 * sizes.max())))
    fields = np.minimum(ranks[groups], count).astype(np.int8)
    join_strongest(*rows, np.arange(n), np.empty(count + 1), fields)
    return fields


def _links(targets: Indices, count: int) -> Matrix:
    """The matrix with a one in each row, in the column of its target."""
    pointers = np.arange(targets.size + 1, dtype=targets.dtype)
    return csr_array((np.ones(targets.size), targets, pointers), shape=(targets.size, count))


def _balance(matrix: Matrix, rows: Indices) -> Callable[[Callable[[Indices], Indices], int], float]:
    """For a guess at so many fields, the share of these rows that bears it out."""
    sample = csr_array(matrix[rows]).tocoo()
    sizes = np.bincount(sample.row, np.abs(sample.data), rows.size)

    def balanced_share(field: Callable[[Indices], Indices], count: int) -> float:
        other = field(sample.col)
        across = sample.data * (other != field(rows)[sample.row])
        forces, ties = (
            np.bincount(sample.row * count + other, each, rows.size * count).reshape(-1, count)
            for each in (across, np.abs(across))
        )
        balanced = (ties > 0.01 * sizes[:, None]) & (np.abs(forces) < 0.01 * ties)
        return float(np.mean(balanced.sum(axis=1) == count - 1)) if count > 1 else 0.0

    return balanced_share
