"""Hessian products of second order, from differences of the gradient with Richardson's extrapolation.

They cost twice as much as those of `hessian.py`, and keep about ten digits in the place of seven.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from sparsetr.arrays import Vector
from sparsetr.differences.hessian import Gradient
from sparsetr.differences.quotients import ROOM_USED
from sparsetr.linalg.box import Box
from sparsetr.linalg.space import Space

# The search for a step starts from the first of these fractions of the lengths, and stays between the other two.
FIRST_STEP, SHORTEST_STEP, LONGEST_STEP = 2.0**-16, 2.0**-32, 2.0**-4
# It moves by this factor, and ends at this relative error.
STEP_FACTOR = 4.0
ACCURATE_ENOUGH = 1e-10


@dataclass(frozen=True)
class ExtrapolatedDifferences:
    """The derivative of `gradient` at x. A step is a fraction of the `lengths`, of which each variable has one."""

    space: Space
    box: Box
    x: Vector
    lengths: Vector
    gradient: Gradient

    def product(self, step: float, v: Vector) -> Vector:
        """Return 2 D(t) - D(2t), where D(t) is the difference quotient along v with the step t."""
        quotient = self._quotients(v, step)
        return 2 * quotient(step) - quotient(2 * step)

    def best_step(self, v: Vector, known: Vector | float) -> tuple[float, float]:
        """Return the step that has the least error along v, and that error relative to the product plus `known`.

        The error is estimated by the change that twice the step makes, as in Ridders's method (1982).
        It is zero if no step changes the gradient.
        """

        @cache
        def error(step: float) -> float:
            quotient = self._quotients(v, 2 * step)
            near, middle, far = (quotient(factor * step) for factor in (1, 2, 4))
            if not self.space.any(far != 0):  # A model in single precision may not have noticed the move.
                return np.inf if step < LONGEST_STEP else 0.0
            change = self.space.dual_norm(2 * near - 3 * middle + far)
            return float(np.nan_to_num(change / self.space.dual_norm(2 * near - middle + known), nan=1.0))

        best = FIRST_STEP
        for factor in (STEP_FACTOR, 1 / STEP_FACTOR):
            step = FIRST_STEP * factor
            while error(best) > ACCURATE_ENOUGH and SHORTEST_STEP <= step <= LONGEST_STEP:
                if error(step) < error(best):
                    best = step
                elif error(best) < 0.01:  # A larger error may be noise that only a far longer step escapes.
                    break
                step *= factor
            if best != FIRST_STEP:
                break
        return best, error(best)

    @cached_property
    def _base(self) -> Vector:
        """The gradient at x by the same formula as at the probes, so that their errors cancel."""
        return self.gradient(self.x)

    def _quotients(self, v: Vector, longest: float) -> Callable[[float], Vector]:
        """Return the difference quotient along v as a function of the step, for steps of up to twice `longest`.

        An entry that a bound blocks moves backwards, which takes a second gradient.
        """
        space, box, x = self.space, self.box, self.x
        if not (size := space.largest(v / self.lengths)):
            return lambda step: np.zeros_like(v)
        above, below = ROOM_USED * (box.upper - x), ROOM_USED * (x - box.lower)
        size = max(size, 2 * longest * space.largest(v / np.maximum(above, below)))
        farthest = 2 * longest / size * v
        blocked = (farthest > above) | (-farthest > below)

        def at(move: Vector) -> Vector:
            return self.gradient(box.clip(x + move)) if space.any(move) else self._base

        return lambda step: (at(step / size * v * ~blocked) - at(-step / size * v * blocked)) * (size / step)
