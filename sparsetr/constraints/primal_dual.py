"""The least of the model under the linearised rows, by Mehrotra's method.

Newton's steps on the augmented Lagrangian find the acting rows a few at a time if these hang together, as the rows of
a monotone fit do. This finds them all in a few dozen solves, and evaluates no f.

Each inequality gets a slack t that lies within its limits, and every row asks that c + Js = t. In each Newton system a
row gives a little, as under a great penalty. Once t and y are eliminated, that system is the loop's own, H + C + J'RJ,
with other diagonals.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from sparsetr.arrays import EPS, Vector
from sparsetr.constraints.duals import Duals, Sides
from sparsetr.constraints.lagrangian import ConstrainedPoint
from sparsetr.constraints.sqp_control import SqpControl
from sparsetr.linalg.space import Space
from sparsetr.steps.interior_qp import SIGN, PrimalDualIterate, Solve
from sparsetr.subproblems.model import ScaledModel

SolverFor: TypeAlias = Callable[[Vector, Vector], Solve]

# The level of that penalty, and the first duality gap, in changes of f over a typical move.
RIGID, FIRST_GAP = 1e10, 10.0
# The start is this many typical moves from the limits, and the step is at most the second many.
INSET, FURTHEST = 0.1, 100.0
# The step leaves this share of each distance to a bound.
BERTH = 1e-8
# It ends when the gap is this share of the step's worth; for a long step among curved rows, at most the second.
CLOSED, ROUGHEST, MOST_SOLVES = 1e-11, 1e-2, 80
# Negative curvature is met by at least this boost. It stays in the model if the step is so many reaches long.
LEAST_BOOST, WILD = 1e-6, 10.0


@dataclass(frozen=True)
class Solution:
    """The step and its multipliers, with its span and the model's damping as `SqpControl` defines them."""

    s: Vector
    y: Vector
    span: float
    damping: float


class PrimalDualQP:
    """`model` is that of the plain Lagrangian. A move is that of s, then of the slacks."""

    def __init__(self, model: ScaledModel, point: ConstrainedPoint, sides: Sides, duals: Duals, moves: Vector) -> None:
        space, values = model.space, point.values
        self._model, self._point, self._sizes, self._moves = model, point, duals.sizes, moves
        self._change = max(space.dot(np.abs(model.g), moves), duals.level / RIGID)
        self._give = duals.level / (RIGID * self._change) / duals.penalties
        self._t, self._loose = np.clip(values, *sides), sides[0] < sides[1]
        violations = np.abs(values - self._t)
        self._owed, self._tolerable = violations @ np.abs(point.y), max((violations / duals.sizes).max() / 2, CLOSED)
        low, high = model.step_limits(BERTH)
        room = np.hstack([[-low, high], np.array([self._t - sides[0], sides[1] - self._t])[:, self._loose]])
        typical = np.concatenate([moves, (duals.sizes + violations)[self._loose]])
        room = np.minimum(room, FURTHEST * typical)
        inset = np.minimum(INSET * typical, room.sum(axis=0) / 4)
        start = np.clip(0.0, inset - room[0], room[1] - inset)
        self._barrier = PrimalDualIterate(
            Space(np.ones(start.size), space.ranks), room + SIGN * start, FIRST_GAP * self._change
        )
        self._s, self._y = start[: space.size], duals.multipliers.copy()
        self._t[self._loose] += start[space.size :]
        self._y[self._loose] = -(SIGN * self._barrier.z).sum(axis=0)[space.size :]

    def solve(self, solver_for: SolverFor, sqp: SqpControl) -> Solution | None:
        """None if it cannot even halve the violation. `solver_for` takes the diagonals C and R."""
        model, barrier, space, damping = self._model, self._barrier, self._model.space, sqp.damping
        curved, last, boost, known = self._change / space.global_size / self._moves**2, np.inf, 0.0, 0.0
        for _ in range(MOST_SOLVES):
            s, span = self._s, self._span()
            gradient = model.g + model.hessian.product(s)
            residual = self._point.values + self._point.jacobian.times(s) - self._t
            error, gain = np.abs(residual / self._sizes).max(), abs(space.dot(model.g + gradient, s)) / 2
            rough, solution = min(span**2, ROUGHEST) * (sqp.reach < np.inf), Solution(s, self._y, span, damping)
            if barrier.gap <= rough * gain and max(barrier.infeasibility, error / self._tolerable) ** 2 <= rough:
                return solution
            if barrier.infeasibility <= CLOSED and not EPS < error < last / 2:
                if error > self._tolerable:
                    return None
                if barrier.gap <= CLOSED * (gain + self._owed) + EPS * self._change:
                    return solution
            if not self._advance(solver_for, gradient + damping * curved * s, (damping + boost) * curved, residual):
                boost = max(8 * boost, known / 4, damping, LEAST_BOOST)
            elif boost and self._span() > WILD * sqp.reach:
                last, known, damping, boost = error, boost, damping + boost, 0.0
            else:
                last, known, boost = error, boost or known, boost / 4 * (boost > LEAST_BOOST / 1e3)
        nearly = barrier.gap <= np.sqrt(CLOSED) * (gain + self._owed) and error <= self._tolerable
        return solution if nearly else None

    def _span(self) -> float:
        space, moved = self._model.space, self._s / self._moves
        return float(np.sqrt(space.dot(moved, moved) / space.global_size))

    def _advance(self, solver_for: SolverFor, gradient: Vector, added: Vector, residual: Vector) -> bool:
        """One iteration, with a diagonal `added` to H. It fails if a solve meets negative curvature."""
        jacobian, loose, n, shift = self._point.jacobian, self._loose, self._s.size, self._barrier.shift
        y, give, play, rise = self._y, self._give, np.zeros(self._y.size), np.zeros(self._y.size)
        play[loose] = 1 / shift[n:]
        weights = 1 / (give + play)
        solve = solver_for(shift[:n] + added, weights)

        def under(given: Vector | float) -> Vector | None:
            force, owing = np.broadcast_to(given, shift.shape), residual - play * y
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
