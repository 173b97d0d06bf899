"""The loops of a sparse Cholesky factorisation U'U, in which unknown `order[i]` is eliminated i-th.

`place` is the inverse of `order`. A supernode s is the run of rows `firsts[s]:firsts[s + 1]` of U, which share the
columns `members[starts[s]:starts[s + 1]]`, their own first. It is a dense panel of `U`, from `offsets[s]` on.
"""

import numpy as np

from sparsetr.arrays import Indices, Vector
from sparsetr.kernels.jit import kernel, summing_kernel

u64 = np.uint64


@kernel
def grow_tree(
    pointers: Indices, columns: Indices, order: Indices, place: Indices, parent: Indices, top: Indices
) -> None:
    """The elimination tree, by Liu's method. `parent` and `top` start at n, which stands for a root's parent."""
    for i in range(order.size):
        for k in range(pointers[order[i]], pointers[order[i] + 1]):
            j = place[columns[k]]
            while j < i:
                above, top[j] = top[j], i
                if above == order.size:
                    parent[j] = i
                j = above


@kernel
def postorder(parent: Indices, sizes: Indices, place: Indices) -> None:
    """New places, which keep each subtree together. `sizes` starts at 1, and both have room for the roots' parent."""
    n = parent.size
    for j in range(n):
        sizes[parent[j]] += sizes[j]
    place[n] = sizes[n] = n
    for j in range(n - 1, -1, -1):
        place[j] = sizes[parent[j]] - 1  # From here on, `sizes` holds the end of the room that is left below a node.
        sizes[parent[j]] -= sizes[j]
        sizes[j] = place[j]


@kernel
def walk_columns(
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
    """Move `ends[s]` on for each column that s reaches, and note it in `members` unless that is empty."""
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
    """Put the matrix's upper triangle and the shift into the panels, which start at zero."""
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
def hand_on(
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
    """Subtract the upper triangle of supernode s's square `update` from the later panels."""
    rest, target = members[starts[s] + firsts[s + 1] - firsts[s] : starts[s + 1]], -1
    for a in range(rest.size):
        if owner[rest[a]] != target:
            target = owner[rest[a]]
            m = starts[target]
            for b in range(a, rest.size):
                while members[u64(m)] != rest[u64(b)]:
                    m += 1
                where[u64(b)] = m - starts[target]
        row = U[offsets[target] + (rest[a] - firsts[target]) * (starts[target + 1] - starts[target]) :]
        change = update[a * rest.size :]
        for b in range(u64(a), u64(rest.size)):
            row[u64(where[b])] -= change[b]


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
) -> bool:
    """Finish the supernodes `first:last`. False at a pivot that is not positive."""
    for s in range(first, last):
        height, width = firsts[s + 1] - firsts[s], starts[s + 1] - starts[s]
        size = width - height
        for b in range(u64(size * size)):
            update[b] = 0.0
        for i in range(height):
            row = U[offsets[s] + i * width : offsets[s] + (i + 1) * width]
            if not row[i] > 0.0:
                return False
            scale = 1.0 / np.sqrt(row[i])
            for b in range(u64(i), u64(width)):
                row[b] *= scale
            for a in range(i + 1, width):
                later = U[offsets[s] + a * width + a :] if a < height else update[(a - height) * (size + 1) :]
                part = row[a:]
                factor = part[0] if a < height else -part[0]
                for b in range(u64(width - a)):
                    later[b] -= factor * part[b]
        hand_on(s, owner, firsts, starts, members, offsets, where, U, update)
    return True


@kernel
def forward(
    firsts: Indices, starts: Indices, members: Indices, offsets: Indices, U: Vector, work: Vector, x: Vector
) -> None:
    """Replace x by inv(U') x."""
    for s in range(firsts.size - 1):
        own = members[starts[s] : starts[s + 1]]
        for b in range(u64(own.size)):
            work[b] = x[u64(own[b])]
        for i in range(firsts[s + 1] - firsts[s]):
            row = U[offsets[s] + i * own.size :]
            work[i] = found = work[i] / row[i]
            for b in range(u64(i + 1), u64(own.size)):
                work[b] -= found * row[b]
        for b in range(u64(own.size)):
            x[u64(own[b])] = work[b]


@summing_kernel
def _inner(a: Vector, b: Vector, start: int, stop: int) -> float:
    total = 0.0
    for k in range(u64(start), u64(stop)):
        total += a[k] * b[k]
    return total


@kernel
def backward(
    firsts: Indices, starts: Indices, members: Indices, offsets: Indices, U: Vector, work: Vector, x: Vector
) -> None:
    """Replace x by inv(U) x."""
    for s in range(firsts.size - 2, -1, -1):
        own = members[starts[s] : starts[s + 1]]
        for b in range(u64(own.size)):
            work[b] = x[u64(own[b])]
        for i in range(firsts[s + 1] - firsts[s] - 1, -1, -1):
            row = U[offsets[s] + i * own.size :]
            x[firsts[s] + i] = work[i] = (work[i] - _inner(row, work, i + 1, own.size)) / row[i]
