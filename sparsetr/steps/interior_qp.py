"""A direction that respects the box, for when the Newton direction keeps running into it.

If H is ill-conditioned and not like a diffusion, a variable that is cut off at its bound spoils the whole
step, and the active set changes by a few variables an iteration. Mehrotra's predictor-corrector method then
minimises q over the box from a well-centred point. Its systems are again H plus a diagonal, and it evaluates
no f.
"""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from sparsetr.arrays import Vector
from sparsetr.linalg.space import Space
from sparsetr.subproblems.model import ScaledModel

# Solves (H + diag(shift))s = b for one shift. It gives None if it meets negative curvature.
Solve: TypeAlias = Callable[[Vector], Vector | None]

# Stop when the duality gap is this share of the decrease. A mere model of H is not worth much accuracy.
GAP, ESTIMATE_GAP = 1e-4, 0.1
MOST_ITERATIONS = 40
# The share of the way to the boundary that an iteration may go.
TO_BOUNDARY = 0.99
# Row 0 of a pair is for the lower bounds and row 1 for the upper.
SIGN = np.array([[1.0], [-1.0]])


class Barrier:
    """The distances to the bounds and their multipliers z, on Mehrotra's way to where all their products vanish.

    `infeasibility` is the share that remains of the first residual of the linear equations.
    """

    def __init__(self, space: Space, distance: Vector, gap: float) -> None:
        self._space, self._pairs, self.infeasibility = space, 2 * space.global_size, 1.0
        self.distance, self.z = distance, gap / self._pairs / distance

    @property
    def gap(self) -> float:
        return self._products(self.distance, self.z)

    @property
    def shift(self) -> Vector:
        """What the bounds add to the diagonal of the Hessian."""
        return (self.z / self.distance).sum(axis=0)

    def advance(self, solve: Callable[[Vector | float], Vector | None]) -> tuple[float, Vector] | None:
        """The share taken of the next move, and that move. `solve` gives Newton's move under an added force."""
        distance, z, gap = self.distance, self.z, self.gap
        if (move := solve(0.0)) is None:
            return None
        change = -z - z * SIGN * move / distance
        share = min(1.0, self._longest(move, change))
        centring = (self._products(distance + share * SIGN * move, z + share * change) / gap) ** 3
        target = (centring * gap / self._pairs - share * SIGN * move * change) / distance
        if (move := solve((SIGN * target).sum(axis=0))) is None:
            return None
        change = target - z - z * SIGN * move / distance
        share = min(1.0, TO_BOUNDARY * self._longest(move, change))
        self.z, self.distance = z + share * change, distance + share * SIGN * move
        self.infeasibility *= 1 - share
        return share, move

    def _products(self, distance: Vector, z: Vector) -> float:
        return self._space.dot(distance[0], z[0]) + self._space.dot(distance[1], z[1])

    def _longest(self, move: Vector, change: Vector) -> float:
        """The largest share of a move that keeps distances and multipliers positive."""
        shares = np.maximum(-SIGN * move / self.distance, -change / self.z)
        return 1 / max(1e-3, self._space.largest(np.maximum(shares, 0.0)))


def central_step(model: ScaledModel, newton: Vector, solver_for: Callable[[Vector], Solve]) -> Vector | None:
    """Nearly the minimiser of q in the box. The Newton step gives the scales to start from."""
    space, g = model.space, model.g
    unit = space.weights**-0.5
    reach = space.extent(newton) * unit
    # A far bound is brought in to keep all finite.
    room = np.stack([model.x - model.box.lower, model.box.upper - model.x])
    room = np.minimum(room, 1e3 * reach + model.sizes.length * unit)
    inset = np.minimum(reach, room.sum(axis=0) / 4)
    s = np.clip(0.0, inset - room[0], room[1] - inset)
    gradient = g + model.hessian.product(s)
    barrier = Barrier(space, room + SIGN * s, space.dot(np.abs(gradient), inset) + abs(space.dot(g, newton)))
    accuracy = max(GAP, ESTIMATE_GAP * model.hessian.error)

    def under(force: Vector | float) -> Vector | None:
        return solve(force - gradient)

    for _ in range(MOST_ITERATIONS):
        if barrier.infeasibility <= accuracy and barrier.gap <= -accuracy * space.dot(g + gradient, s) / 2:
            break
        solve = solver_for(barrier.shift)
        if (taken := barrier.advance(under)) is None:
            return None
        s = s + taken[0] * taken[1]
        gradient = g + model.hessian.product(s)
    return s if space.finite(s) else None
