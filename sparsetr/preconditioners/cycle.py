"""A multigrid hierarchy whose diagonal shift changes in O(n), and its V-cycle."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache, partial

import numpy as np

from sparsetr.arrays import Matrix, Vector
from sparsetr.kernels import multigrid, sparse
from sparsetr.linalg.dense import cholesky
from sparsetr.linalg.symmetric import Triangle, lower_triangle
from sparsetr.linalg.threads import ThreadPool
from sparsetr.preconditioners.base import Inverse
from sparsetr.preconditioners.coarsening import COARSEST
from sparsetr.preconditioners.factors import definite_inverse
from sparsetr.preconditioners.smoothers import Level, NotDefinite, with_positive_diagonal


@dataclass(frozen=True)
class Coarse:
    """A coarse level: its matrix, as its diagonal and the triangle below, and the weights that move vectors to it.

    The `restriction` P' interpolates too. `spread` holds the row sums of |P|, unless the weights are positive and
    add up to one.
    """

    diagonal: Vector
    lower: sparse.Rows
    restriction: sparse.Rows
    spread: Vector | None

    @classmethod
    def of(cls, restriction: Matrix, matrix: Matrix, pool: ThreadPool) -> "Coarse":
        weights = restriction.data
        if not np.isfinite(weights).all():
            raise NotDefinite
        uneven = weights.min() < 0 or abs(weights.max() - 1) > 1e-6
        spread = np.ravel(abs(restriction).sum(axis=0)).astype(float) if uneven else None
        matrix, diagonal = with_positive_diagonal(matrix, matrix.diagonal())
        single = sparse.rows_of(restriction)._replace(values=weights.astype(np.float32, copy=False))
        return cls(diagonal, lower_triangle(pool, matrix), single, spread)


class Transfer:
    """Moves vectors between a level and the next."""

    def __init__(self, fine_size: int, coarse: Coarse, pool: ThreadPool) -> None:
        self._spread = coarse.spread
        self._restriction, entries = coarse.restriction, coarse.restriction.values.size
        self._team, self._fine_team = (pool.for_rows(size, entries) for size in (coarse.diagonal.size, fine_size))
        self._touching = cache(partial(multigrid.rows_touching, *coarse.restriction[:2]))
        self._coarse = np.empty(coarse.diagonal.size)
        # Row sums of |P|'C|P| bound P'CP. Where weights are positive and add up to one, these are P'c.
        self._sizes = self._restriction
        if coarse.spread is not None:
            self._sizes = self._restriction._replace(values=np.abs(self._restriction.values))

    def restrict(self, fine: Vector) -> Vector:
        self._team.run(sparse.product, self._coarse.size, *self._restriction, fine, self._coarse)
        return self._coarse

    def restrict_shift(self, shift: Vector) -> Vector:
        shift = shift if self._spread is None else shift * self._spread
        self._team.run(sparse.product, self._coarse.size, *self._sizes, shift, self._coarse)
        return self._coarse

    def add_interpolated(self, coarse: Vector, fine: Vector) -> None:
        def share(start: int, stop: int) -> None:
            multigrid.add_transposed(start, stop, *self._touching(start, stop), *self._restriction, coarse, fine)

        self._fine_team.run(share, fine.size)


class Hierarchy:
    """The levels of one matrix. Raises `NotDefinite` if they show it to be indefinite."""

    def __init__(self, finest: Level, coarse: Iterable[Coarse], pool: ThreadPool) -> None:
        self.levels = [finest]
        self.coarse: list[Coarse] = []
        self._transfers: list[Transfer] = []
        for level in coarse:
            self.coarse.append(level)
            self._transfers.append(Transfer(self.levels[-1].size, level, pool))
            self.levels.append(Level(Triangle(pool, level.diagonal, level.lower)))
        # Where coarsening gave out early the couplings are weak, and smoothing alone serves the last level.
        last = self.levels[-1]
        self._coarsest = last.form.dense() if last.size <= COARSEST else None
        if self._coarsest is not None:
            scale = last.form.diagonal**-0.5
            if cholesky(scale[:, None] * self._coarsest * scale, 1e-6) is None:
                raise NotDefinite

    def follow(self, finest: Level) -> None:
        """Put another matrix on top of the same coarse levels."""
        self.levels[0] = finest

    def shifted_inverse(self, shift: Vector) -> Inverse:
        """One V-cycle for the matrix plus diag(shift).

        A level with diagonal d hands down c d / (c + d), not c: however large c is, it only pins its
        own unknown, and a pinned unknown holds its neighbours with the stiffness d.
        """
        for level, transfer in zip(self.levels, self._transfers, strict=False):
            shift = transfer.restrict_shift(level.set_shift(shift))
        self.levels[-1].set_shift(shift)
        solve = None if self._coarsest is None else definite_inverse(self._coarsest, shift)[0]
        return partial(self._cycle, solve, 0)

    def _cycle(self, solve_coarsest: Inverse | None, depth: int, b: Vector) -> Vector:
        level, last = self.levels[depth], depth == len(self._transfers)
        if last and solve_coarsest is not None:
            return solve_coarsest(b)
        x, work = level.down(b)
        if not last:
            transfer = self._transfers[depth]
            transfer.add_interpolated(self._cycle(solve_coarsest, depth + 1, transfer.restrict(work)), x)
        return level.up(b, x, work)
