"""Loops that renumber a sparse matrix, so that unknown `order[i]` comes i-th. `place` is the inverse of `order`."""

import numpy as np

from sparsetr.arrays import Indices, Vector
from sparsetr.kernels.jit import kernel

STEP = np.uint64(1)


@kernel
def breadth_first(pointers: Indices, columns: Indices, root: int, order: Indices, place: Indices) -> None:
    """Cuthill and McKee's order from `root`, without their sorting by degree. `place` starts at n."""
    n, count, seed = np.uint64(order.size), np.uint64(0), np.uint64(0)
    for head in range(n):
        if head == count:
            while place[seed] < n:
                seed += STEP
            order[count] = seed if count else np.uint64(root)
            place[order[count]] = count
            count += STEP
        i = np.uint64(order[head])
        for k in range(pointers[i], pointers[i + STEP]):
            if place[columns[k]] == n:
                place[columns[k]], order[count] = count, columns[k]
                count += STEP


@kernel
def renumber_rows(
    start: int,
    stop: int,
    pointers: Indices,
    columns: Indices,
    order: Indices,
    place: Indices,
    new_pointers: Indices,
    new_columns: Indices,
    sources: Indices,
) -> None:
    """Fill the new, sorted rows, and note in `sources` where each entry is from."""
    for i in range(np.uint64(start), np.uint64(stop)):
        first = end = np.uint64(new_pointers[i])
        for k in range(pointers[order[i]], pointers[order[i] + STEP]):
            column, m = place[columns[k]], end
            while m > first and new_columns[m - STEP] > column:
                new_columns[m], sources[m] = new_columns[m - STEP], sources[m - STEP]
                m -= STEP
            new_columns[m], sources[m] = column, k
            end += STEP


@kernel
def gather(start: int, stop: int, sources: Indices, a: Vector, out: Vector) -> None:
    for i in range(np.uint64(start), np.uint64(stop)):
        out[i] = a[sources[i]]
