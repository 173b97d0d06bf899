"""A multiple of the metric plus a matrix of low rank."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from sparsetr.arrays import Vector
from sparsetr.linalg.space import Space

# Columns per block of a Gram matrix: the scaled copy of a block stays small.
BLOCK = 4096
# Where the active set method converges at all, it has nearly done so by now.
ACTIVE_SET_ROUNDS = 5


@dataclass(frozen=True)
class LowRank:
    """B = sigma W + U' K U, with W the metric, U in `rows`, K in `core` and K^-1 in `inverse_core`."""

    space: Space
    sigma: float
    rows: Vector
    core: Vector
    inverse_core: Vector

    def product(self, v: Vector) -> Vector:
        return self.sigma * self.space.weights * v + (self.core @ self.space.gram(self.rows, v)) @ self.rows

    def curvature(self, v: Vector) -> float:
        """v'Bv."""
        along = self.space.gram(self.rows, v)
        return self.sigma * self.space.norm(v) ** 2 + np.dot(along @ self.core, along)

    def shifted_inverse(self, shift: Vector) -> Callable[[Vector], Vector]:
        """(B + diag(shift))^-1."""
        inverse = 1.0 / (self.sigma * self.space.weights + shift)
        return self._woodbury(inverse, weighted_gram(self.space, self.rows, inverse))

    def minimise_in_box(self, g: Vector, low: Vector, high: Vector, s: Vector) -> Vector:
        """A point of low <= s <= high where g's + s'Bs/2 is no higher than at s, and usually least.

        This is the primal-dual active set method. It need not converge, so the best point seen is kept.
        """
        space, diagonal = self.space, self.sigma * self.space.weights
        slope = g + self.product(s)
        best, least = s, space.dot(g + slope, s) / 2
        free, gram = np.zeros(space.size, dtype=bool), np.zeros_like(self.core)
        for attempt in range(ACTIVE_SET_ROUNDS):
            target = s - slope / diagonal
            was_free, free = free, (low < target) & (target < high)
            held = np.where(free, s, np.clip(target, low, high))
            if attempt and not space.any((free != was_free) | (held != s)):
                break
            changed = np.flatnonzero(free != was_free)
            update = np.zeros_like(gram)
            for start in range(0, changed.size, BLOCK):
                part = changed[start : start + BLOCK]
                columns = self.rows[:, part]
                update += (columns * (np.where(free[part], 1.0, -1.0) / diagonal[part])) @ columns.T
            gram += space.ranks.sum(update)
            s = held - self._woodbury(free / diagonal, gram)(g + self.product(held))
            slope = g + self.product(s)
            feasible = np.clip(s, low, high)
            if (value := space.dot(g, feasible) + self.curvature(feasible) / 2) < least:
                best, least = feasible, value
            elif attempt:
                break
        return best

    def _woodbury(self, inverse: Vector, gram: Vector) -> Callable[[Vector], Vector]:
        """(diag(1 / inverse) + U'KU)^-1, given U diag(inverse) U'."""
        if not len(self.rows):
            return lambda r: inverse * r
        capacitance = self.inverse_core + gram
        scale = 1.0 / np.sqrt(np.abs(capacitance).max(axis=1))
        factors, pivots, _ = lapack.dgetrf(scale[:, None] * capacitance * scale)

        def solve(r: Vector) -> Vector:
            z = inverse * r
            along = scale * lapack.dgetrs(factors, pivots, scale * self.space.gram(self.rows, z))[0]
            return z - inverse * (along @ self.rows)

        return solve


def weighted_gram(space: Space, rows: Vector, weights: Vector) -> Vector:
    """rows diag(weights) rows', for positive weights."""
    total = np.zeros((len(rows), len(rows)))
    for start in range(0, space.size if len(rows) else 0, BLOCK):
        block = rows[:, start : start + BLOCK] * np.sqrt(weights[start : start + BLOCK])
        total += block @ block.T
    return space.ranks.sum(total)
