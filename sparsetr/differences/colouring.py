"""A sparse Hessian from a few products, by colouring its columns (Curtis, Powell and Reid, 1974)."""

from collections.abc import Callable
from functools import cache

import numpy as np
from scipy.sparse import csr_array, eye_array

from sparsetr.arrays import Indices, Matrix, Vector
from sparsetr.kernels.sparse import greedy_colours


def colour_columns(pattern: Matrix) -> Indices:
    """Return a colour 0, 1, ... for each column of a CSR pattern, such that no row holds a colour twice."""
    by_column = pattern.tocsc()
    colours = np.full(pattern.shape[1], -1, dtype=np.int32)
    greedy_colours(by_column.indptr, by_column.indices, pattern.indptr, pattern.indices, colours)
    return colours


class Colouring:
    """Recovers matrices of one symmetric pattern, from one matrix-vector product for each colour.

    Columns of one colour have no row in common, so the product with their sum shows each of their entries by itself.
    """

    def __init__(self, pattern: Matrix) -> None:
        n = pattern.shape[0]
        # A stored zero counts, since the pattern may be the Hessian at a point where that entry vanishes.
        given = csr_array(pattern)
        marks = csr_array((np.ones(given.nnz, dtype=bool), given.indices, given.indptr), shape=given.shape)
        self._pattern = csr_array(marks + marks.T + eye_array(n, dtype=bool, format="csr"))
        self._pattern.sort_indices()
        self.full = self._pattern.nnz == n * n
        self._colours = colour_columns(self._pattern)
        self._rows = np.repeat(np.arange(n, dtype=self._pattern.indices.dtype), np.diff(self._pattern.indptr))
        entry_colours = self._colours[self._pattern.indices]
        order = np.argsort(entry_colours, kind="stable")
        self._entries = np.split(order, np.cumsum(np.bincount(entry_colours))[:-1])
        self._mirror = self._with_values(np.arange(self._pattern.nnz)).T.tocsr().data

    def recover(self, product: Callable[[Vector], Vector], probe: Vector) -> Matrix:
        """Return the symmetric part of the matrix that `product` applies, as a dense array if the pattern is full.

        Column j enters its colour's vector with the weight probe[j], which must not be zero.
        """
        if self.full and probe.size:
            columns = np.array([product(unit) for unit in np.diag(probe)]) / probe[:, None]
            return (columns + columns.T) / 2
        values = np.empty(self._pattern.nnz)
        for colour, entries in enumerate(self._entries):
            values[entries] = product(np.where(self._colours == colour, probe, 0.0))[self._rows[entries]]
        values /= probe[self._pattern.indices]
        return self._with_values((values + values[self._mirror]) / 2)

    def _with_values(self, values: Vector | Indices) -> Matrix:
        return csr_array((values, self._pattern.indices, self._pattern.indptr), shape=self._pattern.shape)


@cache
def full_colouring(n: int) -> Colouring:
    """Return the colouring of a dense n by n matrix. It is cached, since its set-up would be much of a small solve."""
    return Colouring(np.ones((n, n)))
