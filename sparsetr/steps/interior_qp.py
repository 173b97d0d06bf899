"""The minimiser of q in the box by Mehrotra's predictor-corrector method (Nocedal and Wright, section 16.6).

If H is ill-conditioned and unlike a diffusion operator, one variable that is cut off at its bound spoils the whole
Newton step. The active set then changes by only a few variables an iteration.
A primal-dual method has no such trouble. Its systems are again H plus a diagonal, and it evaluates no f.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from sparsetr.arrays import Vector
from sparsetr.linalg.space import Space
from sparsetr.subproblems.cg import ConjugateGradients, Exit
from sparsetr.subproblems.model import ScaledModel
from sparsetr.subproblems.newton_cg import INNER_TOLERANCE, NewtonCG

# Solves (H + diag(shift))s = b for one shift, and gives None if it meets negative curvature.
Solve: TypeAlias = Callable[[Vector], Vector | None]

# The method stops when the duality gap is this fraction of the reduction, or a tenth of the error in H if that is more.
GAP = 1e-4
MOST_ITERATIONS = 40
MOST_CG_ITERATIONS = 100
# The fraction-to-the-boundary parameter.
TO_BOUNDARY = 0.99
# In an array with two rows, row 0 is for the lower bounds and row 1 for the upper.
SIGN = np.array([[1.0], [-1.0]])


class PrimalDualIterate:
    """The distances to the bounds and their multipliers z. They start on the central path, with this duality gap.

    `infeasibility` is the fraction that remains of the first residual of the stationarity equations.
    """

    def __init__(self, space: Space, distance: Vector, gap: float) -> None:
        self._space = space
        self._count = 2 * space.global_size
        self.distance = distance
        self.z = gap / self._count / distance
        self.infeasibility = 1.0

    @property
    def gap(self) -> float:
        return self._complementarity(self.distance, self.z)

    @property
    def shift(self) -> Vector:
        """The diagonal that eliminating z adds to the Hessian."""
        return (self.z / self.distance).sum(axis=0)

    def advance(self, solve: Callable[[Vector | float], Vector | None]) -> tuple[float, Vector] | None:
        """Take one predictor-corrector step, and return its step length and its primal direction.

        `solve(b)` gives the Newton direction when b is added to the right-hand side.
        """
        distance, z, gap = self.distance, self.z, self.gap
        if (ds := solve(0.0)) is None:
            return None
        dz = -z - z * SIGN * ds / distance
        alpha = min(1.0, self._longest(ds, dz))
        sigma = (self._complementarity(distance + alpha * SIGN * ds, z + alpha * dz) / gap) ** 3
        target = (sigma * gap / self._count - alpha * SIGN * ds * dz) / distance
        if (ds := solve((SIGN * target).sum(axis=0))) is None:
            return None
        dz = target - z - z * SIGN * ds / distance
        alpha = min(1.0, TO_BOUNDARY * self._longest(ds, dz))
        self.z = z + alpha * dz
        self.distance = distance + alpha * SIGN * ds
        self.infeasibility *= 1 - alpha
        return alpha, ds

    def _complementarity(self, distance: Vector, z: Vector) -> float:
        return self._space.dot(distance[0], z[0]) + self._space.dot(distance[1], z[1])

    def _longest(self, ds: Vector, dz: Vector) -> float:
        """Return the largest step length that keeps the distances and the multipliers positive."""
        rates = np.maximum(-SIGN * ds / self.distance, -dz / self.z)
        return 1 / max(1e-3, self._space.largest(np.maximum(rates, 0.0)))


def minimise_in_box(model: ScaledModel, newton: Vector, newton_cg: NewtonCG) -> Vector | None:
    """Return nearly the minimiser of q in the box, or None if H has no convex surrogate.

    The Newton step gives the scale of the starting point.
    """
    space, g, hessian = model.space, model.g, model.hessian.surrogate
    if hessian is None:
        return None
    unit = space.weights**-0.5
    typical_move = space.max_norm(newton) * unit
    room = np.stack([model.x - model.box.lower, model.box.upper - model.x])
    room = np.minimum(room, 1e3 * typical_move + model.norms.typical_entry * unit)  # This keeps every bound finite.
    inset = np.minimum(typical_move, room.sum(axis=0) / 4)
    s = np.clip(0.0, inset - room[0], room[1] - inset)
    gradient = g + hessian.product(s)
    iterate = PrimalDualIterate(space, room + SIGN * s, space.dot(np.abs(gradient), inset) + abs(space.dot(g, newton)))
    accuracy = max(GAP, hessian.error / 10)

    def newton_direction(b: Vector | float) -> Vector | None:
        return solve(b - gradient)

    for _ in range(MOST_ITERATIONS):
        if iterate.infeasibility <= accuracy and iterate.gap <= -accuracy * space.dot(g + gradient, s) / 2:
            break
        solve = _solver(replace(model, hessian=hessian, c=iterate.shift), newton_cg)
        if (taken := iterate.advance(newton_direction)) is None:
            return None
        alpha, ds = taken
        s = s + alpha * ds
        gradient = g + hessian.product(s)
    return s if space.finite(s) else None


def _solver(model: ScaledModel, newton_cg: NewtonCG) -> Solve:
    """Return the inverse of the model's H + C, in closed form if there is one and otherwise by CG."""
    if (closed_form := model.hessian.shifted_inverse(model.c)) is not None:
        return closed_form
    inverse = newton_cg.inverse(model)

    def solve(b: Vector) -> Vector | None:
        cg = ConjugateGradients(model, inverse, b)
        reason = cg.run(INNER_TOLERANCE, np.inf, MOST_CG_ITERATIONS)
        newton_cg.statistics.count(cg.iterations)
        return cg.s if reason in (Exit.CONVERGED, Exit.ITERATIONS, Exit.NULL_VECTOR) else None

    return solve
