"""The loops of a supernodal factorisation U'SU, in which unknown `order[i]` is eliminated i-th.

S is diagonal, and holds the `signs` of the pivots. For a positive definite matrix it is the identity, and U is
Cholesky's factor.

`place` is the inverse of `order`. Supernode s consists of the rows `firsts[s]:firsts[s + 1]` of U, and `owner` gives
the supernode of each row. These rows have the same pattern: the columns `members[starts[s]:starts[s + 1]]`, which begin
with the supernode's own. They are stored as a dense panel, row by row, from `U[offsets[s]]` on. `where` is an integer
work array of length n.
"""

import numpy as np

from sparsetr.arrays import Indices, Vector
from sparsetr.kernels.jit import kernel, summing_kernel, unsigned


@kernel
def elimination_tree(
    pointers: Indices, columns: Indices, order: Indices, place: Indices, parent: Indices, ancestor: Indices
) -> None:
    """Fill `parent` with the elimination tree, by Liu's algorithm with path compression.

    `parent` and the work array `ancestor` must start at n, which stands for the parent of a root.
    """
    for i in range(order.size):
        for k in range(pointers[order[i]], pointers[order[i] + 1]):
            j = place[columns[k]]
            while j < i:
                above, ancestor[j] = ancestor[j], i
                if above == order.size:
                    parent[j] = i
                j = above


@kernel
def postorder(parent: Indices, sizes: Indices, place: Indices) -> None:
    """Fill `place` with each node's position in a postorder of the tree, in which every subtree is contiguous.

    The work array `sizes` must start at 1. It and `place` have n + 1 entries, the last for the parent of the roots.
    """
    n = parent.size
    for j in range(n):
        sizes[parent[j]] += sizes[j]
    place[n] = sizes[n] = n
    for j in range(n - 1, -1, -1):
        place[j] = sizes[parent[j]] - 1  # For a numbered node, `sizes` holds the end of its subtree's free places.
        sizes[parent[j]] -= sizes[j]
        sizes[j] = place[j]


@kernel
def factor_pattern(
    pointers: Indices,
    columns: Indices,
    order: Indices,
    place: Indices,
    owner: Indices,
    parent: Indices,
    seen: Indices,
    ends: Indices,
    members: Indices,
) -> None:
    """Count or list the columns of each supernode of U, by climbing the tree `parent` from each entry of the matrix.

    For each column of supernode s, it stores the column in `members[ends[s]]` and adds one to `ends[s]`. If `members`
    is empty, it only counts. `seen` must start at -1.
    """
    for i in range(order.size):
        for k in range(pointers[order[i]], pointers[order[i] + 1]):
            j = place[columns[k]]
            s = owner[min(i, j)]
            while seen[s] != i:
                seen[s] = i
                if members.size:
                    members[ends[s]] = i
                ends[s] += 1
                if s != owner[i]:
                    s = parent[s]


@kernel
def load(
    pointers: Indices,
    columns: Indices,
    values: Vector,
    shift: Vector,
    order: Indices,
    place: Indices,
    firsts: Indices,
    starts: Indices,
    members: Indices,
    offsets: Indices,
    where: Indices,
    U: Vector,
) -> None:
    """Copy the upper triangle of the permuted matrix + diag(shift) into the panels, which must start at zero."""
    for s in range(firsts.size - 1):
        width = starts[s + 1] - starts[s]
        for m in range(width):
            where[members[starts[s] + m]] = m
        for i in range(firsts[s], firsts[s + 1]):
            row = offsets[s] + (i - firsts[s]) * width
            U[row + where[i]] = shift[order[i]]
            for k in range(pointers[order[i]], pointers[order[i] + 1]):
                if place[columns[k]] >= i:
                    U[row + where[place[columns[k]]]] += values[k]


@kernel
def scatter_update(
    s: int,
    owner: Indices,
    firsts: Indices,
    starts: Indices,
    members: Indices,
    offsets: Indices,
    where: Indices,
    U: Vector,
    update: Vector,
) -> None:
    """Subtract the upper triangle of `update`, the square matrix U12'S U12 of supernode s, from the later panels."""
    rest, target = members[starts[s] + firsts[s + 1] - firsts[s] : starts[s + 1]], -1
    for a in range(rest.size):
        if owner[rest[a]] != target:
            target = owner[rest[a]]
            m = starts[target]
            for b in range(a, rest.size):
                while members[unsigned(m)] != rest[unsigned(b)]:
                    m += 1
                where[unsigned(b)] = m - starts[target]
        row = U[offsets[target] + (rest[a] - firsts[target]) * (starts[target + 1] - starts[target]) :]
        change = update[a * rest.size :]
        for b in range(unsigned(a), unsigned(rest.size)):
            row[unsigned(where[b])] -= change[b]


@kernel
def eliminate(
    first: int,
    last: int,
    owner: Indices,
    firsts: Indices,
    starts: Indices,
    members: Indices,
    offsets: Indices,
    where: Indices,
    U: Vector,
    update: Vector,
    signs: Vector,
    definite: bool,
) -> bool:
    """Factorise the supernodes `first:last` and update the later ones.

    Return False at a pivot of zero, and also at a negative one if the matrix should be `definite`.
    """
    for s in range(first, last):
        height, width = firsts[s + 1] - firsts[s], starts[s + 1] - starts[s]
        size = width - height
        for b in range(unsigned(size * size)):
            update[b] = 0.0
        for i in range(height):
            row = U[offsets[s] + i * width : offsets[s] + (i + 1) * width]
            sign = -1.0 if row[i] < 0.0 and not definite else 1.0
            if not sign * row[i] > 0.0:
                return False
            signs[firsts[s] + i] = sign
            scale = sign / np.sqrt(sign * row[i])
            for b in range(unsigned(i), unsigned(width)):
                row[b] *= scale
            for a in range(i + 1, width):
                later = U[offsets[s] + a * width + a :] if a < height else update[(a - height) * (size + 1) :]
                part = row[a:]
                factor = sign * (part[0] if a < height else -part[0])
                for b in range(unsigned(width - a)):
                    later[b] -= factor * part[b]
        scatter_update(s, owner, firsts, starts, members, offsets, where, U, update)
    return True


@kernel
def eliminate_dense(block: Vector, signs: Vector) -> bool:
    """Overwrite the upper triangle of a square block with its U, and fill `signs`. Return False at a pivot of zero."""
    for i in range(signs.size):
        row = block[i]
        signs[i] = sign = -1.0 if row[i] < 0.0 else 1.0
        if not sign * row[i] > 0.0:
            return False
        scale = sign / np.sqrt(sign * row[i])
        for b in range(unsigned(i), unsigned(signs.size)):
            row[b] *= scale
        for a in range(i + 1, signs.size):
            later, factor = block[a], sign * row[a]
            for b in range(unsigned(a), unsigned(signs.size)):
                later[b] -= factor * row[b]
    return True


@kernel
def forward(
    firsts: Indices, starts: Indices, members: Indices, offsets: Indices, U: Vector, work: Vector, x: Vector
) -> None:
    """Overwrite x with the solution y of U'y = x, by forward substitution."""
    for s in range(firsts.size - 1):
        own = members[starts[s] : starts[s + 1]]
        for b in range(unsigned(own.size)):
            work[b] = x[unsigned(own[b])]
        for i in range(firsts[s + 1] - firsts[s]):
            row = U[offsets[s] + i * own.size :]
            work[i] = found = work[i] / row[i]
            for b in range(unsigned(i + 1), unsigned(own.size)):
                work[b] -= found * row[b]
        for b in range(unsigned(own.size)):
            x[unsigned(own[b])] = work[b]


@summing_kernel
def _dot(a: Vector, b: Vector, start: int, stop: int) -> float:
    total = 0.0
    for k in range(unsigned(start), unsigned(stop)):
        total += a[k] * b[k]
    return total


@kernel
def backward(
    firsts: Indices, starts: Indices, members: Indices, offsets: Indices, U: Vector, work: Vector, x: Vector
) -> None:
    """Overwrite x with the solution y of Uy = x, by back substitution."""
    for s in range(firsts.size - 2, -1, -1):
        own = members[starts[s] : starts[s + 1]]
        for b in range(unsigned(own.size)):
            work[b] = x[unsigned(own[b])]
        for i in range(firsts[s + 1] - firsts[s] - 1, -1, -1):
            row = U[offsets[s] + i * own.size :]
            x[firsts[s] + i] = work[i] = (work[i] - _dot(row, work, i + 1, own.size)) / row[i]
