"""Loops for multigrid set-up.

Those that take `first` and `last` write these rows of a CSR matrix, from the start of the `out_` arrays. They return
the row at which they ended, which is early if the room ran out.
"""

import numpy as np

from sparsetr.arrays import Indices, Vector
from sparsetr.kernels.jit import kernel

NEXT = np.uint64(1)
unsigned = np.uint64


@kernel
def strong_connections(
    pointers: Indices,
    columns: Indices,
    values: Vector,
    threshold: float,
    out_pointers: Indices,
    out_columns: Indices,
    out_values: Vector,
) -> None:
    """Each row's negative entries that reach `threshold` times its most negative one."""
    count = np.uint64(0)
    out_pointers[0] = 0
    for i in range(np.uint64(pointers.size - 1)):
        least = 0.0
        for k in range(pointers[i], pointers[i + NEXT]):
            least = values[k] if values[k] < least else least
        for k in range(pointers[i], pointers[i + NEXT]):
            if values[k] < threshold * least:
                out_columns[count], out_values[count] = columns[k], values[k]
                count += NEXT
        out_pointers[i + NEXT] = count


@kernel
def aggregate(
    pointers: Indices, columns: Indices, values: Vector, roots: Vector, owners: Indices, centres: Indices
) -> int:
    """Vaněk's aggregates, and their number. An entry below -roots_i roots_j is strong.

    `owners` starts at -1, and stays so for an unknown without a strong entry.
    """
    count = 0
    for i in range(unsigned(roots.size)):
        if owners[i] >= 0:
            continue
        tied = taken = False
        for k in range(pointers[i], pointers[i + NEXT]):
            if values[k] < -roots[i] * roots[columns[k]]:
                tied, taken = True, owners[columns[k]] >= 0
                if taken:
                    break
        if tied and not taken:
            owners[i], centres[count] = count, i
            for k in range(pointers[i], pointers[i + NEXT]):
                if values[k] < -roots[i] * roots[columns[k]]:
                    owners[columns[k]] = count
            count += 1
    for i in range(unsigned(roots.size)):
        if owners[i] == -1:
            least = -roots[i]
            for k in range(pointers[i], pointers[i + NEXT]):
                if owners[columns[k]] >= 0 and values[k] < least * roots[columns[k]]:
                    least, owners[i] = (
                        values[k] / roots[columns[k]],
                        -2 - owners[columns[k]],
                    )  # No others may follow it.
    for i in range(unsigned(roots.size)):
        owners[i] = -2 - owners[i] if owners[i] < -1 else owners[i]
    return count


@kernel
def sort_row(columns: Indices, values: Vector, first: int, last: int) -> None:
    """Shell's sort, which for a short row is insertion."""
    gap = (last - first) // 16
    while True:
        gap = gap // 3 | 1
        for k in range(first + gap, last):
            column, value, m = columns[unsigned(k)], values[unsigned(k)], k
            while m - gap >= first and columns[unsigned(m - gap)] > column:
                columns[unsigned(m)], values[unsigned(m)] = columns[unsigned(m - gap)], values[unsigned(m - gap)]
                m -= gap
            columns[unsigned(m)], values[unsigned(m)] = column, value
        if gap == 1:
            return


@kernel
def smoothed_rows(
    first: int,
    last: int,
    pointers: Indices,
    columns: Indices,
    values: Vector,
    roots: Vector,
    owners: Indices,
    damping: float,
    places: Indices,
    out_pointers: Indices,
    out_columns: Indices,
    out_values: Vector,
) -> int:
    """(I - damping D^-1 A) times the aggregates' constants, for A with its weak entries moved to the diagonal.

    `places` starts at -1.
    """
    count = 0
    for i in range(unsigned(first), unsigned(last)):
        if count + places.size > out_values.size:
            return np.int64(i)
        begin, diagonal, strong = count, 0.0, 0.0
        if owners[i] >= 0:
            places[unsigned(owners[i])], out_columns[count], out_values[count] = count, owners[i], 0.0
            count += 1
            for k in range(pointers[i], pointers[i + NEXT]):
                if values[k] < -roots[i] * roots[columns[k]] and owners[columns[k]] >= 0:
                    owner = unsigned(owners[columns[k]])
                    if places[owner] < begin:
                        places[owner], out_columns[count], out_values[count] = count, owner, 0.0
                        count += 1
                    out_values[unsigned(places[owner])] -= values[k]
                    strong -= values[k]
                else:
                    diagonal += values[k]
            factor = damping / max(diagonal, strong) if strong else 0.0
            for m in range(unsigned(begin), unsigned(count)):
                out_values[m] *= factor
            out_values[begin] += 1.0 - damping
        out_pointers[i + NEXT - unsigned(first)] = count
    return last


@kernel
def galerkin_rows(
    first: int,
    last: int,
    r_pointers: Indices,
    r_columns: Indices,
    r_values: Vector,
    pointers: Indices,
    columns: Indices,
    values: Vector,
    p_pointers: Indices,
    p_columns: Indices,
    p_values: Vector,
    sums: Vector,
    reached: Indices,
    places: Indices,
    out_pointers: Indices,
    out_columns: Indices,
    out_values: Vector,
) -> int:
    """RAP, with each row of RA formed in `sums`, which starts and ends at zero. `places` starts at -1.

    `reached` has room for all the entries of A that a row of R takes in.
    """
    count = 0
    for row in range(unsigned(first), unsigned(last)):
        if count + places.size > out_values.size:
            return np.int64(row)
        found, begin = unsigned(0), count
        for m in range(r_pointers[row], r_pointers[row + NEXT]):
            i, weight = unsigned(r_columns[m]), r_values[m]
            for k in range(pointers[i], pointers[i + NEXT]):
                j = columns[k]
                reached[found] = j
                found += unsigned(sums[j] == 0.0)
                sums[j] += weight * values[k]
        for m in range(found):
            j = unsigned(reached[m])
            total, sums[j] = sums[j], 0.0
            for k in range(p_pointers[j], p_pointers[j + NEXT]):
                column = p_columns[k]
                if places[column] < begin:
                    places[column], out_columns[unsigned(count)], out_values[unsigned(count)] = count, column, 0.0
                    count += 1
                out_values[unsigned(places[column])] += total * p_values[k]
        sort_row(out_columns, out_values, begin, count)
        out_pointers[row + NEXT - unsigned(first)] = count
    return last


@kernel
def within_fields(
    pointers: Indices,
    columns: Indices,
    values: Vector,
    fields: Indices,
    out_pointers: Indices,
    out_columns: Indices,
    out_values: Vector,
) -> None:
    """The entries that tie unknowns of the same field."""
    count = unsigned(0)
    out_pointers[0] = 0
    for i in range(unsigned(fields.size)):
        for k in range(pointers[i], pointers[i + NEXT]):
            out_columns[count], out_values[count] = columns[k], values[k]
            count += unsigned(fields[columns[k]] == fields[i])
        out_pointers[i + NEXT] = count
