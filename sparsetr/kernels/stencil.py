"""The products and sweeps of `kernels/triangle.py`, for a symmetric matrix that consists of a few full diagonals.

A structured grid gives such a matrix. With no indices to read, these loops move less memory. bands[d, i] is the entry
(i, i - offsets[d]), and the offsets ascend from 1. They are a tuple, so that the loops over them unroll. A sweep keeps
its newest value in a register, because the next row has to wait for it.

Each kernel works on one thread's chunk `start:stop`. Rows that lie at least the largest offset from both ends of it are
*inner* rows, and need no tests of their indices. The others are *edge* rows.
"""

import numpy as np

from sparsetr.arrays import Indices, Matrix, Vector
from sparsetr.kernels.hints import prefetch
from sparsetr.kernels.jit import kernel, unsigned
from sparsetr.kernels.sparse import rows_of, scattered_rows

# The most diagonals below the main one, which is enough for tetrahedra on a grid. With more, the loops run out of
# registers, and storage by rows is quicker.
MOST_BANDS = 7
# The offsets are read from this many rows, and then checked on all.
SAMPLED_ROWS = 16
# A forward sweep and its residual alternate over this many rows, so that the residual finds them in the cache.
TILE = 256


def sampled_offsets(matrix: Matrix) -> tuple[int, ...]:
    """Return the sorted distances below the diagonal at which a sample of rows has entries, always including 1."""
    rows = scattered_rows(matrix, SAMPLED_ROWS)
    pointers, columns, _ = rows_of(matrix)
    found = {int(i) - int(j) for i in rows for j in columns[pointers[i] : pointers[i + 1]][:100] if j < i}
    return tuple(sorted(found | {1}))


@kernel
def fill_bands(
    start: int, stop: int, pointers: Indices, columns: Indices, values: Vector, offsets: tuple[int, ...], bands: Vector
) -> bool:
    """Copy the lower triangle to `bands`, which must start at zero. Return False if an entry lies on no band."""
    complete = True
    for i in range(start, stop):
        for k in range(pointers[unsigned(i)], pointers[unsigned(i + 1)]):
            prefetch(columns, values, k, 1)
            offset = i - np.int64(columns[k])
            if offset <= 0:
                break
            placed = False
            for d in range(len(offsets)):
                if offset == offsets[d]:
                    bands[d, unsigned(i)], placed = values[k], True
            complete &= placed
    return complete


@kernel
def has_weak_borders(start: int, stop: int, offsets: tuple[int, ...], bands: Vector, diagonal: Vector) -> bool:
    """Return whether, in every row, the couplings to other chunks have a 1-norm below 0.9 times the diagonal entry."""
    for first, last in edge_rows(start, stop, offsets[-1]):
        for i in range(first, last):
            outside = 0.0
            for d in range(len(offsets)):
                outside += abs(bands[d, i]) if i - offsets[d] < start else 0.0
                outside += abs(bands[d, i + offsets[d]]) if stop <= i + offsets[d] < diagonal.size else 0.0
            if not outside < 0.9 * diagonal[i]:
                return False
    return True


@kernel
def edge_rows(start: int, stop: int, bandwidth: int) -> tuple[tuple[int, int], tuple[int, int]]:
    """Return the ranges of the edge rows before and after the inner rows."""
    first = min(start + bandwidth, stop)
    return (start, first), (max(stop - bandwidth, first), stop)


@kernel
def product(
    start: int, stop: int, offsets: tuple[int, ...], bands: Vector, diagonal: Vector, x: Vector, out: Vector
) -> None:
    """Set out = Ax in this chunk."""
    edges = edge_rows(start, stop, offsets[-1])
    for k in range(unsigned(edges[0][1]), unsigned(edges[1][0])):
        total = diagonal[k] * x[k]
        for d in range(len(offsets)):
            total += (
                bands[d, k] * x[k - unsigned(offsets[d])]
                + bands[d, k + unsigned(offsets[d])] * x[k + unsigned(offsets[d])]
            )
        out[k] = total
    for first, last in edges:
        for i in range(first, last):
            total = diagonal[unsigned(i)] * x[unsigned(i)]
            for d in range(len(offsets)):
                before, after = i - offsets[d], i + offsets[d]
                if before >= 0:
                    total += bands[d, unsigned(i)] * x[unsigned(before)]
                if after < x.size:
                    total += bands[d, unsigned(after)] * x[unsigned(after)]
            out[unsigned(i)] = total


@kernel
def quadratic_terms(
    start: int, stop: int, offsets: tuple[int, ...], bands: Vector, diagonal: Vector, g: Vector, s: Vector
) -> tuple[float, float]:
    """Return this chunk's parts of g's and s'As."""
    slope = half = 0.0
    for i in range(start, stop):
        total = 0.5 * diagonal[unsigned(i)] * s[unsigned(i)]
        for d in range(len(offsets)):
            if i >= offsets[d]:
                total += bands[d, unsigned(i)] * s[unsigned(i - offsets[d])]
        slope += g[unsigned(i)] * s[unsigned(i)]
        half += total * s[unsigned(i)]
    return slope, 2.0 * half


@kernel
def relax_any_rows(
    start: int,
    stop: int,
    rows: tuple[int, int, int],
    offsets: Indices,
    bands: Vector,
    diagonal: Vector,
    g: Vector,
    low: Vector,
    high: Vector,
    initial: Vector,
    s: Vector,
) -> None:
    """Do one projected sweep of `relax` over `range(*rows)`, with the tests of indices that edge rows need."""
    for i in range(rows[0], rows[1], rows[2]):
        k, rest = unsigned(i), g[unsigned(i)]
        for d in range(offsets.size):
            before, after = i - offsets[d], i + offsets[d]
            if before >= 0:
                rest += bands[d, k] * (s[unsigned(before)] if before >= start else initial[unsigned(before)])
            if after < s.size:
                rest += bands[d, unsigned(after)] * (s[unsigned(after)] if after < stop else initial[unsigned(after)])
        if diagonal[k] > 0.0:
            s[k] = min(max(rest * (-1.0 / diagonal[k]), low[k]), high[k])


@kernel
def relax(
    start: int,
    stop: int,
    offsets: tuple[int, ...],
    bands: Vector,
    diagonal: Vector,
    g: Vector,
    low: Vector,
    high: Vector,
    initial: Vector,
    s: Vector,
) -> None:
    """Do two forward and then two backward projected Gauss-Seidel sweeps on g's + s'As/2, from `initial` into s.

    Variables of other chunks keep their initial values, as does one with a_ii <= 0. The second sweep of each pair runs
    just over a bandwidth behind the first, so that the matrix is read from memory once for both.
    """
    count, lag, listed = stop - start, offsets[-1] + 8, np.array(offsets)
    for k in range(unsigned(start), unsigned(stop)):
        s[k] = initial[k]

    def inner(i: int, direction: int, newest: float) -> float:
        k = unsigned(i)
        behind = unsigned(i + (direction < 0))  # bands[0, behind] couples row i to the row just updated.
        ahead = unsigned(i + (direction > 0))  # bands[0, ahead] couples it to the next row of the sweep.
        rest, inverse = g[k] + bands[0, ahead] * s[unsigned(i + direction)], -1.0 / diagonal[k]
        for d in range(1, len(offsets)):
            rest += (
                bands[d, k] * s[k - unsigned(offsets[d])]
                + bands[d, k + unsigned(offsets[d])] * s[k + unsigned(offsets[d])]
            )
        newest = rest * inverse + bands[0, behind] * inverse * newest
        least, most, old = low[k], high[k], s[k]
        newest = least if newest < least else newest
        newest = most if newest > most else newest
        s[k] = newest = newest if diagonal[k] > 0.0 else old
        return newest

    begin = min(2 * lag, count)
    end = max(count - lag, begin)
    for direction in (1, -1):
        origin = start if direction > 0 else stop - 1
        for last in (begin, max(begin - lag, 0)):
            rows = origin, origin + direction * last, direction
            relax_any_rows(start, stop, rows, listed, bands, diagonal, g, low, high, initial, s)
        leading, trailing = s[origin + direction * (begin - 1)], s[origin + direction * max(begin - lag - 1, 0)]
        for position in range(begin, end):
            leading = inner(origin + direction * position, direction, leading)
            trailing = inner(origin + direction * (position - lag), direction, trailing)
        for first in (end, max(end - lag, 0)):
            rows = origin + direction * first, origin + direction * count, direction
            relax_any_rows(start, stop, rows, listed, bands, diagonal, g, low, high, initial, s)


@kernel
def forward_sweep(
    start: int,
    stop: int,
    offsets: tuple[int, ...],
    bands: Vector,
    inverse: Vector,
    b: Vector,
    x: Vector,
    residual: Vector,
) -> None:
    """Do a forward Gauss-Seidel sweep from x = 0, with `inverse` as the reciprocal of the diagonal.

    It also writes the residual of the inner rows, which after such a sweep is -Ux for the strictly upper triangle U.
    """
    newest, bandwidth = 0.0, offsets[-1]
    for first in range(start, stop, TILE):
        last = min(first + TILE, stop)
        for i in range(first, last):
            total = b[unsigned(i)]
            for d in range(1, len(offsets)):
                if i - offsets[d] >= start:
                    total -= bands[d, unsigned(i)] * x[unsigned(i - offsets[d])]
            x[unsigned(i)] = newest = (
                total * inverse[unsigned(i)] - bands[0, unsigned(i)] * inverse[unsigned(i)] * newest
            )
        for k in range(unsigned(max(first - bandwidth, start)), unsigned(max(last - bandwidth, start))):
            total = 0.0
            for d in range(len(offsets)):
                total -= bands[d, k + unsigned(offsets[d])] * x[k + unsigned(offsets[d])]
            residual[k] = total


@kernel
def edge_residual(start: int, stop: int, offsets: tuple[int, ...], bands: Vector, x: Vector, residual: Vector) -> None:
    """Write the residual of the edge rows. Every chunk must have finished `forward_sweep`."""
    for first, last in edge_rows(start, stop, offsets[-1]):
        for i in range(first, last):
            total = 0.0
            for d in range(len(offsets)):
                before, after = i - offsets[d], i + offsets[d]
                if 0 <= before < start:
                    total -= bands[d, unsigned(i)] * x[unsigned(before)]
                if after < x.size:
                    total -= bands[d, unsigned(after)] * x[unsigned(after)]
            residual[unsigned(i)] = total


@kernel
def backward_sweep(
    start: int, stop: int, offsets: tuple[int, ...], bands: Vector, inverse: Vector, b: Vector, x: Vector, out: Vector
) -> None:
    """Do a backward Gauss-Seidel sweep from x into `out`. The values of other chunks are read from x."""
    newest, right = (x[stop], bands[0, stop]) if stop < x.size else (0.0, 0.0)
    inner, end = start + offsets[-1], stop - offsets[-1]
    for i in range(stop - 1, start - 1, -1):
        k = unsigned(i)
        if inner <= i < end:
            total = b[k] - bands[0, k] * x[unsigned(i - 1)]
            for d in range(1, len(offsets)):
                total -= (
                    bands[d, k] * x[k - unsigned(offsets[d])]
                    + bands[d, k + unsigned(offsets[d])] * out[k + unsigned(offsets[d])]
                )
        else:
            total = b[k]
            for d in range(len(offsets)):
                before, after = i - offsets[d], i + offsets[d]
                if before >= 0:
                    total -= bands[d, k] * x[unsigned(before)]
                if d > 0 and after < x.size:
                    total -= bands[d, unsigned(after)] * (out[unsigned(after)] if after < stop else x[unsigned(after)])
        out[unsigned(i)] = newest = total * inverse[unsigned(i)] - right * inverse[unsigned(i)] * newest
        right = bands[0, unsigned(i)]
