"""Loops over the rows `start:stop` of a symmetric matrix of which the triangle below the diagonal is stored.

A row gathers from the earlier rows of its thread and scatters to them, so that one pass serves both triangles. The ties
to other threads' rows are a thread's `border`. A sweep is Gauss-Seidel within a thread and Jacobi across the border, so
that the result does not depend on timing.
"""

from typing import TypeAlias

import numpy as np

from sparsetr.arrays import Indices, Vector
from sparsetr.kernels.jit import kernel

# Where the ties of each row within its thread begin and end, and their columns and values.
Own: TypeAlias = tuple[Indices, Indices, Indices, Vector]
# The numbers of its rows, and their pointers, columns and values.
Border: TypeAlias = tuple[Indices, Indices, Indices, Vector]

ONE = np.uint64(1)
at = np.uint64


@kernel
def count_lower(start: int, stop: int, pointers: Indices, columns: Indices, values: Vector, counts: Indices) -> None:
    """The nonzeros of each row below the diagonal."""
    for i in range(at(start), at(stop)):
        count, k, end = 0, at(pointers[i]), pointers[i + ONE]
        while k < end and columns[k] < i:
            count, k = count + (values[k] != 0.0), k + ONE
        counts[i] = count


@kernel
def copy_lower(
    start: int,
    stop: int,
    pointers: Indices,
    columns: Indices,
    values: Vector,
    out_pointers: Indices,
    out_columns: Indices,
    out_values: Vector,
) -> None:
    for i in range(at(start), at(stop)):
        k, m, end = at(pointers[i]), at(out_pointers[i]), out_pointers[i + ONE]
        while m < end:
            out_columns[m], out_values[m] = columns[k], values[k]
            m, k = m + at(values[k] != 0.0), k + ONE


@kernel
def skip_foreign(start: int, stop: int, pointers: Indices, columns: Indices, begins: Indices) -> None:
    """Where each row's ties to earlier threads end."""
    for i in range(at(start), at(stop)):
        k, end = at(pointers[i]), pointers[i + ONE]
        while k < end and columns[k] < start:
            k += ONE
        begins[i] = k


@kernel
def add_border(border: Border, factor: float, x: Vector, out: Vector) -> None:
    """Add this multiple of the border's product with x."""
    rows, pointers, columns, values = border
    for row in range(at(rows.size)):
        total = 0.0
        for k in range(pointers[row], pointers[row + ONE]):
            total += values[k] * x[columns[k]]
        out[rows[row]] += factor * total


@kernel
def start_from(start: int, stop: int, border: Border, factor: float, x: Vector, b: Vector, out: Vector) -> None:
    """out = b, with this multiple of the border's product with x."""
    for i in range(at(start), at(stop)):
        out[i] = b[i]
    add_border(border, factor, x, out)


@kernel
def product(start: int, stop: int, own: Own, border: Border, diagonal: Vector, x: Vector, out: Vector) -> None:
    begins, ends, columns, values = own
    for i in range(at(start), at(stop)):
        entry = x[i]
        total = diagonal[i] * entry
        for k in range(begins[i], ends[i]):
            j, value = columns[k], values[k]
            total += value * x[j]
            out[j] += value * entry
        out[i] = total
    add_border(border, 1.0, x, out)


@kernel
def quadratic_terms(
    start: int, stop: int, pointers: Indices, columns: Indices, values: Vector, diagonal: Vector, g: Vector, s: Vector
) -> tuple[float, float]:
    """g's and s'As, from the whole of each row of the triangle."""
    slope = half = 0.0
    for i in range(at(start), at(stop)):
        total = 0.5 * diagonal[i] * s[i]
        for k in range(pointers[i], pointers[i + ONE]):
            total += values[k] * s[columns[k]]
        slope += g[i] * s[i]
        half += total * s[i]
    return slope, 2.0 * half


@kernel
def smooth_down(start: int, stop: int, own: Own, inverse: Vector, b: Vector, x: Vector, residual: Vector) -> None:
    """A forward sweep from x = 0, and its residual apart from the border: the terms of the upper triangle."""
    begins, ends, columns, values = own
    for i in range(at(start), at(stop)):
        begin, end, total = begins[i], ends[i], b[i]
        for k in range(begin, end):
            total -= values[k] * x[columns[k]]
        x[i] = new = total * inverse[i]
        residual[i] = 0.0
        for k in range(begin, end):
            residual[columns[k]] -= values[k] * new


@kernel
def smooth_up(
    start: int, stop: int, own: Own, border: Border, inverse: Vector, b: Vector, x: Vector, out: Vector
) -> None:
    """A backward sweep from x into `out`: the transpose of `smooth_down`, so that the cycle is symmetric.

    All is read backwards, which suits the prefetcher, and serves the next row first.
    """
    start_from(start, stop, border, -1.0, x, b, out)
    (begins, ends, columns, values), i = own, at(stop)
    while i > at(start):
        i -= ONE
        begin, end, old = at(begins[i]), at(ends[i]), 0.0
        k = end
        while k > begin:
            k -= ONE
            old += values[k] * x[columns[k]]
        out[i] = new = (out[i] - old) * inverse[i]
        while end > begin:
            end -= ONE
            out[columns[end]] -= values[end] * new


@kernel
def relax(
    start: int,
    stop: int,
    own: Own,
    border: Border,
    diagonal: Vector,
    g: Vector,
    low: Vector,
    high: Vector,
    frozen: Vector,
    s: Vector,
    lower: Vector,
    upper: Vector,
) -> None:
    """Projected sweeps on g's + s'As/2 from `frozen` into s, forward and back, twice.

    Each sweep leaves its triangle's sums in `lower` or `upper` for the next, and so does half the work of a product
    (Conrad and Wallach, 1977). A row without positive curvature is left as it is.
    """
    begins, ends, columns, values = own
    for i in range(at(start), at(stop)):
        s[i] = entry = frozen[i]
        upper[i] = 0.0
        for k in range(begins[i], ends[i]):
            upper[columns[k]] += values[k] * entry
    for _ in range(2):
        start_from(start, stop, border, 1.0, frozen, g, lower)
        for i in range(at(start), at(stop)):
            total, inverse = lower[i], -1.0 / diagonal[i]
            for k in range(begins[i], ends[i]):
                total += values[k] * s[columns[k]]
            new = (total + upper[i]) * inverse
            lower[i], upper[i] = total, 0.0
            if diagonal[i] > 0.0:
                new = low[i] if new < low[i] else new
                s[i] = high[i] if new > high[i] else new
        i = at(stop)
        while i > at(start):
            i -= ONE
            begin, end = at(begins[i]), at(ends[i])
            new = (lower[i] + upper[i]) * (-1.0 / diagonal[i])
            new = low[i] if new < low[i] else new
            new = high[i] if new > high[i] else new
            s[i] = new = new if diagonal[i] > 0.0 else s[i]
            while end > begin:
                end -= ONE
                upper[columns[end]] += values[end] * new
