"""A multigrid hierarchy whose diagonal shift changes in O(n), and its V-cycle."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial

import numpy as np

from sparsetr.arrays import Matrix, Vector
from sparsetr.kernels import multigrid, sparse
from sparsetr.linalg.dense import cholesky
from sparsetr.linalg.team import Team
from sparsetr.preconditioners.base import Inverse
from sparsetr.preconditioners.coarsening import COARSEST
from sparsetr.preconditioners.factors import definite_inverse
from sparsetr.preconditioners.smoothers import Level, NotDefinite, level_of


@dataclass(frozen=True)
class Coarse:
    """A coarse level: its matrix, and the weights that move vectors between it and the level above.

    `spread` holds the row sums of |P|, unless the weights are positive and add up to one.
    """

    matrix: Matrix
    interpolation: sparse.Rows
    restriction: sparse.Rows
    spread: Vector | None

    @classmethod
    def of(cls, interpolation: Matrix, restriction: Matrix, matrix: Matrix) -> "Coarse":
        if not np.isfinite(interpolation.data).all():
            raise NotDefinite
        # Single precision is plenty for these weights. Both are rounded alike, so the cycle stays symmetric.
        up, down = (
            sparse.rows_of(each)._replace(values=each.data.astype(np.float32)) for each in (interpolation, restriction)
        )
        uneven = interpolation.data.min() < 0 or abs(interpolation.data.max() - 1) > 1e-6
        spread = np.empty(n := interpolation.shape[0]) if uneven else None
        if spread is not None:
            sparse.product(0, n, *up[:2], np.abs(up.values), np.ones(matrix.shape[0]), spread)
        return cls(matrix, up, down, spread)


class Transfer:
    """Moves vectors between a level and the next."""

    def __init__(self, coarse: Coarse, team: Team) -> None:
        self._team, self._spread = team, coarse.spread
        self._interpolation, self._restriction = coarse.interpolation, coarse.restriction
        self._coarse = np.empty(coarse.matrix.shape[0])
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
        self._team.run(multigrid.add_product, fine.size, *self._interpolation, coarse, fine)


class Hierarchy:
    """The levels of one matrix. Raises `NotDefinite` if they show it to be indefinite."""

    def __init__(self, finest: Level, coarse: Iterable[Coarse], team: Team) -> None:
        self.levels = [finest]
        self.coarse: list[Coarse] = []
        self._transfers: list[Transfer] = []
        for level in coarse:
            self.coarse.append(level)
            self._transfers.append(Transfer(level, team))
            self.levels.append(level_of(level.matrix, team))
        # Where coarsening gave out early the couplings are weak, and smoothing alone serves the last level.
        last = self.levels[-1]
        self._coarsest = last.matrix.toarray() if last.size <= COARSEST else None
        if self._coarsest is not None:
            scale = last.diagonal**-0.5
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
        residual = level.down(b)
        if not last:
            transfer = self._transfers[depth]
            transfer.add_interpolated(self._cycle(solve_coarsest, depth + 1, transfer.restrict(residual)), level.x)
        return level.up(b)
