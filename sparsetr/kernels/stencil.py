"""The loops of `triangle`, for a symmetric matrix with a few full diagonals.

A structured grid gives such a matrix. With no indices to read, these move less memory. bands[d, i] is the entry
(i, i - offsets[d]), and offsets[0] is 1. `offsets` is a tuple, so that the loops over it unroll. A sweep keeps its
newest value in a register, because each row waits for it. Rows that lie the greatest offset or more from both ends of
their range are *inner* ones, and need no tests.
"""

import numpy as np

from sparsetr.arrays import Indices, Matrix, Vector
from sparsetr.kernels.jit import kernel
from sparsetr.kernels.sparse import rows_of, scattered_rows

# Enough for tetrahedra on a grid. With more, the loops run out of registers, and rows are quicker.
MOST_BANDS = 7
# The offsets are read from this many rows, and then checked on all.
SAMPLE = 16
# Rows that two loops take in turns, so that the second finds them in the cache.
RUN = 256
at = np.uint64  # An unsigned index needs no test for a negative one.


def sampled_offsets(matrix: Matrix) -> tuple[int, ...]:
    """The distances below the diagonal at which a few scattered rows have entries."""
    rows = scattered_rows(matrix, SAMPLE)
    pointers, columns, _ = rows_of(matrix)
    found = {int(i) - int(j) for i in rows for j in columns[pointers[i] : pointers[i + 1]][:100] if j < i}
    return tuple(sorted(found | {1}))


@kernel
def fill_bands(
    start: int, stop: int, pointers: Indices, columns: Indices, values: Vector, offsets: tuple[int, ...], bands: Vector
) -> bool:
    """Copy the lower triangle to `bands`, which start at zero. False if an entry lies on none of them."""
    complete = True
    for i in range(start, stop):
        for k in range(pointers[at(i)], pointers[at(i + 1)]):
            offset = i - np.int64(columns[k])
            if offset <= 0:
                break
            placed = False
            for d in range(len(offsets)):
                if offset == offsets[d]:
                    bands[d, at(i)], placed = values[k], True
            complete &= placed
    return complete


@kernel
def is_separable(start: int, stop: int, offsets: tuple[int, ...], bands: Vector, diagonal: Vector) -> bool:
    """Whether each row's diagonal outweighs its ties to the rows beyond `start:stop`."""
    for first, last in outer_rows(start, stop, offsets[-1]):
        for i in range(first, last):
            outside = 0.0
            for d in range(len(offsets)):
                outside += abs(bands[d, i]) if i - offsets[d] < start else 0.0
                outside += abs(bands[d, i + offsets[d]]) if stop <= i + offsets[d] < diagonal.size else 0.0
            if not outside < 0.9 * diagonal[i]:
                return False
    return True


@kernel
def outer_rows(start: int, stop: int, reach: int) -> tuple[tuple[int, int], tuple[int, int]]:
    """The ranges before and after the inner rows."""
    first = min(start + reach, stop)
    return (start, first), (max(stop - reach, first), stop)


@kernel
def product(
    start: int, stop: int, offsets: tuple[int, ...], bands: Vector, diagonal: Vector, x: Vector, out: Vector
) -> None:
    outer = outer_rows(start, stop, offsets[-1])
    for k in range(at(outer[0][1]), at(outer[1][0])):
        total = diagonal[k] * x[k]
        for d in range(len(offsets)):
            total += bands[d, k] * x[k - at(offsets[d])] + bands[d, k + at(offsets[d])] * x[k + at(offsets[d])]
        out[k] = total
    for first, last in outer:
        for i in range(first, last):
            total = diagonal[at(i)] * x[at(i)]
            for d in range(len(offsets)):
                before, after = i - offsets[d], i + offsets[d]
                if before >= 0:
                    total += bands[d, at(i)] * x[at(before)]
                if after < x.size:
                    total += bands[d, at(after)] * x[at(after)]
            out[at(i)] = total


@kernel
def quadratic_terms(
    start: int, stop: int, offsets: tuple[int, ...], bands: Vector, diagonal: Vector, g: Vector, s: Vector
) -> tuple[float, float]:
    slope = half = 0.0
    for i in range(start, stop):
        total = 0.5 * diagonal[at(i)] * s[at(i)]
        for d in range(len(offsets)):
            if i >= offsets[d]:
                total += bands[d, at(i)] * s[at(i - offsets[d])]
        slope += g[at(i)] * s[at(i)]
        half += total * s[at(i)]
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
    frozen: Vector,
    s: Vector,
) -> None:
    """One sweep over `range(*rows)`, which need not be inner ones."""
    for i in range(rows[0], rows[1], rows[2]):
        k, rest = at(i), g[at(i)]
        for d in range(offsets.size):
            before, after = i - offsets[d], i + offsets[d]
            if before >= 0:
                rest += bands[d, k] * (s[at(before)] if before >= start else frozen[at(before)])
            if after < s.size:
                rest += bands[d, at(after)] * (s[at(after)] if after < stop else frozen[at(after)])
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
    frozen: Vector,
    s: Vector,
) -> None:
    """Two sweeps forward and two back. The second of a pair follows the first closely, and shares its reads."""
    count, lag, listed = stop - start, offsets[-1] + 8, np.array(offsets)
    for k in range(at(start), at(stop)):
        s[k] = frozen[k]

    def inner(i: int, way: int, newest: float) -> float:
        k, behind, ahead = at(i), at(i + (way < 0)), at(i + (way > 0))  # Where `bands` has the ties to i -+ way.
        rest, inverse = g[k] + bands[0, ahead] * s[at(i + way)], -1.0 / diagonal[k]
        for d in range(1, len(offsets)):
            rest += bands[d, k] * s[k - at(offsets[d])] + bands[d, k + at(offsets[d])] * s[k + at(offsets[d])]
        newest = rest * inverse + bands[0, behind] * inverse * newest
        least, most, old = low[k], high[k], s[k]
        newest = least if newest < least else newest
        newest = most if newest > most else newest
        s[k] = newest = newest if diagonal[k] > 0.0 else old
        return newest

    begin = min(2 * lag, count)
    end = max(count - lag, begin)
    for way in (1, -1):
        origin = start if way > 0 else stop - 1
        for last in (begin, max(begin - lag, 0)):
            rows = origin, origin + way * last, way
            relax_any_rows(start, stop, rows, listed, bands, diagonal, g, low, high, frozen, s)
        leading, trailing = s[origin + way * (begin - 1)], s[origin + way * max(begin - lag - 1, 0)]
        for position in range(begin, end):
            leading = inner(origin + way * position, way, leading)
            trailing = inner(origin + way * (position - lag), way, trailing)
        for first in (end, max(end - lag, 0)):
            rows = origin + way * first, origin + way * count, way
            relax_any_rows(start, stop, rows, listed, bands, diagonal, g, low, high, frozen, s)


@kernel
def smooth_down(
    start: int,
    stop: int,
    offsets: tuple[int, ...],
    bands: Vector,
    inverse: Vector,
    b: Vector,
    x: Vector,
    residual: Vector,
) -> None:
    """A forward sweep from x = 0, and the residual of the inner rows: the terms of the upper triangle."""
    newest, reach = 0.0, offsets[-1]
    for first in range(start, stop, RUN):
        last = min(first + RUN, stop)
        for i in range(first, last):
            total = b[at(i)]
            for d in range(1, len(offsets)):
                if i - offsets[d] >= start:
                    total -= bands[d, at(i)] * x[at(i - offsets[d])]
            x[at(i)] = newest = total * inverse[at(i)] - bands[0, at(i)] * inverse[at(i)] * newest
        for k in range(at(max(first - reach, start)), at(max(last - reach, start))):
            total = 0.0
            for d in range(len(offsets)):
                total -= bands[d, k + at(offsets[d])] * x[k + at(offsets[d])]
            residual[k] = total


@kernel
def outer_residual(start: int, stop: int, offsets: tuple[int, ...], bands: Vector, x: Vector, residual: Vector) -> None:
    """The rest of the residual, once every thread has swept."""
    for first, last in outer_rows(start, stop, offsets[-1]):
        for i in range(first, last):
            total = 0.0
            for d in range(len(offsets)):
                before, after = i - offsets[d], i + offsets[d]
                if 0 <= before < start:
                    total -= bands[d, at(i)] * x[at(before)]
                if after < x.size:
                    total -= bands[d, at(after)] * x[at(after)]
            residual[at(i)] = total


@kernel
def smooth_up(
    start: int, stop: int, offsets: tuple[int, ...], bands: Vector, inverse: Vector, b: Vector, x: Vector, out: Vector
) -> None:
    newest, right = (x[stop], bands[0, stop]) if stop < x.size else (0.0, 0.0)
    inner, end = start + offsets[-1], stop - offsets[-1]
    for i in range(stop - 1, start - 1, -1):
        k = at(i)
        if inner <= i < end:
            total = b[k] - bands[0, k] * x[at(i - 1)]
            for d in range(1, len(offsets)):
                total -= bands[d, k] * x[k - at(offsets[d])] + bands[d, k + at(offsets[d])] * out[k + at(offsets[d])]
        else:
            total = b[k]
            for d in range(len(offsets)):
                before, after = i - offsets[d], i + offsets[d]
                if before >= 0:
                    total -= bands[d, k] * x[at(before)]
                if d > 0 and after < x.size:
                    total -= bands[d, at(after)] * (out[at(after)] if after < stop else x[at(after)])
        out[at(i)] = newest = total * inverse[at(i)] - right * inverse[at(i)] * newest
        right = bands[0, at(i)]
