"""The least of the model under the linearised rows, by Mehrotra's method.

Newton's steps on the augmented Lagrangian find the acting rows a few at a time if these hang together, as the rows of
a monotone fit do. This finds them all in a few dozen solves, and evaluates no f.

Each inequality gets a slack t that lies within its limits, and every row asks that c + Js - t = (y - m) / r. That is
the augmented Lagrangian with a great penalty r, which exists even if the rows contradict each other. Once t and y are
eliminated, the systems are the loop's own, H + C + J'RJ, with other diagonals.
"""

from collections.abc import Callable

import numpy as np

from sparsetr.arrays import EPS, Vector
from sparsetr.constraints.duals import Duals, Sides
from sparsetr.constraints.jacobian import RowJacobian
from sparsetr.linalg.space import Space
from sparsetr.steps.boxed import Boxed
from sparsetr.steps.central import SIGN, Barrier, Solve
from sparsetr.steps.model import ScaledModel
from sparsetr.steps.stepper import MARGIN
import os
TRACE=os.environ.get("TRACE")

# The level of r, in changes of f over a typical move. A greater one would leave H no digits beside J'RJ.
RIGID = float(os.environ.get("RIGID",1e10))
# The start is this many typical moves from the limits, and the step is at most the second many.
INSET, FURTHEST = float(os.environ.get("INSET",0.1)), float(os.environ.get("FAR",100.0))
# It ends when the duality gap is this share of what the step is worth, or after so many iterations.
CLOSED, LONGEST = float(os.environ.get("CLOSED",1e-11)), 80


class Inside(Boxed):
    """The step of an interior solve. Its slope and curvature give the value of the piecewise model."""


class Interior:
    """`model` is that of the plain Lagrangian. A move is that of s, then of the slacks."""

    def __init__(
        self, model: ScaledModel, jacobian: RowJacobian, values: Vector, sides: Sides, duals: Duals, moves: Vector
    ) -> None:
        self._model, self._jacobian, self._values, self._sizes = model, jacobian, values, duals.sizes
        space, self._loose = model.space, sides[0] < sides[1]
        change = max(space.dot(np.abs(model.g), moves), duals.level / RIGID)
        self._give = duals.level / (RIGID * change) / duals.penalties
        self._t = np.clip(values, *sides)
        violations = np.abs(values - self._t)
        self._owed = violations @ np.abs(duals.acting(values, sides))
        self._tolerable = max((violations / duals.sizes).max() / 10, CLOSED)
        low, high = model.step_limits(float(os.environ.get("MAR",1e-8)))
        room = np.hstack([[-low, high], np.array([self._t - sides[0], sides[1] - self._t])[:, self._loose]])
        typical = np.concatenate([moves, (duals.sizes + violations)[self._loose]])
        room = np.minimum(room, FURTHEST * typical)
        inset = np.minimum(INSET * typical, room.sum(axis=0) / 4)
        start = np.clip(0.0, inset - room[0], room[1] - inset)
        self._barrier = Barrier(Space(np.ones(start.size), space.ranks), room + SIGN * start, change)
        self._s, self._y = start[: space.size], duals.multipliers.copy()
        self._t[self._loose] += start[space.size :]
        self._y[self._loose] = -(SIGN * self._barrier.z).sum(axis=0)[space.size :]
        self._change, self._moves = change, moves

    def solve(self, solver_for: Callable[[Vector, Vector], Solve]) -> tuple[Vector, Vector] | None:
        """The step and its multipliers. `solver_for` takes the diagonals C and R."""
        model, barrier, space, damping = self._model, self._barrier, self._model.space, 0.0
        curved = self._change / space.global_size / self._moves**2
        last = np.inf
        for _ in range(LONGEST):
            gradient = model.g + model.hessian.product(self._s)
            residual = self._values + self._jacobian.times(self._s) - self._t
            error = np.abs(residual / self._sizes).max()
            worth = abs(space.dot(model.g + gradient, self._s)) / 2 + self._owed
            if TRACE: print(f"   ipm gap={barrier.gap:.1e} inf={barrier.infeasibility:.1e} err={error:.1e} worth={worth:.1e} d={damping:.0e} y={abs(self._y).max():.1e}")
            if barrier.infeasibility <= CLOSED and not EPS < error < last / 2:
                if error > self._tolerable:
                    return None
                if barrier.gap <= CLOSED * worth + EPS * self._change:
                    return self._s, self._y
            if self._advance(solver_for, gradient + damping * curved * self._s, damping * curved, residual):
                last = error
            else:
                damping = max(10 * damping, 1e-3)
        return (self._s, self._y) if barrier.gap <= np.sqrt(CLOSED) * worth and error <= self._tolerable else None

    def _advance(self, solver_for: Callable[[Vector, Vector], Solve], gradient: Vector, damping: Vector, residual: Vector) -> bool:
        """One iteration. It fails if a solve meets negative curvature."""
        jacobian, loose, n, shift = self._jacobian, self._loose, self._s.size, self._barrier.shift
        y, give, play = self._y, self._give, np.zeros(self._y.size)
        play[loose] = 1 / shift[n:]
        weights = 1 / (give + play)
        solve = solver_for(shift[:n] + damping, weights)
        rise = np.zeros(y.size)

        def under(force: Vector | float) -> Vector | None:
            force, owing = np.broadcast_to(force, shift.shape), residual - play * y
            owing[loose] -= play[loose] * force[n:]
            if (move := solve(force[:n] - jacobian.pulled(y + weights * owing, gradient))) is None:
                return None
            image = jacobian.times(move)
            rise[:] = weights * (image + owing)
            return np.concatenate([move, (image + residual - give * rise)[loose]])

        if (taken := self._barrier.advance(under)) is None:
            return False
        share, move = taken
        self._s, self._y = self._s + share * move[:n], y + share * rise
        self._t[loose] += share * move[n:]
        return True
