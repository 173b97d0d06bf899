"""A diagonal matrix plus one of low rank: the compact form of BFGS (Byrd, Nocedal and Schnabel, 1994)."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sparsetr.arrays import Indices, Vector
from sparsetr.kernels import pairs
from sparsetr.linalg.dense import lu_solver
from sparsetr.linalg.space import Space

# A Gram matrix is summed over blocks of this many columns, so that the scaled copy of a block stays small.
BLOCK = 4096
# `minimise_in_box` evaluates at most this many points.
MOST_PASSES = 16
# It stops sooner once both the latest improvement and the estimated error are within this fraction of the best value.
LEAST_PROGRESS = 0.05
# After this many Newton steps the iteration may be cycling, so further steps are damped if need be.
UNDAMPED_STEPS = 3


@dataclass(frozen=True)
class Pairs:
    """The 2m by n matrix U = [DS Y]' of m secant pairs (s, y), with D = diag(base).

    The pair in slot k has its s in `rows[2k]` and its y in `rows[2k + 1]`. `slots` lists those in use, oldest first.
    """

    space: Space
    rows: Vector
    slots: Indices
    base: Vector

    def project(self, v: Vector) -> Vector:
        """Return Uv."""
        return self.space.sum(pairs.dots, self.rows, self.slots, self.base * v, v)

    def expand(self, c: Vector) -> Vector:
        """Return U'c."""
        out = self.space.vector()
        self.space.each(pairs.expand, self.rows, self.slots, self.base, c, out)
        return out

    def gram(self, weights: Vector, both: bool = True) -> Vector:
        """Return this MPI rank's part of U diag(max(weights, 0)) U', or of its top left block unless `both`."""
        order = 2 * self.slots.size if both else self.slots.size
        total = np.zeros((order, order))
        for start in range(0, self.space.size if self.slots.size else 0, BLOCK):
            block = pairs.gather(start, start + BLOCK, self.rows, self.slots, self.base, weights, both)
            if block.size:
                total += block @ block.T
        return total


@dataclass(frozen=True)
class LowRank(Pairs):
    """The matrix B = diag(diagonal) + U' M^-1 U, with M in `middle`. No entry of `diagonal` is below that of D."""

    diagonal: Vector
    middle: Vector

    @cached_property
    def _scale(self) -> Vector:
        """The scaling that gives M a diagonal of unit size."""
        return np.abs(self.middle.diagonal()) ** -0.5

    @cached_property
    def _solve_middle(self) -> Callable[[Vector], Vector]:
        """The function that applies M^-1."""
        return lu_solver(self.middle, self._scale)

    @property
    def invertible(self) -> bool:
        """Whether M can be inverted. Round-off may have made it singular."""
        return bool(np.isfinite(self._solve_middle(1 / self._scale)).all())

    def product(self, v: Vector) -> Vector:
        """Return Bv."""
        return self.diagonal * v + self.expand(self._solve_middle(self.project(v)))

    def curvature(self, v: Vector) -> float:
        """Return v'Bv."""
        Uv = self.project(v)
        return self.space.dot(v, v, self.diagonal) + np.dot(Uv, self._solve_middle(Uv))

    def shifted_inverse(self, shift: Vector) -> Callable[[Vector], Vector]:
        """Return a function that applies (B + diag(shift))^-1, by the Sherman-Morrison-Woodbury formula."""
        inverse = 1.0 / (self.diagonal + shift)
        if not self.slots.size:
            return lambda r: inverse * r
        solve = lu_solver(self.middle + self.space.ranks.sum(self.gram(inverse)), self._scale)
        return lambda r: inverse * (r - self.expand(solve(self.project(inverse * r))))

    def minimise_in_box(self, g: Vector, low: Vector, high: Vector) -> tuple[Vector, float, float]:
        """Minimise g's + s'Bs/2 approximately, subject to low <= s <= high. Return s, g's and s'Bs.

        At the minimum, s(c) = -(g + U'c) / diagonal, clipped to the box, where c solves Mc = Us(c). A semismooth Newton
        method solves that small system. Its Jacobian is M + U diag(free / diagonal) U', which is updated for the
        variables that become clipped or free. A step is damped if the next Newton correction would be no shorter.

        The iteration need not converge, so the result is the best point on the segment from zero to any s(c). The
        first, s(0), is a scaled projected gradient step, which ensures the decrease of a Cauchy step.
        """
        space, middle, scale = self.space, self.middle, self._scale
        free = space.copy(0.0)  # One for each variable that the Jacobian counts as unclipped, and zero for the others.
        change = space.vector()
        jacobian, solve = middle, self._solve_middle
        best, value = (space.copy(0.0), 0.0, 0.0), 0.0
        c = start = newton = np.zeros(len(middle))
        newton_norm = np.inf
        damping = 1.0
        newton_steps = 0
        for attempt in range(MOST_PASSES):
            s = space.vector()
            total = space.sum(
                pairs.box_point, self.rows, self.slots, self.base, self.diagonal, c, g, low, high, s, free, change
            )
            Us = total[:-3]
            slope, square, changes = total[-3:]
            error = self._solve_middle(Us) - c
            curvature = square + np.dot(Us, c + error)
            t = min(1.0, -slope / curvature) if slope < 0 < curvature else 0.0
            before, reached = value, t * (slope + t * curvature / 2)
            if reached < value:
                best, value = (s if t == 1 else t * s, t * slope, t * t * curvature), reached
            # At a solution, `error` = M^-1 Us - c vanishes. Its product with Us estimates the error in the value.
            accurate = abs(np.dot(Us, error)) <= -LEAST_PROGRESS * value
            settled = accurate and reached == value and before < (1 - LEAST_PROGRESS) * value
            if attempt and damping == 1 and (not changes or settled):
                break
            residual = middle @ c - Us
            may_damp = newton_steps > UNDAMPED_STEPS and damping > 1e-3
            if may_damp and not np.linalg.norm(solve(residual) / scale) < newton_norm:
                damping /= 4
            else:
                weights, free = change / self.diagonal, free + change
                jacobian = jacobian + space.ranks.sum(self.gram(weights) - (self.gram(-weights) if attempt else 0.0))
                solve = lu_solver(jacobian, scale)
                start, newton = c, -solve(residual)
                damping = min(1.0, 4 * damping)
                newton_steps += 1
                newton_norm = float(np.linalg.norm(newton / scale))
            c = start + damping * newton
        return best
