"""Turns an operator into a matrix, where that takes fewer products than CG would."""

from collections.abc import Callable

import numpy as np
from scipy.sparse import csr_array

from sparsetr.arrays import Matrix, Vector
from sparsetr.linalg.space import Space

# An interior-point solve by CG seldom takes fewer products than this, unless its preconditioner knows the operator.
FEW_PRODUCTS = 200
# So many rows are formed in any case, and so many entries at most.
FEW_ROWS, MOST_ENTRIES = 20, 2e7


def is_worth_forming(space: Space, rows: int, products: float) -> bool:
    """Return whether an operator with so many rows should be formed, if a solve without that takes so many products."""
    needed = min(rows, space.size) if space.ranks.count == 1 else rows
    return needed <= FEW_ROWS or (needed <= products and rows * space.global_size <= MOST_ENTRIES)


class FormedOperator:
    """The entries of an operator at successive iterates. One product shows whether the last matrix still serves."""

    def __init__(self, space: Space) -> None:
        self._space = space
        self._latest: Matrix | None = None

    def matrix(self, rows: int, times: Callable[[Vector], Vector], transposed: Callable[[Vector], Vector]) -> Matrix:
        space, latest = self._space, self._latest
        if latest is not None and rows > 1:
            y = np.random.default_rng(0).uniform(0.5, 1.5, rows)
            if not space.any(~(np.abs(transposed(y) - y @ latest) <= 1e-13 * (y @ abs(latest)))):
                return latest
        if space.size < rows and space.ranks.count == 1:
            entries = np.reshape([times(unit) for unit in np.eye(space.size)], (space.size, rows)).T.copy()
        else:
            entries = np.reshape([transposed(unit) for unit in np.eye(rows)], (rows, space.size))
        sparse = rows > FEW_ROWS and 3 * np.count_nonzero(entries) < entries.size
        self._latest = csr_array(entries) if sparse else entries
        return self._latest
