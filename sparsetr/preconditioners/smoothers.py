"""One level of multigrid, with its Gauss-Seidel smoother."""

from collections.abc import Callable
from functools import partial
from itertools import cycle
from typing import Any

import numpy as np
from scipy.sparse import diags_array

from sparsetr.arrays import Matrix, Vector
from sparsetr.kernels import multigrid, stencil
from sparsetr.kernels.sparse import rows_of
from sparsetr.linalg.team import Team
from sparsetr.preconditioners.coarsening import canonical

# While the diagonal is within this factor of 1, float32 can hold every entry that matters.
SINGLE_RANGE = 1e25


class NotDefinite(Exception):
    """A level's matrix has shown that it is not positive definite."""


class Level:
    """A matrix, with a sweep each way."""

    def __init__(self, matrix: Matrix, team: Team, diagonal: Vector) -> None:
        self.matrix, self.size, self._team = matrix, matrix.shape[0], team
        self.diagonal = self._weighed = diagonal
        self._inverse = np.empty(self.size)
        self._vector: Callable[[], Vector] = partial(next, cycle([np.empty(self.size), np.empty(self.size)]))

    def borrowing(self, vector: Callable[[], Vector]) -> "Level":
        """Take the work vectors from this function, and hold none between cycles. Otherwise two take turns."""
        self._vector = vector
        return self

    def set_shift(self, shift: Vector) -> Vector:
        """Smooth with this shift from now on. Return its saturated form, in a work vector."""
        self._team.run(multigrid.shift_level, self.size, self._weighed, shift, self._inverse, out := self._vector())
        return out

    def down(self, b: Vector) -> tuple[Vector, Vector]:
        """Smooth from zero. Return x and its residual."""
        raise NotImplementedError

    def up(self, b: Vector, x: Vector, out: Vector) -> Vector:
        """Smooth x once more, into `out`."""
        raise NotImplementedError


class SplitLevel(Level):
    """Each thread has the halves of its own rows. A smoother needs no more than single precision."""

    def __init__(self, matrix: Matrix, team: Team, diagonal: Vector) -> None:
        super().__init__(matrix, team, diagonal)
        single = diagonal.min() > 1 / SINGLE_RANGE and diagonal.max() < SINGLE_RANGE
        self._weighed = np.empty(self.size)
        self._halves: dict[int, tuple[Any, ...]] = dict(team.run(self._split, self.size, "f4" if single else "f8"))

    def down(self, b: Vector) -> tuple[Vector, Vector]:
        x, out = self._vector(), self._vector()
        self._each(multigrid.smooth_down, slice(3), self._inverse, b, x)
        self._each(multigrid.residual_after_sweep, slice(3, 6), x, out)
        return x, out

    def up(self, b: Vector, x: Vector, out: Vector) -> Vector:
        self._each(multigrid.smooth_up, slice(7), self._inverse, b, x, out)
        return out

    def _split(self, start: int, stop: int, precision: str) -> tuple[int, tuple[Any, ...]]:
        """The room that is left untouched costs no memory."""
        rows, count = rows_of(self.matrix), stop - start
        room = int(rows.pointers[stop] - rows.pointers[start]) + 1
        lower, upper = ((np.empty(count + 1, "u4"), np.empty(room, "u4"), np.empty(room, precision)) for _ in range(2))
        halves = *lower, *upper, np.empty(count, "u4")
        multigrid.split_rows(start, stop, *rows, self.diagonal, self._weighed, *halves)
        return start, halves

    def _each(self, kernel: Any, part: slice, *vectors: Vector) -> None:
        self._team.run(lambda start, stop: kernel(start, stop, *self._halves[start][part], *vectors), self.size)


class StencilLevel(Level):
    def __init__(self, matrix: Matrix, team: Team, diagonal: Vector, quick: stencil.Stencil) -> None:
        super().__init__(matrix, team, diagonal)
        self._bands = quick.offsets, quick.bands

    def down(self, b: Vector) -> tuple[Vector, Vector]:
        x, out = self._vector(), self._vector()
        self._team.run(stencil.smooth_down, self.size, *self._bands, self._inverse, b, x)
        self._team.run(stencil.residual_after_sweep, self.size, *self._bands, x, out)
        return x, out

    def up(self, b: Vector, x: Vector, out: Vector) -> Vector:
        self._team.run(stencil.smooth_up, self.size, *self._bands, self._inverse, b, x, out)
        return out


def level_of(matrix: Matrix, team: Team, diagonal: Vector | None = None, quick: stencil.Stencil | None = None) -> Level:
    """`quick` is the same matrix as a stencil."""
    diagonal = matrix.diagonal() if diagonal is None else diagonal
    if not diagonal.min() > 0:
        # A variable that f ignores has an empty row. Any other diagonal entry must be positive.
        empty = np.ravel(abs(matrix).sum(axis=1)) == 0
        if not np.all((diagonal > 0) | empty):
            raise NotDefinite
        matrix = canonical(matrix + diags_array(empty * (diagonal.mean() or 1.0)))
        diagonal = matrix.diagonal()
    # Jacobi across threads converges only where the ties between their rows are weak.
    if quick and all(team.run(stencil.is_separable, diagonal.size, quick.offsets, quick.bands, diagonal)):
        return StencilLevel(matrix, team, diagonal, quick)
    return SplitLevel(matrix, team, diagonal)
