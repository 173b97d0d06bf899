"""A diagonal plus a matrix of low rank: BFGS in compact form (Byrd, Nocedal and Schnabel, 1994)."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sparsetr.arrays import Indices, Vector
from sparsetr.kernels import pairs
from sparsetr.linalg.dense import lu_solver
from sparsetr.linalg.space import Space

# Columns per block of a Gram matrix: the scaled copy of a block stays small.
BLOCK = 4096
# The search for the free variables ends after so many passes, or after one that gains less than this share.
MOST_PASSES, SETTLED = 16, 0.05
# Its steps are damped after so many rounds, since it may then be cycling.
UNDAMPED = 3


@dataclass(frozen=True)
class Pairs:
    """The pairs (s, y) in these slots of `rows`, oldest first, and a diagonal D. U stacks every Ds on every y."""

    space: Space
    rows: Vector
    slots: Indices
    base: Vector

    def project(self, v: Vector) -> Vector:
        """Uv."""
        return self.space.sum(pairs.dots, self.rows, self.slots, self.base * v, v)

    def expand(self, c: Vector) -> Vector:
        """U'c."""
        out = self.space.vector()
        self.space.each(pairs.expand, self.rows, self.slots, self.base, c, out)
        return out

    def gram(self, weights: Vector, both: bool = True) -> Vector:
        """U diag(weights) U' over the positive weights, on this rank. Or only its top left quarter."""
        total = np.zeros(((1 + both) * self.slots.size,) * 2)
        for start in range(0, self.space.size if self.slots.size else 0, BLOCK):
            block = pairs.gather(start, start + BLOCK, self.rows, self.slots, self.base, weights, both)
            if block.size:
                total += block @ block.T
        return total


@dataclass(frozen=True)
class LowRank(Pairs):
    """B = diag(diagonal) + U' M^-1 U, with M in `middle`. The diagonal is at least D."""

    diagonal: Vector
    middle: Vector

    @cached_property
    def _scale(self) -> Vector:
        return np.abs(self.middle.diagonal()) ** -0.5

    @cached_property
    def _core(self) -> Callable[[Vector], Vector]:
        return lu_solver(self.middle, self._scale)

    @property
    def sound(self) -> bool:
        """False if round-off has made M singular."""
        return bool(np.isfinite(self._core(1 / self._scale)).all())

    def product(self, v: Vector) -> Vector:
        return self.diagonal * v + self.expand(self._core(self.project(v)))

    def plus(self, root: Vector) -> "LowRank":
        """B + root' root. Each row of `root` enters as the y of a pair whose s is zero."""
        old, count = self.slots.size, self.slots.size + len(root)
        rows, middle = np.zeros((2 * count, self.space.size)), np.eye(2 * count)
        for k, slot in enumerate(self.slots):
            rows[2 * k : 2 * k + 2] = self.rows[2 * slot : 2 * slot + 2]
        rows[2 * old + 1 :: 2] = root
        kept = np.r_[:old, count : count + old]
        middle[np.ix_(kept, kept)] = self.middle
        return replace(self, rows=rows, slots=np.arange(count, dtype=self.slots.dtype), middle=middle)

    def curvature(self, v: Vector) -> float:
        """v'Bv."""
        along = self.project(v)
        return self.space.dot(v, v, self.diagonal) + np.dot(along, self._core(along))

    def shifted_inverse(self, shift: Vector) -> Callable[[Vector], Vector]:
        """(B + diag(shift))^-1, by Woodbury's formula."""
        inverse = 1.0 / (self.diagonal + shift)
        if not self.slots.size:
            return lambda r: inverse * r
        solve = lu_solver(self.middle + self.space.ranks.sum(self.gram(inverse)), self._scale)
        return lambda r: inverse * (r - self.expand(solve(self.project(inverse * r))))

    def minimise_in_box(self, g: Vector, low: Vector, high: Vector) -> tuple[Vector, float, float]:
        """An s in low <= s <= high where g's + s'Bs/2 is about least; and its g's and s'Bs.

        At the minimum, s is -(g + U'c) / diagonal, clipped to the box, where Mc = Us. Newton's method solves that
        for c. It need not converge, so the best point on the way from zero to any s is kept. The first s is the
        projected gradient step, which gives the decrease of a Cauchy step.
        """
        space, middle, scale = self.space, self.middle, self._scale
        free, change, jacobian = space.copy(0.0), space.vector(), middle
        best, value = (space.copy(0.0), 0.0, 0.0), 0.0
        c = start = newton = np.zeros(len(middle))
        solve, level, share, rounds = self._core, np.inf, 1.0, 0
        for attempt in range(MOST_PASSES):
            s = space.vector()
            total = space.sum(
                pairs.box_point, self.rows, self.slots, self.base, self.diagonal, c, g, low, high, s, free, change
            )
            along, (slope, square, changes) = total[:-3], total[-3:]
            error = self._core(along) - c
            curvature = square + np.dot(along, c + error)
            t = min(1.0, -slope / curvature) if slope < 0 < curvature else 0.0
            before, reached = value, t * (slope + t * curvature / 2)
            if reached < value:
                best, value = (s if t == 1 else t * s, t * slope, t * t * curvature), reached
            # For the c of a solution, this is s'Bs too.
            settled = (
                abs(np.dot(along, error)) <= -SETTLED * value and reached == value and before < (1 - SETTLED) * value
            )
            if attempt and share == 1 and (not changes or settled):
                break
            residual = middle @ c - along
            if rounds > UNDAMPED and share > 1e-3 and not np.linalg.norm(solve(residual) / scale) < level:
                share /= 4
            else:
                weights, free = change / self.diagonal, free + change
                jacobian = jacobian + space.ranks.sum(self.gram(weights) - (self.gram(-weights) if attempt else 0.0))
                solve = lu_solver(jacobian, scale)
                start, newton, share, rounds = c, -solve(residual), min(1.0, 4 * share), rounds + 1
                level = float(np.linalg.norm(newton / scale))
            c = start + share * newton
        return best
