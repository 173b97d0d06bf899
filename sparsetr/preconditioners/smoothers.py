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
    """Raised when the matrix of a level proves not to be positive definite."""


class Level:
    """The smoother of one level, for (A + diag(shift)) x = b. By default it alternates between two work vectors."""

    def __init__(self, form: Symmetric) -> None:
        self.form, self.size = form, form.size
        self._inverse_diagonal = np.empty(self.size)
        self._work_vector: Callable[[], Vector] = partial(next, cycle([np.empty(self.size), np.empty(self.size)]))

    def use_work_vectors(self, vector: Callable[[], Vector]) -> None:
        """Get each work vector by calling `vector`, so that the level holds none between cycles."""
        self._work_vector = vector

    def set_shift(self, shift: Vector) -> Vector:
        """Use the shift c from now on. Return c d / (c + d) for the next level, where d is the smoother's diagonal."""
        out = self._work_vector()
        self.form.pool.run(shift_level, self.size, self.form.smoothing_diagonal, shift, self._inverse_diagonal, out)
        return out

    def presmooth(self, b: Vector) -> tuple[Vector, Vector]:
        """Do a forward Gauss-Seidel sweep from x = 0, and return x and its residual."""
        x, residual = self._work_vector(), self._work_vector()
        self.form.forward_sweep(self._inverse_diagonal, b, x, residual)
        return x, residual

    def postsmooth(self, b: Vector, x: Vector, out: Vector) -> Vector:
        """Do a backward Gauss-Seidel sweep from x, and return the result in `out`."""
        self.form.backward_sweep(self._inverse_diagonal, b, x, out)
        return out


def with_positive_diagonal(matrix: Matrix, diagonal: Vector) -> tuple[Matrix, Vector]:
    """Return the matrix and its diagonal, with the mean diagonal entry put on the diagonal of each zero row.

    A zero row belongs to a variable that f ignores. Any other diagonal entry that is not positive raises `NotDefinite`.
    """
    if diagonal.min() > 0:
        return matrix, diagonal
    empty = np.ravel(abs(matrix).sum(axis=1)) == 0
    if not np.all((diagonal > 0) | empty):
        raise NotDefinite
    matrix = canonical(matrix + diags_array(empty * (diagonal.mean() or 1.0)))
    return matrix, matrix.diagonal()


def level_of(matrix: Matrix, diagonal: Vector, pool: ThreadPool, form: Symmetric | None = None) -> Level:
    """Return the smoother of a matrix. It reuses `form`, a stored form of that matrix, if sweeps on it converge."""
    if form is None or (isinstance(form, Bands) and not form.has_weak_borders()):
        form = Triangle(pool, diagonal, lower_triangle(pool, matrix))
    return Level(form)
