"""Products and Gauss-Seidel sweeps for a symmetric matrix whose strictly lower triangle is stored by rows.

Each kernel works on one thread's chunk `start:stop`. A row gathers from the earlier rows of its chunk and scatters to
them, so that one pass serves both triangles. The couplings to other chunks are the chunk's `border`. A sweep is hybrid:
Gauss-Seidel within the chunk and Jacobi across the border, so the result does not depend on timing.
"""

from typing import TypeAlias

from sparsetr.arrays import Indices, Vector
from sparsetr.kernels.hints import prefetch
from sparsetr.kernels.jit import ONE, kernel, unsigned

# The couplings within chunks: where those of each row begin and end, and the columns and values of the triangle.
Local: TypeAlias = tuple[Indices, Indices, Indices, Vector]
# A chunk's couplings to other chunks: the rows that have any, and the CSR pointers, columns and values of those.
Border: TypeAlias = tuple[Indices, Indices, Indices, Vector]


@kernel
def count_lower(start: int, stop: int, pointers: Indices, columns: Indices, values: Vector, counts: Indices) -> None:
    """Set counts[i] to the number of nonzeros in row i below the diagonal."""
    for i in range(unsigned(start), unsigned(stop)):
        count, k, end = 0, unsigned(pointers[i]), pointers[i + ONE]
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
    """Copy the nonzeros below the diagonal to the `out_` arrays, whose pointers are already set."""
    for i in range(unsigned(start), unsigned(stop)):
        k, m, end = unsigned(pointers[i]), unsigned(out_pointers[i]), out_pointers[i + ONE]
        while m < end:
            out_columns[m], out_values[m] = columns[k], values[k]
            m, k = m + unsigned(values[k] != 0.0), k + ONE


@kernel
def find_chunk_begins(start: int, stop: int, pointers: Indices, columns: Indices, begins: Indices) -> None:
    """Set begins[i] to the position of the first entry of row i whose column is not in an earlier chunk."""
    for i in range(unsigned(start), unsigned(stop)):
        k, end = unsigned(pointers[i]), pointers[i + ONE]
        while k < end and columns[k] < start:
            k += ONE
        begins[i] = k


@kernel
def add_border(border: Border, factor: float, x: Vector, out: Vector) -> None:
    """Add factor Bx to `out`, where B is the border."""
    rows, pointers, columns, values = border
    for row in range(unsigned(rows.size)):
        total = 0.0
        for k in range(pointers[row], pointers[row + ONE]):
            total += values[k] * x[columns[k]]
        out[rows[row]] += factor * total


@kernel
def copy_with_border(start: int, stop: int, border: Border, factor: float, x: Vector, b: Vector, out: Vector) -> None:
    """Set out = b + factor Bx in this chunk, where B is the border."""
    for i in range(unsigned(start), unsigned(stop)):
        out[i] = b[i]
    add_border(border, factor, x, out)


@kernel
def product(start: int, stop: int, local: Local, border: Border, diagonal: Vector, x: Vector, out: Vector) -> None:
    """Set out = Ax in this chunk."""
    begins, ends, columns, values = local
    for i in range(unsigned(start), unsigned(stop)):
        entry = x[i]
        total = diagonal[i] * entry
        for k in range(begins[i], ends[i]):
            prefetch(columns, values, k, 1)
            j, value = columns[k], values[k]
            total += value * x[j]
            out[j] += value * entry
        out[i] = total
    add_border(border, 1.0, x, out)


@kernel
def quadratic_terms(
    start: int, stop: int, pointers: Indices, columns: Indices, values: Vector, diagonal: Vector, g: Vector, s: Vector
) -> tuple[float, float]:
    """Return this chunk's parts of g's and s'As. It reads whole rows of the triangle, so it needs no border."""
    slope = half = 0.0
    for i in range(unsigned(start), unsigned(stop)):
        total = 0.5 * diagonal[i] * s[i]
        for k in range(pointers[i], pointers[i + ONE]):
            prefetch(columns, values, k, 1)
            total += values[k] * s[columns[k]]
        slope += g[i] * s[i]
        half += total * s[i]
    return slope, 2.0 * half


@kernel
def forward_sweep(start: int, stop: int, local: Local, inverse: Vector, b: Vector, x: Vector, residual: Vector) -> None:
    """Do a forward sweep from x = 0, with `inverse` as the reciprocal of the diagonal.

    It also writes the residual, which after such a sweep is -Ux for the strictly upper triangle U. The caller has to
    subtract the border's part once every chunk has finished.
    """
    begins, ends, columns, values = local
    for i in range(unsigned(start), unsigned(stop)):
        begin, end, total = begins[i], ends[i], b[i]
        for k in range(begin, end):
            prefetch(columns, values, k, 1)
            total -= values[k] * x[columns[k]]
        x[i] = new = total * inverse[i]
        residual[i] = 0.0
        for k in range(begin, end):
            residual[columns[k]] -= values[k] * new


@kernel
def backward_sweep(
    start: int, stop: int, local: Local, border: Border, inverse: Vector, b: Vector, x: Vector, out: Vector
) -> None:
    """Do a backward sweep from x into `out`. It is the adjoint of `forward_sweep`, so the V-cycle is symmetric.

    The entries of each row are read backwards too, which suits the prefetcher and updates the next row first.
    """
    copy_with_border(start, stop, border, -1.0, x, b, out)
    begins, ends, columns, values = local
    i = unsigned(stop)
    while i > unsigned(start):
        i -= ONE
        begin, end, old = unsigned(begins[i]), unsigned(ends[i]), 0.0
        k = end
        while k > begin:
            prefetch(columns, values, k, -1)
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
    local: Local,
    border: Border,
    diagonal: Vector,
    g: Vector,
    low: Vector,
    high: Vector,
    initial: Vector,
    s: Vector,
    lower_sums: Vector,
    upper_sums: Vector,
) -> None:
    """Do two symmetric projected Gauss-Seidel sweeps on g's + s'As/2, from `initial` into s.

    Each half-sweep leaves its triangle's sums in `lower_sums` or `upper_sums` for the next, and so does half the work
    of a product (Conrad and Wallach, 1977). A variable with a_ii <= 0 is left as it is.
    """
    begins, ends, columns, values = local
    for i in range(unsigned(start), unsigned(stop)):
        s[i] = entry = initial[i]
        upper_sums[i] = 0.0
        for k in range(begins[i], ends[i]):
            prefetch(columns, values, k, 1)
            upper_sums[columns[k]] += values[k] * entry
    for _ in range(2):
        copy_with_border(start, stop, border, 1.0, initial, g, lower_sums)
        for i in range(unsigned(start), unsigned(stop)):
            total, inverse = lower_sums[i], -1.0 / diagonal[i]
            for k in range(begins[i], ends[i]):
                prefetch(columns, values, k, 1)
                total += values[k] * s[columns[k]]
            new = (total + upper_sums[i]) * inverse
            lower_sums[i], upper_sums[i] = total, 0.0
            if diagonal[i] > 0.0:
                new = low[i] if new < low[i] else new
                s[i] = high[i] if new > high[i] else new
        i = unsigned(stop)
        while i > unsigned(start):
            i -= ONE
            begin, end = unsigned(begins[i]), unsigned(ends[i])
            new = (lower_sums[i] + upper_sums[i]) * (-1.0 / diagonal[i])
            new = low[i] if new < low[i] else new
            new = high[i] if new > high[i] else new
            s[i] = new = new if diagonal[i] > 0.0 else s[i]
            while end > begin:
                prefetch(columns, values, end, -1)
                end -= ONE
                upper_sums[columns[end]] += values[end] * new
