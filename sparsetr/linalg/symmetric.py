"""The two forms in which a sparse symmetric matrix is kept for products and sweeps. Each stores one triangle."""

from collections.abc import Callable
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from sparsetr.arrays import Indices, Matrix, Vector, ranges
from sparsetr.kernels import stencil, triangle
from sparsetr.kernels.sparse import Rows, rows_of
from sparsetr.linalg.threads import ThreadPool

# A smaller matrix is not worth compiling more kernels for.
SMALLEST_STENCIL = 40_000
# Jacobi's method may diverge on a row whose ties to other threads reach this share of its diagonal.
RIVAL = 0.6


class Symmetric:
    """A sweep is Gauss-Seidel within each thread's rows, and Jacobi across them.

    `down` and `up` take as their `inverse` that of the `weighed` diagonal plus any shift.
    """

    def __init__(self, pool: ThreadPool, diagonal: Vector) -> None:
        self.pool, self.size = pool, diagonal.size
        self.diagonal = self.weighed = diagonal

    def product(self, x: Vector, out: Vector) -> None:
        raise NotImplementedError

    def terms(self, g: Vector, s: Vector) -> tuple[float, float]:
        """g's and s'As."""
        raise NotImplementedError

    def relax(self, g: Vector, low: Vector, high: Vector, s: Vector, vector: Callable[[], Vector]) -> Vector:
        """s after two projected sweeps each way on g's + s'As/2. `vector` gives new vectors."""
        raise NotImplementedError

    def down(self, inverse: Vector, b: Vector, x: Vector, residual: Vector) -> None:
        """A forward sweep from zero into x."""
        raise NotImplementedError

    def up(self, inverse: Vector, b: Vector, x: Vector, out: Vector) -> None:
        """A backward sweep from x into `out`."""
        raise NotImplementedError

    def dense(self) -> Vector:
        """The entries of a small matrix."""
        for unit, row in zip(np.eye(self.size), rows := np.empty((self.size, self.size)), strict=True):
            self.product(unit, row)
        return rows


class Triangle(Symmetric):
    """Any pattern, as the `lower` rows that `lower_triangle` gives."""

    def __init__(self, pool: ThreadPool, diagonal: Vector, lower: Rows) -> None:
        super().__init__(pool.for_rows(diagonal.size, 2 * lower.values.size + diagonal.size), diagonal)
        self.lower, begins = lower, lower.pointers[:-1]
        none = lower.columns[:0]
        self._borders = self._smoothing_borders = {0: (none, none, none, lower.values[:0])}
        if self.pool.shares(self.size) > 1:
            self.pool.run(triangle.skip_foreign, self.size, *lower[:2], begins := np.empty_like(begins))
            self._find_borders(begins)
        self._own = begins, lower.pointers[1:], lower.columns, lower.values

    def product(self, x: Vector, out: Vector) -> None:
        self._each(triangle.product, self._borders, self.diagonal, x, out)

    def terms(self, g: Vector, s: Vector) -> tuple[float, float]:
        return _total(self.pool.run(triangle.quadratic_terms, self.size, *self.lower, self.diagonal, g, s))

    def relax(self, g: Vector, low: Vector, high: Vector, s: Vector, vector: Callable[[], Vector]) -> Vector:
        self._each(triangle.relax, self._borders, self.diagonal, g, low, high, s, out := vector(), vector(), vector())
        return out

    def down(self, inverse: Vector, b: Vector, x: Vector, residual: Vector) -> None:
        self.pool.run(triangle.smooth_down, self.size, self._own, inverse, b, x, residual)
        if len(borders := self._smoothing_borders) > 1:
            self.pool.run(lambda start, _: triangle.add_border(borders[start], -1.0, x, residual), self.size)

    def up(self, inverse: Vector, b: Vector, x: Vector, out: Vector) -> None:
        self._each(triangle.smooth_up, self._smoothing_borders, inverse, b, x, out)

    def _each(self, kernel: Any, borders: dict[int, triangle.Border], *vectors: Vector) -> None:
        self.pool.run(lambda start, stop: kernel(start, stop, self._own, borders[start], *vectors), self.size)

    def _find_borders(self, begins: Indices) -> None:
        """A row with strong ties across its border is smoothed with a larger diagonal (Baker, Falgout, Kolev and Yang,
        2011). One more entry of the border takes the excess off again."""
        pointers, columns, values = self.lower
        later = np.flatnonzero(begins != pointers[:-1])
        lengths = (begins[later] - pointers[later]).astype(int)
        places = ranges(pointers[later].astype(int), lengths)
        later, earlier = np.repeat(later, lengths), columns[places].astype(int)
        tied, rank = np.zeros(self.size, bool), np.empty(self.size, int)
        tied[earlier] = tied[later] = True
        rows = np.flatnonzero(tied)
        rank[rows] = np.arange(rows.size)
        where = rank[np.r_[earlier, later]], np.r_[later, earlier]
        ties = csr_array((np.tile(values[places], 2), where), shape=(rows.size, self.size))
        self._borders = self._smoothing_borders = self._by_thread(rows, ties)
        outside = abs(ties).sum(axis=1)
        if (strong := np.flatnonzero(outside > RIVAL * self.diagonal[rows])).size:
            self.weighed = self.diagonal.copy()
            self.weighed[rows[strong]] += (excess := outside[strong] / 2)
            excesses = csr_array((excess, (strong, rows[strong])), shape=ties.shape)
            self._smoothing_borders = self._by_thread(rows, ties - excesses)

    def _by_thread(self, rows: Indices, ties: Matrix) -> dict[int, triangle.Border]:
        cuts = self.pool.cuts(self.size)
        places = pairwise(np.searchsorted(rows, cuts))
        rows, pointers, columns = (part.astype(self.lower.columns.dtype) for part in (rows, ties.indptr, ties.indices))
        borders = [(rows[first:last], pointers[first : last + 1], columns, ties.data) for first, last in places]
        return dict(zip(cuts, borders, strict=False))


def lower_triangle(pool: ThreadPool, matrix: Matrix) -> Rows:
    """The nonzeros below the diagonal of canonical CSR."""
    whole, n = rows_of(matrix), matrix.shape[0]
    pool, pointers = pool.for_rows(n, matrix.nnz), np.zeros(n + 1, whole.pointers.dtype)
    pool.run(triangle.count_lower, n, *whole, pointers[1:])
    np.cumsum(pointers, out=pointers)
    lower = Rows(pointers, np.empty(pointers[-1], pointers.dtype), np.empty(pointers[-1]))
    pool.run(triangle.copy_lower, n, *whole, *lower)
    return lower


class Bands(Symmetric):
    """A few full diagonals, as from a structured grid."""

    def __init__(self, pool: ThreadPool, diagonal: Vector, offsets: tuple[int, ...], bands: Vector) -> None:
        super().__init__(pool, diagonal)
        self.offsets, self.bands = offsets, bands

    def product(self, x: Vector, out: Vector) -> None:
        self._each(stencil.product, self.diagonal, x, out)

    def terms(self, g: Vector, s: Vector) -> tuple[float, float]:
        return _total(self._each(stencil.quadratic_terms, self.diagonal, g, s))

    def relax(self, g: Vector, low: Vector, high: Vector, s: Vector, vector: Callable[[], Vector]) -> Vector:
        self._each(stencil.relax, self.diagonal, g, low, high, s, out := vector())
        return out

    def down(self, inverse: Vector, b: Vector, x: Vector, residual: Vector) -> None:
        self._each(stencil.smooth_down, inverse, b, x, residual)
        self._each(stencil.outer_residual, x, residual)

    def up(self, inverse: Vector, b: Vector, x: Vector, out: Vector) -> None:
        self._each(stencil.smooth_up, inverse, b, x, out)

    def is_separable(self) -> bool:
        """Whether the ties between threads are weak enough for Jacobi's method."""
        return all(self._each(stencil.is_separable, self.diagonal))

    def _each(self, kernel: Any, *vectors: Vector) -> list[Any]:
        return self.pool.run(kernel, self.size, self.offsets, self.bands, *vectors)


def _total(parts: list[tuple[float, float]]) -> tuple[float, float]:
    return np.float64(sum(part[0] for part in parts)), np.float64(sum(part[1] for part in parts))


def quickest_form(pool: ThreadPool, diagonal: Vector, matrix: Matrix) -> Symmetric:
    """For canonical CSR with this diagonal."""
    offsets = stencil.sampled_offsets(matrix) if diagonal.size >= SMALLEST_STENCIL else ()
    if 0 < len(offsets) <= min(stencil.MOST_BANDS, matrix.nnz / max(diagonal.size, 1)):  # They must be half full.
        bands = np.zeros((len(offsets), diagonal.size))
        if all(pool.run(stencil.fill_bands, diagonal.size, *rows_of(matrix), offsets, bands)):
            return Bands(pool, diagonal, offsets, bands)
    return Triangle(pool, diagonal, lower_triangle(pool, matrix))
