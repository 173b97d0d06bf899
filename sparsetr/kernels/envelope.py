"""The envelope factorisation LDL' of a principal submatrix (George and Liu, 1981, chapter 4).

The submatrix has the rows in `order`. `place` gives each row's position there, and is negative for the other rows.
Column j of the factor is stored from `starts[j]`: its pivot, and then the entries of L below that.
"""

import numpy as np

from sparsetr.arrays import Indices, Vector
from sparsetr.kernels.jit import ONE, kernel, unsigned

# The `place` of a row outside the submatrix, and of one in it that has yet to be reached.
OUTSIDE, UNREACHED = -1, -2
# So many consecutive columns end in the same row, and update a later column in one pass.
GROUP = 4


@kernel
def cuthill_mckee(
    pointers: Indices, columns: Indices, chosen: Indices, order: Indices, place: Indices, starts: Indices, most: float
) -> float:
    """Order the `chosen` rows breadth first, and lay out the factor. Return the sum of its columns' squared lengths.

    Each component is entered at its last row in `chosen`. If that is an earlier order, this row is at an end of it.
    Once the sum exceeds `most`, the ordering is left unfinished and the result is infinite.
    """
    for i in chosen:
        place[i] = UNREACHED
    count, seed, work = 0, chosen.size - 1, 0.0
    starts[0] = 0
    for head in range(chosen.size):
        if head == count:
            while place[chosen[seed]] != UNREACHED:
                seed -= 1
            order[count], place[chosen[seed]] = chosen[seed], count
            count += 1
        i = unsigned(order[head])
        for k in range(pointers[i], pointers[i + ONE]):
            if place[columns[k]] == UNREACHED:
                order[count], place[columns[k]] = columns[k], count
                count += 1
        if head % GROUP == GROUP - 1 or head == chosen.size - 1:
            for j in range(head - head % GROUP, head + 1):
                starts[j + 1] = starts[j] + count - j
                work += float(count - j) * (count - j)
            if work > most:
                return np.inf
    return work


@kernel
def _below(factor: Vector, starts: Indices, column: int, row: int) -> tuple[float, np.uint64]:
    """Return this entry of LD, and its position in the factor."""
    start = unsigned(starts[unsigned(column)])
    position = start + unsigned(row - column)
    return factor[position] * factor[start], position


@kernel
def factorise(
    pointers: Indices,
    columns: Indices,
    values: Vector,
    order: Indices,
    place: Indices,
    starts: Indices,
    least_pivot: float,
    factor: Vector,
) -> bool:
    """Fill the `factor`, which starts at zero. Return False at a pivot below this fraction of its diagonal entry."""
    for j in range(order.size):
        i = unsigned(order[j])
        for k in range(pointers[i], pointers[i + ONE]):
            if place[columns[k]] >= j:
                factor[starts[j] + place[columns[k]] - j] = values[k]
    least = least_pivot * np.abs(factor[starts[:-1]])
    for first in range(0, order.size, GROUP):
        beyond, end = min(first + GROUP, order.size), first + starts[first + 1] - starts[first]
        for j in range(first, beyond):
            column = factor[starts[j] : starts[j + 1]]
            for earlier in range(first, j):
                a, u = _below(factor, starts, earlier, j)
                for k in range(unsigned(column.size)):
                    column[k] -= a * factor[u + k]
            if not column[0] > least[j]:
                return False
            reciprocal = 1.0 / column[0]
            for k in range(ONE, unsigned(column.size)):
                column[k] *= reciprocal
        for j in range(beyond, end):
            (a, u), (b, v) = _below(factor, starts, first, j), _below(factor, starts, first + 1, j)
            (c, w), (d, z) = _below(factor, starts, first + 2, j), _below(factor, starts, first + 3, j)
            own = unsigned(starts[j])
            for k in range(unsigned(end - j)):
                factor[own + k] -= (a * factor[u + k] + b * factor[v + k]) + (c * factor[w + k] + d * factor[z + k])
    return True


@kernel
def solve(starts: Indices, factor: Vector, b: Vector) -> None:
    """Overwrite b by the solution."""
    for j in range(unsigned(b.size)):
        own, entry = unsigned(starts[j]), b[j]
        for k in range(ONE, unsigned(starts[j + ONE]) - own):
            b[j + k] -= entry * factor[own + k]
        b[j] = entry / factor[own]
    for row in range(b.size - 1, -1, -1):
        j, own, total = unsigned(row), unsigned(starts[row]), 0.0
        for k in range(unsigned(starts[j + ONE]) - own - ONE, 0, -1):
            total += factor[own + unsigned(k)] * b[j + unsigned(k)]
        b[j] -= total
