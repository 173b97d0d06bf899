"""How far the rows are from being met, in terms that do not depend on their units."""

from dataclasses import dataclass
from math import comb

import numpy as np

from sparsetr.arrays import EPS, Vector
from sparsetr.constraints.duals import FIRST_PRICE
from sparsetr.constraints.iterates import ConstrainedIterates
from sparsetr.constraints.jacobian import ConstraintJacobian
from sparsetr.evaluation import Point
from sparsetr.linalg.space import Space

# A row is met to this share of `tol`, since a violation is what a user sees first. Exact solves gain several digits a
# step, so with them it is the second. It is never finer than the third.
STRICTER, STRICTEST, FINEST = 0.01, 1e-4, 1e-13
# The rows cannot be met if the price of the violation is this many times any change of f, and the first-order
# estimate of the way to a feasible point is this many typical moves.
PROHIBITIVE, OUT_OF_REACH = 1e8, 1e6
# The noise of the rows is measured at points this share of x apart, by differences of this order.
NOISE_SPACING, NOISE_ORDER = 1e-5, 4
# Within so many times their noise the rows are nearly met, and that noise may then move a multiplier by this share.
NEARLY, SWAMPING = 1e3, 1e-3
# A slope of the Lagrangian that is this share of f's is no stationary point, however short the steps are.
UNBALANCED = 0.1


def typical_sizes(
    space: Space, moves: Vector, plain: Point, jacobian: ConstraintJacobian, violations: Vector
) -> tuple[Vector, Vector, float]:
    """The changes of the rows over these moves, their violations, and the change of f."""
    return jacobian.reach(moves), violations, space.dot(np.abs(plain.g), moves)


@dataclass(frozen=True)
class Feasibility:
    iterates: ConstrainedIterates
    tol: float

    def sizes(self) -> tuple[Vector, Vector, float]:
        """`typical_sizes` at the iterate."""
        point, iterates = self.iterates.point, self.iterates
        violations = iterates.objective.rows.violations(point.values)
        return typical_sizes(iterates.variables.space, self.iterates.moves(), point.plain, point.jacobian, violations)

    def violation(self, values: Vector | None = None) -> float:
        """The greatest residual, as a share of its row's size."""
        lagrangian = self.iterates.objective
        values = self.iterates.point.values if values is None else values
        residuals = lagrangian.duals.residuals(values, lagrangian.rows.sides)
        return float(np.abs(residuals / lagrangian.duals.sizes).max(initial=0.0))

    def met(self) -> bool:
        """Whether each residual is within what a move of a tiny share of x would change, or within the noise."""
        point, lagrangian, typical = self.iterates.point, self.iterates.objective, self.iterates.state.typical
        exact = self.iterates.state.statistics.method == "exact"
        duals = lagrangian.duals
        disturbance = min(float(np.max(duals.noise / duals.sizes)), self.tol)  # One noisy row shakes them all.
        share = max((STRICTEST if exact else STRICTER) * self.tol, FINEST, disturbance)
        residuals = np.abs(duals.residuals(point.values, lagrangian.rows.sides)) - duals.noise
        if np.all(residuals <= 0) or np.any(residuals > 1e3 * share * duals.sizes + 1e3 * EPS * np.abs(point.values)):
            return bool(np.all(residuals <= 0))
        size = np.abs(point.x)  # An offset in x is no reason to be lenient.
        moves = share * self.iterates.moves(np.minimum(size, 100 * typical.path_length))
        allowed = point.jacobian.reach(moves + 8 * EPS * size) + 8 * EPS * np.abs(point.values)
        return bool(np.all(residuals <= allowed))

    def hopeless(self) -> bool:
        """Whether f has come to count for nothing beside the violation, and no move within reach would mend that."""
        point, iterates = self.iterates.point, self.iterates
        price = point.y @ iterates.objective.rows.violations(point.values)
        if not price > PROHIBITIVE * iterates.objective.duals.scale:
            return False
        return bool(self._fall(point.jacobian.pulled(point.y), OUT_OF_REACH * self.iterates.moves()) < price / 2)

    def bearable(self) -> float:
        """The level at which the noise of rows that are nearly met would begin to swamp their multipliers."""
        iterates, duals = self.iterates, self.iterates.objective.duals
        violations = iterates.objective.rows.violations(iterates.point.values)
        noise = max(float(np.max(duals.noise / duals.sizes)), EPS)
        if np.any(np.abs(violations) > NEARLY * noise * duals.sizes):
            return np.inf
        return (self._whole_change(iterates.moves()) or duals.scale) * max(SWAMPING / noise, FIRST_PRICE)

    def balanced(self) -> bool:
        """Whether the multipliers cancel the slope of f at least roughly, wherever the bounds leave room.

        Where the rows are degenerate they can grow until that slope is lost in their round-off.
        """
        point, iterates, moves = self.iterates.point, self.iterates, self.iterates.moves()
        scale, share = iterates.objective.duals.scale, max(UNBALANCED, 1e3 * self.tol)
        if EPS * (np.abs(point.y) @ point.jacobian.reach(moves)) > SWAMPING * scale:
            return False
        return bool(self._fall(point.g, moves) <= share * max(self._whole_change(moves), scale))

    def measure_noise(self) -> None:
        """Sample the rows along a short line."""
        point, iterates = self.iterates.point, self.iterates
        rows, samples = iterates.objective.rows, [point.values]
        if rows.linear:
            return
        above, below = iterates.variables.box.upper - point.x, point.x - iterates.variables.box.lower
        step = (
            NOISE_SPACING
            * np.maximum(np.abs(point.x), self.iterates.least_moves())
            * (0.5 + iterates.variables.space.random(seed=9))
        )
        step = np.where(above >= below, 1.0, -1.0) * np.minimum(step, np.maximum(above, below) / 16)
        for k in range(1, 2 * NOISE_ORDER):
            x = iterates.variables.box.clip(point.x + k * step)
            rows.calls.caller.check_time()
            if rows.calls.stateful:
                rows.calls.objective.evaluate(x)
            samples.append(rows.values(x))
        differences = np.diff(samples, NOISE_ORDER, axis=0)
        deviation = np.sqrt(np.mean(differences**2, axis=0) / comb(2 * NOISE_ORDER, NOISE_ORDER))
        iterates.objective.duals.know(np.nan_to_num(6 * deviation, posinf=0.0))

    def _fall(self, slope: Vector, moves: Vector) -> float:
        """The most that a linear function with this slope falls within these moves and the bounds."""
        x, iterates = self.iterates.point.x, self.iterates
        room = np.where(slope > 0, x - iterates.variables.box.lower, iterates.variables.box.upper - x)
        return iterates.variables.space.dot(np.abs(slope), np.minimum(room, moves))

    def _whole_change(self, moves: Vector) -> float:
        """That of f over these moves, by its slope or by its curvature."""
        iterates, space = self.iterates, self.iterates.variables.space
        stiffness = np.nan_to_num(iterates.state.hessian_norm)
        return max(space.dot(np.abs(iterates.point.plain.g), moves), stiffness * space.norm(moves) ** 2)
