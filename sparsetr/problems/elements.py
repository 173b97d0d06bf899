"""Partially separable functions: sums of one small formula over many tuples of variables."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import csr_array

from sparsetr.arrays import index_type
from sparsetr.problems.jets import Formula, Jet
from sparsetr.problems.problem import Vector


class Elements:
    """The values ``formula(*x[i + offsets])``, one for each i in `anchors`, and their sum.

    An index beyond either end of x reads zero. Several of the published formulas overflow inside their boxes:
    the result is then infinite or NaN, without a warning.
    """

    def __init__(self, n: int, formula: Formula, anchors: ArrayLike, offsets: Sequence[int]) -> None:
        columns = np.add.outer(np.asarray(offsets), anchors)
        self._columns = np.where((columns >= 0) & (columns < n), columns, n).astype(index_type(n))
        self._n, self._formula = n, formula

    def values(self, x: Vector) -> Vector:
        return self._evaluate(x, 0).value

    def jacobian(self, x: Vector) -> csr_array:
        """Return the derivative of `values`."""
        count = self._columns.shape[1]
        return self._assemble(self._evaluate(x, 1).gradient, np.arange(count), self._columns, count)

    def gradient(self, x: Vector) -> Vector:
        """Return the gradient of the sum."""
        parts = np.broadcast_to(self._evaluate(x, 1).gradient, self._columns.shape)
        return np.bincount(self._columns.ravel(), parts.ravel(), self._n + 1)[:-1].astype(np.float64)

    def hessian(self, x: Vector) -> csr_array:
        """Return the Hessian of the sum."""
        return self._assemble(self._evaluate(x, 2).hessian, self._columns[:, None], self._columns, self._n)

    def _evaluate(self, x: Vector, order: int) -> Jet:
        with np.errstate(all="ignore"):
            return self._formula(*Jet.arguments(np.append(x, 0.0)[self._columns], order))

    def _assemble(self, entries: Vector, rows: ArrayLike, columns: ArrayLike, height: int) -> csr_array:
        data, i, j = np.broadcast_arrays(entries, rows, columns)
        inside = (i < height) & (j < self._n)
        return csr_array((data[inside], (i[inside], j[inside])), shape=(height, self._n))
