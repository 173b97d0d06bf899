"""The finite bounds on v = (s, t), where s is the step of a quadratic program and t holds the slacks of its rows."""

import numpy as np

from sparsetr.arrays import Vector
from sparsetr.constraints.program import QuadraticProgram
from sparsetr.kernels.affine import REMOTE


class Inequalities:
    """Bound k says that sign[k] * (v[index[k]] - limit[k]) >= 0. Over MPI, s is this rank's and t is on every rank.

    Attributes
    ----------
    movable, finite
        Whether each entry of v may move, which the slack of an equality may not; and which of its bounds then count.
    nearest
        The v within its bounds that is nearest to zero.
    count
        The number of bounds on all ranks.
    """

    def __init__(self, program: QuadraticProgram) -> None:
        space, self._n = program.jacobian.space, program.g.size
        self._ranks, self._size = space.ranks, space.global_size + program.y.size
        self.lower = lower = np.concatenate([program.low, program.below])
        self.upper = upper = np.concatenate([program.high, program.above])
        self.nearest = np.clip(0.0, lower, upper)
        self.movable = np.concatenate([np.ones(self._n, bool), program.below < program.above])
        self.finite = np.stack([lower > -REMOTE, upper < REMOTE], axis=1) & self.movable[:, None]
        index, side = np.nonzero(self.finite)
        self.index, self.sign = np.ascontiguousarray(index), 1.0 - 2.0 * side
        self.limit = np.where(side, upper[index], lower[index])
        self._own = int(np.searchsorted(index, self._n))
        self.count = self.pair_dot(self.sign, self.sign)

    def distances(self, v: Vector) -> Vector:
        return self.sign * (v[self.index] - self.limit)

    def force(self, z: Vector) -> Vector:
        """Return the force on v of these multipliers of the bounds."""
        return np.bincount(self.index, self.sign * z, self.lower.size).astype(float, copy=False)

    def dot(self, a: Vector, b: Vector) -> float:
        """Return a'b for two vectors like v."""
        return self._total(a, b, self._n)

    def pair_dot(self, a: Vector, b: Vector) -> float:
        """Return a'b for two vectors with an entry for each bound."""
        return self._total(a, b, self._own)

    def mean_square(self, a: Vector) -> float:
        return self.dot(a, a) / self._size

    def largest(self, a: Vector) -> float:
        return self._ranks.max(np.abs(a).max(initial=0.0))

    def _total(self, a: Vector, b: Vector, own: int) -> float:
        return np.dot(a, b) if self._ranks.count == 1 else self._ranks.sum(a[:own] @ b[:own]) + np.dot(a[own:], b[own:])
