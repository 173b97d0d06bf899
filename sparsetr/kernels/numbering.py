"""Loops that renumber a sparse matrix, so that unknown `order[i]` comes i-th. `place` is the inverse of `order`."""

from sparsetr.arrays import Indices, Vector
from sparsetr.kernels.jit import ONE, kernel, unsigned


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
    """Write the sorted columns of the permuted rows `start:stop`, and in `sources` each entry's old position."""
    for i in range(unsigned(start), unsigned(stop)):
        first = end = unsigned(new_pointers[i])
        for k in range(pointers[order[i]], pointers[order[i] + ONE]):
            column, m = place[columns[k]], end
            while m > first and new_columns[m - ONE] > column:
                new_columns[m], sources[m] = new_columns[m - ONE], sources[m - ONE]
                m -= ONE
            new_columns[m], sources[m] = column, k
            end += ONE


@kernel
def gather(start: int, stop: int, sources: Indices, a: Vector, out: Vector) -> None:
    """Set out[i] = a[sources[i]] for i in `start:stop`."""
    for i in range(unsigned(start), unsigned(stop)):
        out[i] = a[sources[i]]
