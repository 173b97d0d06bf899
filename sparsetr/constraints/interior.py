"""A quadratic program by Mehrotra's predictor-corrector method (Nocedal and Wright, section 16.6).

Each row has a slack t within its limits, so that all inequalities are bounds on v = (s, t).
Each finite bound has a distance d and a multiplier z, which stay positive while their products go to zero.
Once t, d and z are eliminated, the Newton equations have the matrix

    [ H + Sigma_s + rho    J'                       ]
    [ J                    -(1 / Sigma_t + delta)   ],      where Sigma = z / d.

The terms rho and delta are proximal (Friedlander and Orban, 2012), so they change the steps and not the solution.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sparsetr.arrays import EPS, Vector
from sparsetr.constraints.inequalities import Inequalities
from sparsetr.constraints.program import NewtonSystem, QuadraticProgram, Result, Solution, Units
from sparsetr.constraints.regularisation import Regularisation

MOST_ITERATIONS = 250
# A program is infeasible, or unbounded, once any solution is shown to be this many times its expected size.
IMPLAUSIBLE = 1e8
# A step shorter than this is blocked. Three of them in a row show that the start was too near the bounds.
BLOCKED = 0.1
# The relative errors that an iterative solver may leave in the predictor and in the corrector.
PREDICTOR_TOLERANCE, CORRECTOR_TOLERANCE = 0.1, 0.02


@dataclass(frozen=True)
class Accuracy:
    """The value of the program is wanted to the fraction `relative` of its change, but no finer than `noise`.

    `rounding` is the error that round-off leaves in the value of each row.
    """

    relative: float
    noise: float
    rounding: Vector


class Direction(NamedTuple):
    v: Vector
    y: Vector
    d: Vector
    z: Vector


class InteriorPoint:
    """One solution of a program. A `warm` start is from s = 0 and the program's multipliers."""

    def __init__(self, program: QuadraticProgram, system: NewtonSystem, accuracy: Accuracy, warm: bool) -> None:
        self._program, self._system, self._accuracy = program, system, accuracy
        self._bounds = bounds = Inequalities(program)
        self._n, self._ranks = program.g.size, program.jacobian.space.ranks
        self._v, self._y = np.where(bounds.movable, 0.0, bounds.lower), program.y
        self._allowed, self._blocked = 0.0, 0
        self._use(program.units)
        cold = not warm and bounds.count > 0
        self._regularisation = Regularisation.first(cold)
        if not (cold and self._start_cold()):
            self._start_warm()

    def solve(self, too_long: Callable[[Vector], bool], interrupted: Callable[[], bool]) -> Solution:
        """Iterate to the accuracy that is wanted. A program that is not convex is given up at a step `too_long`."""
        regularisation, result = self._regularisation, Result.UNFINISHED
        least, lowest, stalled, restarts, relative = np.inf, 0.0, 0, 0, np.inf
        self._find_residuals()
        for iteration in range(MOST_ITERATIONS):
            if (direction := self._advance()) is None:
                break
            self._find_residuals()
            excess, relative = self._errors(direction)
            # The error grows while the steps follow negative curvature, but the value falls.
            descends = regularisation.shift and self._value < lowest - 0.1 * abs(lowest) and iteration < 60
            lowest = self._value if descends or not regularisation.shift else lowest
            least, stalled = (excess, 0) if excess < least / 2 or descends else (least, stalled + 1)
            if excess <= 1 or stalled >= self._patience(relative):
                result = Result.SOLVED if excess <= 1 or relative <= 1e-6 else result
                break
            if self._is_unbounded(direction.v) or self._is_infeasible():
                result = Result.INFEASIBLE if self._is_infeasible() else Result.UNBOUNDED
                break
            if interrupted() or (regularisation.shift and too_long(self._v[: self._n])):
                break
            if self._blocked >= 3 and restarts < 2 and regularisation.convex and relative > 1e-4:
                self._start_further_in()
                least, restarts = np.inf, restarts + 1
        s, shift = self._v[: self._n], regularisation.shift * self._program.units.f
        if result is Result.UNBOUNDED and direction is not None:
            s = direction.v[: self._n]
        return Solution(s, self._multipliers(), self._ranks.sum(s @ self._image), result, self._sigma, shift, relative)

    def _use(self, units: Units) -> None:
        self._units, self._unit = units, np.concatenate([units.x, units.rows])
        self._stiffness = units.f / self._unit**2

    def _start_warm(self) -> None:
        """Move each pair (d, z) of s = 0 to the nearest with a common product, which vanishes at a solution."""
        program, bounds, unit, f = self._program, self._bounds, self._unit, self._units.f
        # If the rows leave no interior, their multipliers are unbounded, and would grow from one solve to the next.
        rigid = program.compliance < 1e-9 * self._units.rows**2 / f
        if bounds.count and bounds.largest(self._y * rigid * self._units.rows) > 1e4 * f:
            self._y = 0 * self._y
        slope = np.concatenate([program.jacobian.pulled(self._y, program.g), -self._y]) * unit / f
        projected = np.clip(-slope, bounds.lower / unit, bounds.upper / unit)
        product = np.clip(bounds.mean_square(projected), 1e-30, 1.0)
        difference = bounds.distances(self._v) / unit[bounds.index] - bounds.sign * slope[bounds.index]
        larger = (np.abs(difference) + np.sqrt(difference**2 + 4 * product)) / 2
        self._d = np.where(difference > 0, larger, product / larger) * unit[bounds.index]
        self._z = product * f / self._d

    def _start_cold(self) -> bool:
        """Start from least-squares estimates of v and z, after Mehrotra (1992). Return False if there are none."""
        program, bounds, n = self._program, self._bounds, self._n
        self._use(self._system.equilibrated(program.units))
        sigma = self._stiffness * (np.bincount(bounds.index, minlength=self._v.size) > 0)
        if not self._prepare(sigma):
            return False
        if (feasible := self._solved(np.zeros(sigma.size), -bounds.nearest[n:], PREDICTOR_TOLERANCE)) is None:
            return False
        v = feasible[0]
        v[n:] += bounds.nearest[n:]
        force = np.zeros(v.size)
        force[:n] = -program.g - program.hessian.product(v[:n]) - program.damping * v[:n]
        if (downhill := self._solved(force, 0 * self._y, PREDICTOR_TOLERANCE)) is None:
            return False
        self._v, self._y, unit = v, downhill[1], self._unit[bounds.index]
        d, z = bounds.distances(v), -bounds.sign * (sigma * downhill[0])[bounds.index]
        move = max(bounds.largest(np.minimum(d, 0) / unit), np.sqrt(bounds.mean_square(v / self._unit)), 1e-3)
        price = max(10 * bounds.largest(z * unit), 1e-8 * self._units.f)
        self._shift_inside(np.maximum(d, 0), np.maximum(z, 0), move, price)
        self._use(Units(move * self._units.x, move * self._units.rows, move * price))
        return True

    def _start_further_in(self) -> None:
        """Shift d and z by the largest sizes seen, since an infeasible method needs a start beyond its solution."""
        bounds, units, unit = self._bounds, self._units, self._unit[self._bounds.index]
        move = max(bounds.largest(self._v / self._unit), bounds.largest(self._slack_residual / unit))
        price = max(bounds.largest(self._z * unit), bounds.largest(self._dual * self._unit), units.f / max(move, 1.0))
        self._shift_inside(self._d, self._z, move, price)
        if move > 1:
            self._use(Units(move * units.x, move * units.rows, move * units.f))
        self._blocked = 0
        self._find_residuals()

    def _shift_inside(self, d: Vector, z: Vector, move: float, price: float) -> None:
        """Add these amounts, in the present units, to d and z. A far bound gets a multiplier that is small."""
        unit = self._unit[self._bounds.index]
        self._d = d + move * unit
        self._z = (z + price / unit) * np.minimum(1.0, 10 * move * unit / self._d)

    def _find_residuals(self) -> None:
        program, bounds, n, v, y = self._program, self._bounds, self._n, self._v, self._y
        s = v[:n]
        self._image = program.hessian.product(s) if program.jacobian.space.any(s) else np.zeros(n)
        gradient = program.g + self._image + program.damping * s
        self._value = self._ranks.sum((program.g + gradient) @ s) / 2
        self._pull = (np.concatenate([program.jacobian.pulled(y), -y]) - bounds.force(self._z)) * bounds.movable
        self._dual = self._pull.copy()
        self._dual[:n] += gradient
        self._row_residual = program.jacobian.times(s) - v[n:] - program.compliance * (y - program.y)
        self._slack_residual = bounds.distances(v) - self._d
        self._gap = bounds.pair_dot(self._d, self._z)

    def _errors(self, latest: Direction) -> tuple[float, float]:
        """Return the error as a multiple of what is allowed, and as a fraction of the changes of the value and of v."""
        bounds, accuracy, n, size = self._bounds, self._accuracy, self._n, np.abs(self._v)
        rows = np.maximum(np.abs(self._row_residual) - accuracy.rounding - 4 * EPS * size[n:], 0.0)
        slacks = np.maximum(np.abs(self._slack_residual) - 4 * EPS * (self._d + size[bounds.index]), 0.0)
        error = self._gap + bounds.dot(np.abs(latest.v), np.abs(self._dual))
        error += abs(float(self._y @ np.copysign(rows, self._row_residual))) + bounds.pair_dot(self._z, slacks)
        prices = np.minimum(np.abs(self._y), 100 * self._program.units.f / self._program.units.rows)
        change = abs(self._value) + prices @ np.abs(bounds.nearest[n:])
        infeasibility = max(bounds.largest(rows / self._units.rows), bounds.largest(slacks / self._unit[bounds.index]))
        infeasibility /= max(bounds.largest(size / self._unit), 1e-14)
        self._allowed = max(accuracy.relative * change, accuracy.noise)
        excess = max(error / self._allowed, infeasibility / accuracy.relative)
        return excess, max(error / (change + accuracy.noise), infeasibility)

    def _patience(self, relative: float) -> int:
        """Return the iterations to wait for the error to halve. A convex program may cross a long plateau."""
        if relative <= 1e-9 or (self._gap <= self._allowed and not self._regularisation.shift):
            return 3
        return 60 if self._regularisation.convex and relative > 1e-6 else 8

    def _is_unbounded(self, ray: Vector) -> bool:
        """Return whether the program falls along this direction, with no curvature and nothing in its way."""
        program, bounds, n = self._program, self._bounds, self._n
        unit = np.concatenate([program.units.x, program.units.rows])
        if not (length := bounds.largest(ray / unit)) > 1e4 or program.jacobian.space.any(program.damping):
            return False
        ray = np.concatenate([ray[:n], program.jacobian.times(ray[:n])]) / length
        outward = np.maximum(ray * bounds.finite[:, 1], -ray * bounds.finite[:, 0]) + np.abs(ray) * ~bounds.movable
        if not IMPLAUSIBLE * bounds.largest(np.maximum(outward, 0.0) / unit) < 1:
            return False
        slope, curvature = program.hessian.slope_and_curvature(program.g, ray[:n])
        return bool(-slope > 1e-6 * program.units.f + IMPLAUSIBLE**1.5 * max(curvature, 0.0))

    def _is_infeasible(self) -> bool:
        """Return whether the multipliers are a certificate that no point meets the rows, as in Farkas's lemma."""
        bounds, y, t = self._bounds, self._y, self._v[self._n :]
        if not bounds.largest(y * (self._program.compliance == 0) * self._units.rows) > 1e4 * self._units.f:
            return False
        price = bounds.pair_dot(self._z, bounds.sign * bounds.limit) - y @ (t * ~bounds.movable[self._n :])
        terms = bounds.pair_dot(self._z, np.abs(bounds.limit)) + np.abs(y) @ np.abs(t)
        reach = max(bounds.largest(self._v / self._unit), 1.0) * bounds.dot(np.abs(self._pull), self._unit)
        return bool(price > IMPLAUSIBLE * reach + 1e-10 * terms + 10 * np.abs(y) @ self._accuracy.rounding)

    def _advance(self) -> Direction | None:
        """Take one predictor-corrector step, and return its direction, or None if no system could be solved."""
        d, z, bounds = self._d, self._z, self._bounds
        sigma = bounds.force(bounds.sign * z / d)
        self._regularisation.relax(quickly=not bounds.count)
        while self._prepare(sigma):
            step = self._direction(-d * z, PREDICTOR_TOLERANCE if bounds.count else CORRECTOR_TOLERANCE)
            if step is not None and bounds.count:
                step = self._corrected(step)
            if step is not None:
                margin = np.clip(self._gap / (abs(self._value) + 1e-300), 1e-4, 0.01)
                primal, dual = self._step_length(d, step.d, margin), self._step_length(z, step.z, margin)
                self._v, self._d = self._v + primal * step.v, d + primal * step.d
                self._y, self._z = self._y + dual * step.y, z + dual * step.z
                self._blocked = self._blocked + 1 if min(primal, dual) < BLOCKED else 0
                return step
            if not self._regularisation.stiffen():
                break
        return None

    def _corrected(self, predictor: Direction) -> Direction | None:
        """Return the direction that is centred by as much as the predictor falls short, with its second-order term."""
        d, z, gap = self._d, self._z, self._gap
        primal, dual = self._step_length(d, predictor.d, 0.0), self._step_length(z, predictor.z, 0.0)
        centring = min(1.0, self._bounds.pair_dot(d + primal * predictor.d, z + dual * predictor.z) / gap) ** 3
        centring = max(centring, 0.1 * (self._regularisation.shift > 0))
        # A gap far below what is wanted would only make the system harder to solve.
        target = max(centring * gap, min(self._allowed / 1000, gap)) / self._bounds.count
        return self._direction(target - d * z - predictor.d * predictor.z, CORRECTOR_TOLERANCE, 1 - centring)

    def _direction(self, change: Vector, tolerance: float, fraction: float = 1.0) -> Direction | None:
        """Return Newton's direction for this change of the products of d and z, and this fraction of the residuals."""
        d, z, bounds = self._d, self._z, self._bounds
        residual = fraction * self._slack_residual
        force = bounds.force((change - z * residual) / d) - fraction * self._dual
        if (solved := self._solved(force, fraction * self._row_residual, tolerance)) is None:
            return None
        dd = bounds.sign * solved[0][bounds.index] + residual
        return Direction(*solved, dd, (change - z * dd) / d)

    def _prepare(self, sigma: Vector) -> bool:
        """Give the system its diagonals for this Sigma, with as much regularisation as it needs."""
        program, regularisation, n = self._program, self._regularisation, self._n
        while True:
            diagonal = sigma + regularisation.proximal * self._stiffness
            self._sigma, self._slack_compliance = diagonal[:n], self._bounds.movable[n:] / diagonal[n:]
            primal = self._sigma + program.damping
            if regularisation.shift:
                primal += regularisation.shift * program.units.f / program.units.x**2
            dual = self._slack_compliance + program.compliance + regularisation.proximal / self._stiffness[n:]
            if self._system.prepare(primal, dual):
                return True
            if not regularisation.stiffen():
                return False

    def _solved(self, force: Vector, residual: Vector, tolerance: float) -> tuple[Vector, Vector] | None:
        """Return the changes of v and y that answer this force on v, and remove this residual of the rows."""
        n, compliance = self._n, self._slack_compliance
        if (solved := self._system.solve(force[:n], compliance * force[n:] - residual, tolerance)) is None:
            return None
        return np.concatenate([solved[0], compliance * (force[n:] + solved[1])]), solved[1]

    def _multipliers(self) -> Vector:
        """Return y, with exact zeros for the inequalities that are clearly inactive."""
        bounds, n = self._bounds, self._n
        active = self._z > 1e-8 * self._d * self._stiffness[bounds.index]
        return self._y * (~bounds.movable[n:] | (-bounds.force(1.0 * active * self._z)[n:] * self._y > 0))

    def _step_length(self, a: Vector, change: Vector, margin: float) -> float:
        """Return the longest step of at most 1 that keeps the fraction `margin` of each entry of a."""
        rate = self._ranks.max(-(change / a).min(initial=0.0))
        return 1.0 if rate <= 1 - margin else (1 - margin) / rate
