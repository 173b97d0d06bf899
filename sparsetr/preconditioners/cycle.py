"""The multigrid V-cycle for A + diag(shift). The hierarchy is built for A alone, and takes a new shift in O(n)."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache, partial

import numpy as np
from scipy.sparse import csr_array, tril

from sparsetr.arrays import Matrix, Vector
from sparsetr.kernels import multigrid, sparse
from sparsetr.linalg.dense import cholesky
from sparsetr.linalg.symmetric import Triangle, lower_triangle
from sparsetr.linalg.threads import ThreadPool
from sparsetr.preconditioners.base import Inverse
from sparsetr.preconditioners.coarsening import LARGEST_FACTORISED, canonical
from sparsetr.preconditioners.factors import modified_cholesky
from sparsetr.preconditioners.smoothers import Level, NotDefinite, with_positive_diagonal

# At most this fraction of a shift gets Galerkin products of its own. The surface of a body has fewer unknowns.
GALERKIN_FRACTION = 0.1
# The coarsest matrix gets this fraction of its diagonal added. P holds a null vector of A only to single precision,
# and an exact solve would answer that error with a vast multiple of the vector.
COARSEST_SHIFT = 1e-8


@dataclass(frozen=True)
class Coarse:
    """The stored data of one coarse level.

    Its matrix P'AP is held as the `diagonal` and the strictly `lower` triangle. `restriction` is P' in single
    precision, and serves for interpolation too. `spread` holds the row sums of |P|. It is None if no weight is negative
    and the largest is one, in which case the rows are taken to sum to one.
    """

    diagonal: Vector
    lower: sparse.Rows
    restriction: sparse.Rows
    spread: Vector | None

    @classmethod
    def of(cls, restriction: Matrix, matrix: Matrix, pool: ThreadPool) -> "Coarse":
        """Convert P' and P'AP to the stored form. Raises `NotDefinite` if they show that A is not positive definite."""
        weights = restriction.data
        if not np.isfinite(weights).all():
            raise NotDefinite
        uneven = weights.min() < 0 or abs(weights.max() - 1) > 1e-6
        spread = np.ravel(abs(restriction).sum(axis=0)).astype(float) if uneven else None
        matrix, diagonal = with_positive_diagonal(matrix, matrix.diagonal())
        single = sparse.rows_of(restriction)._replace(values=weights.astype(np.float32, copy=False))
        return cls(diagonal, lower_triangle(pool, matrix), single, spread)


class Transfer:
    """Restriction and interpolation between two adjacent levels. All restrictions return the same work vector."""

    def __init__(self, fine_size: int, coarse: Coarse, pool: ThreadPool) -> None:
        self._row_sums = coarse.spread
        self._restriction = coarse.restriction
        pointers, columns, weights = coarse.restriction
        self._coarse_pool = pool.for_rows(coarse.diagonal.size, weights.size)
        self._fine_pool = pool.for_rows(fine_size, weights.size)
        self._rows_touching = cache(partial(multigrid.rows_touching, pointers, columns))
        self._coarse = np.empty(coarse.diagonal.size)
        self._absolute_restriction = self._restriction
        if coarse.spread is not None:
            self._absolute_restriction = self._restriction._replace(values=np.abs(self._restriction.values))

    def restrict(self, fine: Vector) -> Vector:
        """Return P' fine."""
        return self._product(self._restriction, fine)

    def restrict_shift(self, shift: Vector) -> Vector:
        """Return the row sums of |P|'C|P| for C = diag(shift). As a diagonal matrix, they bound P'CP from above.

        If the rows of P are nonnegative and sum to one, this is just P' shift.
        """
        shift = shift if self._row_sums is None else shift * self._row_sums
        return self._product(self._absolute_restriction, shift)

    def restrict_matrix(self, matrix: Matrix) -> Matrix:
        """Return P'MP for a symmetric M. The work is small if most rows of M are empty."""
        touched = np.flatnonzero(np.diff(matrix.indptr))
        part = _as_matrix(self._restriction, matrix.shape[0])[:, touched]
        return csr_array(part @ (matrix[touched][:, touched] @ part.T))

    def add_interpolated(self, coarse: Vector, fine: Vector) -> None:
        """Add P coarse to `fine`."""
        pointers, columns, weights = self._restriction

        def chunk(start: int, stop: int) -> None:
            first, last = self._rows_touching(start, stop)
            multigrid.add_transposed(start, stop, first, last, pointers, columns, weights, coarse, fine)

        self._fine_pool.run(chunk, fine.size)

    def _product(self, rows: sparse.Rows, fine: Vector) -> Vector:
        out = self._coarse
        self._coarse_pool.run(sparse.product, out.size, rows.pointers, rows.columns, rows.values, fine, out)
        return out


class Hierarchy:
    """The levels of one matrix, finest first. Raises `NotDefinite` if they show that it is not positive definite.

    `mixed` says that a coarse unknown moves several PDE components, as a rotation does.
    """

    def __init__(self, finest: Level, coarse: Iterable[Coarse], pool: ThreadPool, mixed: bool = False) -> None:
        self.levels, self._pool, self._mixed = [finest], pool, mixed
        self.coarse: list[Coarse] = []
        self._transfers: list[Transfer] = []
        for level in coarse:
            self.coarse.append(level)
            self._transfers.append(Transfer(self.levels[-1].size, level, pool))
            self.levels.append(Level(Triangle(pool, level.diagonal, level.lower)))
        # If coarsening stalled on a large level, its couplings are weak, and smoothing alone is enough there.
        last = self.levels[-1]
        self._coarsest = last.form.dense() if last.size <= LARGEST_FACTORISED else None
        if self._coarsest is not None:
            scale = last.form.diagonal**-0.5
            if cholesky(scale[:, None] * self._coarsest * scale, 1e-6) is None:
                raise NotDefinite

    def replace_finest(self, finest: Level) -> None:
        """Use another matrix on the finest level, and keep the coarse levels."""
        self.levels[0] = finest

    def shifted_inverse(self, shift: Vector) -> Inverse:
        """Return a function that applies one V(1,1)-cycle, from zero, for A + diag(shift).

        A level with diagonal d and shift c passes c d / (c + d) to the next level, not c. This is the stiffness of two
        springs in series: however large c is, it can only fix its own unknown, and a fixed unknown holds its neighbours
        with the stiffness d.
        """
        shift_passed, coarsest = self.levels[0].set_shift(shift), self._coarsest
        if self._mixed and self.coarse:
            self._add_galerkin_shifts(shift_passed)
            coarsest = None if coarsest is None else self.levels[-1].form.dense()
        for level, transfer in zip(self.levels[1:], self._transfers, strict=True):
            shift = transfer.restrict_shift(shift_passed)
            shift_passed = level.set_shift(shift)
        solve = (
            None if coarsest is None else modified_cholesky(coarsest, shift + COARSEST_SHIFT * coarsest.diagonal())[0]
        )
        return partial(self._cycle, solve, 0)

    def _add_galerkin_shifts(self, shift: Vector) -> None:
        """Move the largest entries out of `shift` into a matrix C, and add P'CP to the matrix of each coarse level.

        A diagonal bound on P'CP would make a body that rests on a floor stick to it.
        """
        relative, most = shift / self.levels[0].form.diagonal, int(GALERKIN_FRACTION * shift.size)
        chosen = np.flatnonzero(relative)
        if chosen.size > most:
            chosen = np.argpartition(-relative, most)[:most]
        term = csr_array((shift[chosen], (chosen, chosen)), shape=(shift.size, shift.size))
        shift[chosen] = 0.0
        for depth, (coarse, transfer) in enumerate(zip(self.coarse, self._transfers, strict=True), 1):
            term = transfer.restrict_matrix(term)
            lower = canonical(_as_matrix(coarse.lower, coarse.diagonal.size) + tril(term, -1, "csr"))
            self.levels[depth] = Level(Triangle(self._pool, coarse.diagonal + term.diagonal(), sparse.rows_of(lower)))

    def _cycle(self, solve_coarsest: Inverse | None, depth: int, b: Vector) -> Vector:
        """Apply the V-cycle from level `depth` down to the right-hand side b."""
        level, last = self.levels[depth], depth == len(self._transfers)
        if last and solve_coarsest is not None:
            return solve_coarsest(b)
        x, residual = level.presmooth(b)
        if not last:
            transfer = self._transfers[depth]
            correction = self._cycle(solve_coarsest, depth + 1, transfer.restrict(residual))
            transfer.add_interpolated(correction, x)
        return level.postsmooth(b, x, out=residual)


def _as_matrix(rows: sparse.Rows, width: int) -> Matrix:
    pointers, columns = (part.view(f"i{part.itemsize}") for part in rows[:2])
    return csr_array((rows.values, columns, pointers), shape=(pointers.size - 1, width))
