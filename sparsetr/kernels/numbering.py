"""Loops that renumber a sparse matrix, so that unknown `order[i]` comes i-th. `place` is the inverse of `order`."""

import numpy as np

from sparsetr.arrays import Indices, Vector
from sparsetr.kernels.hints import prefetch
from sparsetr.kernels.jit import ONE, kernel, unsigned

# A matrix with a longer row is not renumbered: such a row does not come from a mesh, and would be slow to sort.
LONGEST_ROW = 1000
# Rows are visited in no order that the processor could foresee, so each is fetched this many rows before its turn.
LOOK_AHEAD = 8


@kernel
def breadth_first(pointers: Indices, columns: Indices, root: int, order: Indices, place: Indices) -> None:
    """Fill `order` and `place` by a breadth-first search from `root`. `place` must start at n.

    This is the Cuthill-McKee ordering without the sorting by degree. When a connected component is exhausted, the
    search goes on from the first unknown that has not been visited.
    """
    n, count, seed = unsigned(order.size), unsigned(0), unsigned(0)
    for head in range(n):
        if head == count:
            while place[seed] < n:
                seed += ONE
            order[count] = seed if count else unsigned(root)
            place[order[count]] = count
            count += ONE
        i = unsigned(order[head])
        if head + unsigned(LOOK_AHEAD) < count:
            prefetch(columns, columns, pointers[order[head + unsigned(LOOK_AHEAD)]], 0)
        for k in range(pointers[i], pointers[i + ONE]):
            if place[columns[k]] == n:
                place[columns[k]], order[count] = count, columns[k]
                count += ONE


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
    """Write the sorted columns of the permuted rows `start:stop`, and in `sources` each entry's old position.

    An entry's place in its row is the number of smaller columns. Counting them takes no branch, unlike a sort.
    """
    row = np.empty(LONGEST_ROW, np.int64)
    for i in range(unsigned(start), unsigned(stop)):
        begin, end = unsigned(pointers[order[i]]), unsigned(pointers[order[i] + ONE])
        if i + unsigned(LOOK_AHEAD) < stop:
            prefetch(columns, columns, pointers[order[i + unsigned(LOOK_AHEAD)]], 0)
        for k in range(begin, end):
            row[k - begin] = place[columns[k]]
        for k in range(begin, end):
            column, position = row[k - begin], unsigned(new_pointers[i])
            for other in range(end - begin):
                position += unsigned(row[other] < column)
            new_columns[position], sources[position] = column, k


@kernel
def gather(start: int, stop: int, sources: Indices, a: Vector, out: Vector) -> None:
    """Set out[i] = a[sources[i]] for i in `start:stop`."""
    for i in range(unsigned(start), unsigned(stop)):
        out[i] = a[sources[i]]
