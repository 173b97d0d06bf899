"""Two ways to store one triangle of a sparse symmetric matrix A for products and sweeps: by rows or by diagonals."""

from collections.abc import Callable
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from sparsetr.arrays import Indices, Matrix, Vector, ranges
from sparsetr.kernels import stencil, triangle
from sparsetr.kernels.sparse import Rows, rows_of
from sparsetr.linalg.threads import ThreadPool

# A matrix of fewer rows is never stored as `Bands`, since the time saved would not repay compiling their kernels.
SMALLEST_STENCIL = 40_000
# The hybrid smoother may diverge if a row's couplings to other chunks sum, in size, to this fraction of its diagonal.
STRONG_BORDER = 0.6


class Symmetric:
    """A symmetric matrix A, with threaded products and hybrid Gauss-Seidel sweeps.

    A hybrid sweep is Gauss-Seidel within each thread's chunk of rows and Jacobi between chunks. The forward and
    backward sweeps are for (A + diag(shift)) x = b, and take `inverse` = 1 / (smoothing_diagonal + shift).
    `smoothing_diagonal` is the diagonal of A, enlarged in any rows where the hybrid sweep could diverge.
    """

    def __init__(self, pool: ThreadPool, diagonal: Vector) -> None:
        self.pool, self.size = pool, diagonal.size
        self.diagonal = self.smoothing_diagonal = diagonal

    def product(self, x: Vector, out: Vector) -> None:
        """Set out = Ax."""
        raise NotImplementedError

    def terms(self, g: Vector, s: Vector) -> tuple[float, float]:
        """Return g's and s'As."""
        raise NotImplementedError

    def relax(self, g: Vector, low: Vector, high: Vector, s: Vector, vector: Callable[[], Vector]) -> Vector:
        """Return s after four projected Gauss-Seidel sweeps on g's + s'As/2, subject to low <= s <= high.

        Two sweeps go forward and two backward. The given s is not changed, and `vector` allocates the new vectors.
        """
        raise NotImplementedError

    def forward_sweep(self, inverse: Vector, b: Vector, x: Vector, residual: Vector) -> None:
        """Do a forward sweep from zero, and write the result to x and its residual to `residual`."""
        raise NotImplementedError

    def backward_sweep(self, inverse: Vector, b: Vector, x: Vector, out: Vector) -> None:
        """Do a backward sweep from x, and write the result to `out`."""
        raise NotImplementedError

    def dense(self) -> Vector:
        """Return a small matrix as a dense array."""
        raise NotImplementedError


class Triangle(Symmetric):
    """A matrix of any pattern, stored as its diagonal and the CSR rows of its strictly lower triangle."""

    def __init__(self, pool: ThreadPool, diagonal: Vector, lower: Rows) -> None:
        super().__init__(pool.for_rows(diagonal.size, 2 * lower.values.size + diagonal.size), diagonal)
        self.lower, begins = lower, lower.pointers[:-1]
        none = lower.columns[:0]
        self._borders = self._smoothing_borders = {0: (none, none, none, lower.values[:0])}
        if self.pool.chunk_count(self.size) > 1:
            begins = np.empty_like(begins)
            self.pool.run(triangle.find_chunk_begins, self.size, lower.pointers, lower.columns, begins)
            self._find_borders(begins)
        self._local = begins, lower.pointers[1:], lower.columns, lower.values

    def product(self, x: Vector, out: Vector) -> None:
        self._each(triangle.product, self._borders, self.diagonal, x, out)

    def terms(self, g: Vector, s: Vector) -> tuple[float, float]:
        pointers, columns, values = self.lower
        parts = self.pool.run(triangle.quadratic_terms, self.size, pointers, columns, values, self.diagonal, g, s)
        return _total(parts)

    def relax(self, g: Vector, low: Vector, high: Vector, s: Vector, vector: Callable[[], Vector]) -> Vector:
        out, lower_sums, upper_sums = vector(), vector(), vector()
        self._each(triangle.relax, self._borders, self.diagonal, g, low, high, s, out, lower_sums, upper_sums)
        return out

    def forward_sweep(self, inverse: Vector, b: Vector, x: Vector, residual: Vector) -> None:
        self.pool.run(triangle.forward_sweep, self.size, self._local, inverse, b, x, residual)
        borders = self._smoothing_borders
        if len(borders) > 1:
            self.pool.run(lambda start, _: triangle.add_border(borders[start], -1.0, x, residual), self.size)

    def backward_sweep(self, inverse: Vector, b: Vector, x: Vector, out: Vector) -> None:
        self._each(triangle.backward_sweep, self._smoothing_borders, inverse, b, x, out)

    def dense(self) -> Vector:
        pointers, columns, values = self.lower
        below = np.zeros((self.size, self.size))
        below[np.repeat(np.arange(self.size), np.diff(pointers.astype(int))), columns] = values
        return below + below.T + np.diag(self.diagonal)

    def _each(self, kernel: Any, borders: dict[int, triangle.Border], *vectors: Vector) -> None:
        """Run a kernel of `kernels/triangle.py` on every chunk, with that chunk's border."""
        self.pool.run(lambda start, stop: kernel(start, stop, self._local, borders[start], *vectors), self.size)

    def _find_borders(self, begins: Indices) -> None:
        """Collect each chunk's border, which is its couplings to other chunks, and set `smoothing_diagonal`.

        The entries of row i before `begins[i]` lie in earlier chunks. In a row with a strong border, the smoother's
        diagonal is raised by half of the border's 1-norm, as in the l1 smoothers of Baker, Falgout, Kolev and Yang
        (2011). The smoother's copy of the border gets the opposite entry, so that the two still add up to A.
        """
        pointers, columns, values = self.lower
        later = np.flatnonzero(begins != pointers[:-1])
        lengths = (begins[later] - pointers[later]).astype(int)
        places = ranges(pointers[later].astype(int), lengths)
        later, earlier = np.repeat(later, lengths), columns[places].astype(int)
        on_border, rank = np.zeros(self.size, bool), np.empty(self.size, int)
        on_border[earlier] = on_border[later] = True
        rows = np.flatnonzero(on_border)
        rank[rows] = np.arange(rows.size)
        where = rank[np.r_[earlier, later]], np.r_[later, earlier]
        couplings = csr_array((np.tile(values[places], 2), where), shape=(rows.size, self.size))
        self._borders = self._smoothing_borders = self._by_thread(rows, couplings)
        outside = abs(couplings).sum(axis=1)
        strong = np.flatnonzero(outside > STRONG_BORDER * self.diagonal[rows])
        if strong.size:
            excess = outside[strong] / 2
            self.smoothing_diagonal = self.diagonal.copy()
            self.smoothing_diagonal[rows[strong]] += excess
            excesses = csr_array((excess, (strong, rows[strong])), shape=couplings.shape)
            self._smoothing_borders = self._by_thread(rows, couplings - excesses)

    def _by_thread(self, rows: Indices, couplings: Matrix) -> dict[int, triangle.Border]:
        """Split the `couplings` of these `rows` into one border for each chunk, keyed by the chunk's first row."""
        bounds = self.pool.chunk_bounds(self.size)
        places = pairwise(np.searchsorted(rows, bounds))
        rows, pointers, columns = (
            part.astype(self.lower.columns.dtype) for part in (rows, couplings.indptr, couplings.indices)
        )
        borders = [(rows[first:last], pointers[first : last + 1], columns, couplings.data) for first, last in places]
        return dict(zip(bounds, borders, strict=False))


def lower_triangle(pool: ThreadPool, matrix: Matrix) -> Rows:
    """Return the nonzeros below the diagonal of a CSR matrix with sorted indices and no duplicates."""
    whole, n = rows_of(matrix), matrix.shape[0]
    pool, pointers = pool.for_rows(n, matrix.nnz), np.zeros(n + 1, whole.pointers.dtype)
    pool.run(triangle.count_lower, n, whole.pointers, whole.columns, whole.values, pointers[1:])
    np.cumsum(pointers, out=pointers)
    lower = Rows(pointers, np.empty(pointers[-1], pointers.dtype), np.empty(pointers[-1]))
    pool.run(triangle.copy_lower, n, whole.pointers, whole.columns, whole.values, pointers, lower.columns, lower.values)
    return lower


class Bands(Symmetric):
    """A matrix stored as a few full diagonals, as from a structured grid. `kernels/stencil.py` gives the layout."""

    def __init__(self, pool: ThreadPool, diagonal: Vector, offsets: tuple[int, ...], bands: Vector) -> None:
        super().__init__(pool, diagonal)
        self.offsets, self.bands = offsets, bands

    def product(self, x: Vector, out: Vector) -> None:
        self._each(stencil.product, self.diagonal, x, out)

    def terms(self, g: Vector, s: Vector) -> tuple[float, float]:
        return _total(self._each(stencil.quadratic_terms, self.diagonal, g, s))

    def relax(self, g: Vector, low: Vector, high: Vector, s: Vector, vector: Callable[[], Vector]) -> Vector:
        out = vector()
        self._each(stencil.relax, self.diagonal, g, low, high, s, out)
        return out

    def forward_sweep(self, inverse: Vector, b: Vector, x: Vector, residual: Vector) -> None:
        self._each(stencil.forward_sweep, inverse, b, x, residual)
        self._each(stencil.edge_residual, x, residual)

    def backward_sweep(self, inverse: Vector, b: Vector, x: Vector, out: Vector) -> None:
        self._each(stencil.backward_sweep, inverse, b, x, out)

    def has_weak_borders(self) -> bool:
        """Return whether the couplings between chunks are weak enough for the hybrid sweeps to converge."""
        return all(self._each(stencil.has_weak_borders, self.diagonal))

    def _each(self, kernel: Any, *vectors: Vector) -> list[Any]:
        """Run a kernel of `kernels/stencil.py` on every chunk."""
        return self.pool.run(kernel, self.size, self.offsets, self.bands, *vectors)


def _total(parts: list[tuple[float, float]]) -> tuple[float, float]:
    """Add up the chunks' parts of g's and s'As."""
    return np.float64(sum(part[0] for part in parts)), np.float64(sum(part[1] for part in parts))


def quickest_form(pool: ThreadPool, diagonal: Vector, matrix: Matrix) -> Symmetric:
    """Store a sorted CSR matrix as `Bands` if it is large and half fills a few diagonals, or else as a `Triangle`."""
    offsets = stencil.sampled_offsets(matrix) if diagonal.size >= SMALLEST_STENCIL else ()
    if 0 < len(offsets) <= min(stencil.MOST_BANDS, matrix.nnz / max(diagonal.size, 1)):
        bands = np.zeros((len(offsets), diagonal.size))
        pointers, columns, values = rows_of(matrix)
        if all(pool.run(stencil.fill_bands, diagonal.size, pointers, columns, values, offsets, bands)):
            return Bands(pool, diagonal, offsets, bands)
    return Triangle(pool, diagonal, lower_triangle(pool, matrix))
