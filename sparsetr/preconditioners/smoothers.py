"""One level of multigrid, with its Gauss-Seidel smoother."""

from collections.abc import Callable
from functools import partial
from itertools import cycle

import numpy as np
from scipy.sparse import diags_array

from sparsetr.arrays import Matrix, Vector
from sparsetr.kernels.multigrid import shift_level
from sparsetr.linalg.symmetric import Bands, Symmetric, Triangle, lower_triangle
from sparsetr.linalg.threads import ThreadPool
from sparsetr.preconditioners.coarsening import canonical


class NotDefinite(Exception):
    """A level's matrix has shown that it is not positive definite."""


class Level:
    """A matrix, with a sweep each way."""

    def __init__(self, form: Symmetric) -> None:
        self.form, self.size = form, form.size
        self._inverse = np.empty(self.size)
        self._vector: Callable[[], Vector] = partial(next, cycle([np.empty(self.size), np.empty(self.size)]))

    def borrowing(self, vector: Callable[[], Vector]) -> "Level":
        """Take the work vectors from this function, and hold none between cycles. Otherwise two take turns."""
        self._vector = vector
        return self

    def set_shift(self, shift: Vector) -> Vector:
        """Smooth with this shift from now on. Return its saturated form, in a work vector."""
        self.form.pool.run(shift_level, self.size, self.form.weighed, shift, self._inverse, out := self._vector())
        return out

    def down(self, b: Vector) -> tuple[Vector, Vector]:
        """Smooth from zero. Return x and its residual."""
        self.form.down(self._inverse, b, x := self._vector(), residual := self._vector())
        return x, residual

    def up(self, b: Vector, x: Vector, out: Vector) -> Vector:
        """Smooth x once more, into `out`."""
        self.form.up(self._inverse, b, x, out)
        return out


def with_positive_diagonal(matrix: Matrix, diagonal: Vector) -> tuple[Matrix, Vector]:
    """A variable that f ignores has an empty row, which gets an entry. Any other diagonal entry must be positive."""
    if diagonal.min() > 0:
        return matrix, diagonal
    empty = np.ravel(abs(matrix).sum(axis=1)) == 0
    if not np.all((diagonal > 0) | empty):
        raise NotDefinite
    matrix = canonical(matrix + diags_array(empty * (diagonal.mean() or 1.0)))
    return matrix, matrix.diagonal()


def level_of(matrix: Matrix, diagonal: Vector, pool: ThreadPool, form: Symmetric | None = None) -> Level:
    """`form` is that of the same matrix, if there is one already."""
    if form is None or (isinstance(form, Bands) and not form.is_separable()):
        form = Triangle(pool, diagonal, lower_triangle(pool, matrix))
    return Level(form)
