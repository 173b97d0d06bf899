"""The loops of multigrid set-up, on CSR matrices that are given as `pointers`, `columns` and `values`.

A kernel with the arguments `first` and `last` writes the rows `first:last` of its result, from the start of the `out_`
arrays. It returns the first row that it has not written, which is before `last` if those arrays ran out of room. Its
work array `places` must start at -1, and records where each column of the current row is stored.
"""

from typing import Any

import numpy as np

from sparsetr.arrays import Indices, Vector
from sparsetr.kernels.hints import prefetch
from sparsetr.kernels.jit import ONE, kernel, unsigned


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
    """Copy out the strong couplings of Ruge and Stüben, which are the a_ij with -a_ij > threshold max_k(-a_ik)."""
    count = unsigned(0)
    out_pointers[0] = 0
    for i in range(unsigned(pointers.size - 1)):
        least = 0.0
        for k in range(pointers[i], pointers[i + ONE]):
            least = values[k] if values[k] < least else least
        for k in range(pointers[i], pointers[i + ONE]):
            if values[k] < threshold * least:
                out_columns[count], out_values[count] = columns[k], values[k]
                count += ONE
        out_pointers[i + ONE] = count


@kernel
def aggregate(
    pointers: Indices, columns: Indices, values: Vector, thresholds: Vector, owners: Indices, centres: Indices
) -> int:
    """Form the aggregates of Vaněk, Mandel and Brezina (1996), and return their number.

    A coupling is strong if -a_ij > thresholds_i thresholds_j. In the first pass, an unknown whose strong neighbours are
    all unassigned forms an aggregate with them, and is recorded in `centres`. In the second, each remaining unknown
    joins the aggregate of its strongest neighbour. `owners` must start at -1. It receives the aggregate of each
    unknown, and stays -1 for one without a strong coupling.
    """
    count = 0
    for i in range(unsigned(thresholds.size)):
        if owners[i] >= 0:
            continue
        coupled = taken = False
        for k in range(pointers[i], pointers[i + ONE]):
            if values[k] < -thresholds[i] * thresholds[columns[k]]:
                coupled, taken = True, owners[columns[k]] >= 0
                if taken:
                    break
        if coupled and not taken:
            owners[i], centres[count] = count, i
            for k in range(pointers[i], pointers[i + ONE]):
                if values[k] < -thresholds[i] * thresholds[columns[k]]:
                    owners[columns[k]] = count
            count += 1
    for i in range(unsigned(thresholds.size)):
        if owners[i] == -1:
            least = -thresholds[i]
            for k in range(pointers[i], pointers[i + ONE]):
                if owners[columns[k]] >= 0 and values[k] < least * thresholds[columns[k]]:
                    least = values[k] / thresholds[columns[k]]
                    # Aggregate a is noted as -2 - a for now, so that no other unknown joins it through this one.
                    owners[i] = -2 - owners[columns[k]]
    for i in range(unsigned(thresholds.size)):
        owners[i] = -2 - owners[i] if owners[i] < -1 else owners[i]
    return count


@kernel
def sort_row(columns: Indices, values: Vector, first: int, last: int) -> None:
    """Sort the entries `first:last` by column, with Shell's method. For a short row that is insertion sort."""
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
    pointers: Indices,
    columns: Indices,
    values: Vector,
    thresholds: Vector,
    owners: Indices,
    damping: float,
    first: int,
    last: int,
    places: Indices,
    out_pointers: Indices,
    out_columns: Indices,
    out_values: Vector,
) -> int:
    """Write rows of P = (I - damping D^-1 A) T, where T has the indicator vectors of the aggregates as columns.

    A is the filtered matrix, whose weak couplings have been added to its diagonal D. An entry of D is raised, if need
    be, to the sum of the sizes of the row's strong couplings.
    """
    count = 0
    for position in range(first, last):
        if count + places.size > out_values.size:
            return position
        i, begin = unsigned(position), count
        diagonal = strong = 0.0
        if owners[i] >= 0:
            places[unsigned(owners[i])], out_columns[count], out_values[count] = count, owners[i], 0.0
            count += 1
            for k in range(pointers[i], pointers[i + ONE]):
                prefetch(columns, values, k, 1)
                if values[k] < -thresholds[i] * thresholds[columns[k]] and owners[columns[k]] >= 0:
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
        out_pointers[unsigned(position + 1 - first)] = count
    return last


@kernel
def galerkin_rows(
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
    first: int,
    last: int,
    places: Indices,
    out_pointers: Indices,
    out_columns: Indices,
    out_values: Vector,
) -> int:
    """Write sorted rows of the product RAP, without storing RA.

    Each row of RA is accumulated in `sums`, which must start at zero and is left so. `reached` lists its columns, and
    needs room for all the entries of A that one row of R combines, and one more.
    """
    count: Any = np.int64(0)  # A literal 0 would make numba compile `sort_row` for that value too.
    for position in range(first, last):
        if count + places.size > out_values.size:
            return position
        row, found, begin = unsigned(position), unsigned(0), count
        for m in range(r_pointers[row], r_pointers[row + ONE]):
            i, weight = unsigned(r_columns[m]), r_values[m]
            for k in range(pointers[i], pointers[i + ONE]):
                j = columns[k]
                reached[found] = j
                found += unsigned(sums[j] == 0.0)
                sums[j] += weight * values[k]
        for m in range(found):
            j = unsigned(reached[m])
            total, sums[j] = sums[j], 0.0
            for k in range(p_pointers[j], p_pointers[j + ONE]):
                column = p_columns[k]
                if places[column] < begin:
                    places[column], out_columns[unsigned(count)], out_values[unsigned(count)] = count, column, 0.0
                    count += 1
                out_values[unsigned(places[column])] += total * p_values[k]
        sort_row(out_columns, out_values, begin, count)
        out_pointers[unsigned(position + 1 - first)] = count
    return last


@kernel
def within_components(
    pointers: Indices,
    columns: Indices,
    values: Vector,
    components: Indices,
    out_pointers: Indices,
    out_columns: Indices,
    out_values: Vector,
) -> None:
    """Copy out the entries a_ij for which i and j belong to the same PDE component."""
    count = unsigned(0)
    out_pointers[0] = 0
    for i in range(unsigned(components.size)):
        for k in range(pointers[i], pointers[i + ONE]):
            prefetch(columns, values, k, 1)
            out_columns[count], out_values[count] = columns[k], values[k]
            count += unsigned(components[columns[k]] == components[i])
        out_pointers[i + ONE] = count
