"""The eigenpairs in which a symmetric operator A differs from the identity, by Lanczos's method with restarts.

The basis is fully reorthogonalised. One Krylov space holds only one eigenvector of each eigenvalue, so a new one is
started from a random vector whenever the last has gone quiet.
"""

from collections.abc import Callable

import numpy as np
from scipy.linalg import solve_triangular

from sparsetr.arrays import EPS, Vector
from sparsetr.linalg.dense import eigen
from sparsetr.linalg.space import Space


class Lanczos:
    """The model of A is exact on every vector that has been multiplied, and its Schur complement on the rest is I.

    That is the block BFGS update of I. So it is positive definite, and it errs by as much as A's own Schur complement
    differs from I. The work is in the complement of the orthonormal rows of `excluded`, whose `dimension` is given.
    `inspect(v, v'Av)` must raise an error if that curvature is not positive.
    """

    def __init__(
        self,
        space: Space,
        product: Callable[[Vector], Vector],
        excluded: Vector,
        dimension: int,
        inspect: Callable[[Vector, float], object],
    ) -> None:
        self._space, self._product, self._inspect, self._dimension = space, product, inspect, dimension
        self._rows, self._first = excluded, len(excluded)
        self.size = 0
        # The basis vectors that have been multiplied, in that order.
        self._done: list[int] = []
        # The columns of a Cholesky factor of the model in the basis, for those vectors.
        self._factor = np.zeros((0, 0))

    @property
    def basis(self) -> Vector:
        return self._rows[self._first : self._first + self.size]

    def run(self, tol: float, most: int) -> bool:
        """Go on until a new Krylov space finds no eigenvalue further than `tol` from 1.

        Return False if that takes a basis of more than `most` vectors.
        """
        while len(self._done) < self._dimension:
            self._restart()
            quiet = length = 0
            while quiet < 2 and (index := self._waiting()) is not None:
                if self.size > most:
                    return False
                quiet = quiet + 1 if self._multiply(index) <= tol else 0
                length += 1
            if quiet == length:
                break
        return True

    def eigenpairs(self) -> tuple[Vector, Vector]:
        """Return the model's eigenvalues, and its eigenvectors as columns of coefficients in the basis."""
        factor, waiting = self._factor[: self.size, : len(self._done)], np.ones(self.size)
        waiting[self._done] = 0.0
        return eigen(factor @ factor.T + np.diag(waiting))

    def _waiting(self) -> int | None:
        """Return the newest vector if it has yet to be multiplied, or once the basis is complete, any that has."""
        waiting = np.setdiff1d(np.arange(self.size), self._done)
        newest = waiting.size and (waiting[-1] == self.size - 1 or self.size == self._dimension)
        return int(waiting[-1]) if newest else None

    def _restart(self) -> None:
        rng = np.random.default_rng([self.size, self._space.ranks.rank])
        self._extend(rng.standard_normal((self._rows.shape[1],)))

    def _multiply(self, index: int) -> float:
        """Take the product with a basis vector. Return how far that column of the Schur complement is from I's."""
        done = self._done
        column = self._extend(self._product(self.basis[index]))
        factor = self._factor[: self.size, : len(done)]
        column -= factor @ factor[index]
        column[done] = 0.0
        if not (pivot := column[index]) > 0:
            coefficients = np.zeros(self.size)
            coefficients[index] = 1.0
            if done:
                coefficients[done] = -solve_triangular(factor[done], factor[index], lower=True, trans="T")
            self._inspect(coefficients @ self.basis, pivot)
        self._factor[: self.size, len(done)] = column / np.sqrt(pivot)
        done.append(index)
        column[index] -= 1.0
        return float(np.linalg.norm(column))

    def _extend(self, vector: Vector) -> Vector:
        """Add what is new in a vector to the basis, and return the vector's coefficients."""
        space, end = self._space, self._first + self.size
        known, coefficients = self._rows[:end], np.zeros(end)
        for _ in range(2):  # Twice is enough (Parlett, 1980).
            coefficients += (part := space.gram(known, vector))
            vector = vector - part @ known
        length = np.sqrt(space.gram(vector, vector))
        if self.size == self._dimension or not length > 100 * EPS * np.linalg.norm(coefficients):
            return coefficients[self._first :]
        if end == len(self._rows):
            more = max(16, self.size // 2)
            self._rows = np.pad(self._rows, ((0, more), (0, 0)))
            self._factor = np.pad(self._factor, (0, more))
        self._rows[end] = vector / length
        self.size += 1
        return np.r_[coefficients[self._first :], length]
