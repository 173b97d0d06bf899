"""A multiple of the metric plus a matrix of low rank."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from sparsetr.arrays import Vector
from sparsetr.linalg.space import Space

# Columns per block of a Gram matrix: the scaled copy of a block stays small.
BLOCK = 4096


@dataclass(frozen=True)
class LowRank:
    """B = sigma W + U' K U, with W the metric, the rows of U in `rows` and K^-1 in `inverse_core`."""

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
        return self.sigma * self.space.norm(v) ** 2 + along @ self.core @ along

    def shifted_inverse(self, shift: Vector) -> Callable[[Vector], Vector]:
        """(B + diag(shift))^-1, by the Woodbury identity."""
        inverse = 1.0 / (self.sigma * self.space.weights + shift)
        if not len(self.rows):
            return lambda r: inverse * r
        capacitance = self.inverse_core + weighted_gram(self.space, self.rows, inverse)
        scale = 1.0 / np.sqrt(np.abs(capacitance).max(axis=1))
        balanced = np.nan_to_num(scale[:, None] * capacitance * scale)
        values, vectors = scipy.linalg.eigh(balanced, check_finite=False)
        vectors *= scale[:, None]

        def solve(r: Vector) -> Vector:
            z = inverse * r
            return z - inverse * (vectors @ (self.space.gram(self.rows, z) @ vectors / values) @ self.rows)

        return solve


def weighted_gram(space: Space, rows: Vector, weights: Vector) -> Vector:
    """rows diag(weights) rows', for positive weights."""
    total = np.zeros((len(rows), len(rows)))
    for start in range(0, space.size, BLOCK):
        block = rows[:, start : start + BLOCK] * np.sqrt(weights[start : start + BLOCK])
        total += block @ block.T
    return space.ranks.sum(total)
