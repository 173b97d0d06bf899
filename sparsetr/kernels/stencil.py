"""The loops of `sparse`, `relaxation` and `multigrid`, for a symmetric matrix with a few full diagonals.

A structured grid gives such a matrix. With no indices and one triangle to read, these move a third of the
memory. bands[d, i] is the entry (i, i - offsets[d]), and offsets[0] is 1. `offsets` is a tuple, so that the
loops over it unroll. A sweep keeps its newest value in a register, because each row waits for it.
"""

from typing import NamedTuple

import numpy as np

from sparsetr.arrays import Indices, Matrix, Vector
from sparsetr.kernels.jit import kernel
from sparsetr.kernels.sparse import rows_of, scattered_rows

# Enough for the nine-point stencil in 2-D and the seven-point one in 3-D.
MOST_BANDS = 4
# The offsets are read from this many rows, and then checked on all.
SAMPLE = 16
at = np.uint64  # An unsigned index needs no test for a negative one.


class Stencil(NamedTuple):
    offsets: tuple[int, ...]
    bands: Vector
    diagonal: Vector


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
def product(
    start: int, stop: int, offsets: tuple[int, ...], bands: Vector, diagonal: Vector, x: Vector, out: Vector
) -> None:
    for i in range(start, stop):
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
    n = s.size
    for i in range(start, stop):
        s[at(i)] = frozen[at(i)]
    for way in (1, -1):
        i = start if way > 0 else stop - 1
        newest = frozen[at(i - way)] if 0 <= i - way < n else 0.0
        for _ in range(stop - start):
            rest = g[at(i)]
            for d in range(1, len(offsets)):
                before, after = i - offsets[d], i + offsets[d]
                if before >= 0:
                    rest += bands[d, at(i)] * (s[at(before)] if before >= start else frozen[at(before)])
                if after < n:
                    rest += bands[d, at(after)] * (s[at(after)] if after < stop else frozen[at(after)])
            left, right = bands[0, at(i)], bands[0, at(i + 1)] if i + 1 < n else 0.0
            if 0 <= i + way < n:
                ahead = s[at(i + way)] if start <= i + way < stop else frozen[at(i + way)]
                rest += (right if way > 0 else left) * ahead
            if diagonal[at(i)] > 0.0:
                inverse = -1.0 / diagonal[at(i)]
                newest = rest * inverse + (left if way > 0 else right) * inverse * newest
                newest = low[at(i)] if newest < low[at(i)] else newest
                s[at(i)] = newest = high[at(i)] if newest > high[at(i)] else newest
            else:
                newest = s[at(i)]
            i += way


@kernel
def smooth_down(
    start: int, stop: int, offsets: tuple[int, ...], bands: Vector, inverse: Vector, b: Vector, x: Vector
) -> None:
    newest = 0.0
    for i in range(start, stop):
        total = b[at(i)]
        for d in range(1, len(offsets)):
            if i - offsets[d] >= start:
                total -= bands[d, at(i)] * x[at(i - offsets[d])]
        x[at(i)] = newest = total * inverse[at(i)] - bands[0, at(i)] * inverse[at(i)] * newest


@kernel
def residual_after_sweep(
    start: int, stop: int, offsets: tuple[int, ...], bands: Vector, x: Vector, residual: Vector
) -> None:
    for i in range(start, stop):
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
    for i in range(stop - 1, start - 1, -1):
        total = b[at(i)]
        for d in range(len(offsets)):
            before, after = i - offsets[d], i + offsets[d]
            if before >= 0:
                total -= bands[d, at(i)] * x[at(before)]
            if d > 0 and after < x.size:
                total -= bands[d, at(after)] * (out[at(after)] if after < stop else x[at(after)])
        out[at(i)] = newest = total * inverse[at(i)] - right * inverse[at(i)] * newest
        right = bands[0, at(i)]
