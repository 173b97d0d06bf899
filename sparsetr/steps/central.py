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
from sparsetr.steps.model import ScaledModel

# Solves (H + diag(shift))s = b for one shift. It gives None if it meets negative curvature.
Solve: TypeAlias = Callable[[Vector], Vector | None]

# Stop when the duality gap is this share of the decrease. A mere model of H is not worth much accuracy.
GAP, ESTIMATE_GAP = 1e-4, 0.1
MOST_ITERATIONS = 40
# The share of the way to the boundary that an iteration may go.
TO_BOUNDARY = 0.99


def central_step(model: ScaledModel, newton: Vector, solver_for: Callable[[Vector], Solve]) -> Vector | None:
    """Nearly the minimiser of q in the box. The Newton step gives the scales to start from."""
    space, g = model.space, model.g
    unit = space.weights**-0.5
    reach = space.extent(newton) * unit
    # Row 0 is for the lower bounds and row 1 for the upper. A far bound is brought in to keep all finite.
    sign = np.array([[1.0], [-1.0]])
    room = np.stack([model.x - model.box.lower, model.box.upper - model.x])
    room = np.minimum(room, 1e3 * reach + model.sizes.length * unit)
    inset = np.minimum(reach, room.sum(axis=0) / 4)
    s = np.clip(0.0, inset - room[0], room[1] - inset)
    gradient = g + model.hessian.product(s)
    distance = room + sign * s
    pairs = 2 * space.global_size
    z = (space.dot(np.abs(gradient), inset) + abs(space.dot(g, newton))) / pairs / distance

    def complementarity(distance: Vector, z: Vector) -> float:
        return space.dot(distance[0], z[0]) + space.dot(distance[1], z[1])

    def longest(move: Vector, change: Vector) -> float:
        """The largest share of a move that keeps distances and multipliers positive."""
        return 1 / max(1e-3, space.largest(np.maximum(np.maximum(-sign * move / distance, -change / z), 0.0)))

    infeasibility, accuracy = 1.0, max(GAP, ESTIMATE_GAP * model.hessian.error)
    for _ in range(MOST_ITERATIONS):
        gap = complementarity(distance, z)
        if infeasibility <= accuracy and gap <= -accuracy * space.dot(g + gradient, s) / 2:
            break
        solve = solver_for((z / distance).sum(axis=0))
        if (move := solve(-gradient)) is None:
            return None
        change = -z - z * sign * move / distance
        share = min(1.0, longest(move, change))
        centring = (complementarity(distance + share * sign * move, z + share * change) / gap) ** 3
        target = (centring * gap / pairs - share * sign * move * change) / distance
        if (move := solve((sign * target).sum(axis=0) - gradient)) is None:
            return None
        change = target - z - z * sign * move / distance
        share = min(1.0, TO_BOUNDARY * longest(move, change))
        s, z, distance = s + share * move, z + share * change, distance + share * sign * move
        gradient = g + model.hessian.product(s)
        infeasibility *= 1 - share
    return s if space.finite(s) else None
