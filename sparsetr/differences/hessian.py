"""Hessian products from finite differences of the gradient: Hv = (g(x + tv) - g(x)) / t."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import TypeAlias

import numpy as np

from sparsetr.arrays import EPS, Vector, same
from sparsetr.differences.gradient import DifferencedGradient
from sparsetr.differences.noise import ABSCISSAE, scatter
from sparsetr.differences.quotients import ROOM_USED
from sparsetr.differences.rule import LARGEST_CHANGE, SIGNIFICANT, Columns
from sparsetr.linalg.space import Space
from sparsetr.scaling.point import ScaledPoint

Gradient: TypeAlias = Callable[[Vector], Vector]

# This relative step suits an exact gradient, and is tried first.
EXACT_STEP = 1e-7
LONGEST_STEP = 0.01
# A simulation may fail by chance, so a product is tried this often.
PROBE_ATTEMPTS = 3
MOST_TRIALS = 6
# A step is kept if its product has this relative error or less.
ACCURATE_ENOUGH = 1e-4
# No product counts as having a larger relative error than this.
WORST_ERROR = 0.3


@dataclass(slots=True)
class ProductSteps:
    """The step of the differences, as a fraction of `ScaledPoint.difference_lengths`.

    Attributes
    ----------
    step
        It is zero until it has been chosen.
    quantum
        The longest move that the user's model is known to ignore, as one in single precision does.
    error
        The relative error of a product.
    length
        The greatest of the lengths when the step was chosen.
    """

    step: float = 0.0
    quantum: float = 0.0
    error: float = 0.0
    length: float = 0.0

    def product(self, point: ScaledPoint, gradient: Gradient) -> Callable[[Vector], Vector]:
        """Return the product with H at this point. Until a step is chosen, it has one that tolerates some noise."""
        return partial(difference_product, point, gradient, point.difference_lengths(), self.step or 1e-5, self.error)

    def note_quantum(self, point: ScaledPoint, move: Vector) -> None:
        """Record that the user's model ignores moves from this point that are shorter than this one."""
        self.quantum = point.space.largest(move / point.difference_lengths())
        if self.step < self.quantum:
            self.forget()

    def note_weights(self, old: Space, weights: Vector) -> None:
        """Forget the step if the unit of one variable has changed a thousandfold against that of another."""
        if old.largest(weights / old.weights) * old.largest(old.weights / weights) > 1e6:
            self.forget()

    def forget(self) -> None:
        self.step = 0.0

    def calibrate(self, point: ScaledPoint, gradient: Gradient) -> None:
        """Choose the step from samples of g along a random line, unless it is known. An exact g takes two samples.

        A very short step has made up for lengths that were too long, as at a start with an offset.
        It is chosen again once they have shrunk.
        """
        if self.step >= EXACT_STEP:
            return
        space, lengths = point.space, point.difference_lengths()
        if self.step and 10 * space.largest(lengths) > self.length:
            return
        self.length = space.largest(lengths)
        v = point.inward() * (0.5 + space.random(seed=4))

        def change(t: float) -> Vector:
            return t * difference_product(point, gradient, lengths, t, self.error, v)

        first = min(max(EXACT_STEP, self.quantum), LONGEST_STEP)
        error, step = _best_from(space, change, first, self.quantum)
        if error > 0.01 and not self.quantum:  # On a line that is far too long, curvature passes for noise.
            error, step = min((error, step), _best_from(space, change, first / LARGEST_CHANGE, 0.0))
        self.step, self.error = step, min(error, WORST_ERROR)


@dataclass(frozen=True)
class MixedDifferences:
    """The products of a gradient that is itself from differences. They take its central steps, and need no search.

    Each entry is then the mixed second difference (f(x + tv + h) - f(x + tv) - f(x + h) + f(x)) / th.
    """

    differences: DifferencedGradient

    @property
    def error(self) -> float:
        return min(self.differences.product_error(), WORST_ERROR)

    def product(self, point: ScaledPoint, gradient: Gradient) -> Callable[[Vector], Vector]:
        steps = self.differences.steps

        @cache
        def base() -> ScaledPoint:
            """Return the point with a gradient by the same formula as at the probes, so that their errors cancel."""
            consistent = steps.central or same(point.x, steps.fitted_at)
            return point if consistent else replace(point, g=gradient(point.x))

        def probed(x: Vector) -> Vector:
            """Return the gradient, without changes that are too small to have come from any change of f."""
            g, before = gradient(x), base().g
            return np.where(np.abs(g - before) * steps.step < 0.01 * EPS * steps.magnitude, before, g)

        return lambda v: difference_product(base(), probed, steps.step, 1.0, self.error, v)

    def calibrate(self, point: ScaledPoint, gradient: Gradient) -> None:
        pass

    def note_weights(self, old: Space, weights: Vector) -> None:
        pass

    def forget(self) -> None:
        pass


def _best_from(space: Space, change: Callable[[float], Vector], step: float, least: float) -> tuple[float, float]:
    """Follow the rule from this step, and return the least error on the way with its step."""
    tried = []
    for _ in range(MOST_TRIALS):
        error, best = _judged(space, change, step)
        if error is not None:
            tried.append((np.nan_to_num(error, nan=np.inf), step))
        best = float(np.clip(best, max(step / LARGEST_CHANGE, min(least, step)), LONGEST_STEP))
        if step / 3 < best < 3 * step:
            break
        step = best
    return min(tried, default=(0.0, step))  # If no step changes g, the product is exactly zero.


def _judged(space: Space, change: Callable[[float], Vector], step: float) -> tuple[float | None, float]:
    """Return the relative error of a difference with this step, and the step that the rule of `Columns` calls for.

    `change(t)` is the change of g over a step t. If there is none, which may be due to rounding, the error is None.
    """
    whole = change(step)
    if not space.finite(whole):
        return np.inf, 0.0
    if not space.any(whole):
        return None, 100 * step
    abscissae = ABSCISSAE[:4] / ABSCISSAE[3]
    inner = change(step * abscissae[1])
    if (error := space.dual_norm(inner / abscissae[1] - whole) / space.dual_norm(whole)) <= ACCURATE_ENOUGH:
        return error, step
    changes = np.array([0 * whole, inner, change(step * abscissae[2]), whole])
    noise = space.dual_norm(scatter(abscissae, changes, degree=2))
    bend, rise = (space.dual_norm(row) for row in np.linalg.pinv(np.vander(abscissae, 3))[:2] @ changes)
    bend *= bend > 3 * SIGNIFICANT * noise  # The fit magnifies the noise in that coefficient.
    columns = Columns(*np.array([[rise / step], [2 * bend / step**2], [noise], [np.inf], [1.0], [np.inf]]))
    return (2 * noise + bend) / rise, np.nan_to_num(columns.best_step(central=False)[0])


def difference_product(
    point: ScaledPoint, gradient: Gradient, lengths: Vector, step: float, error: float, v: Vector
) -> Vector:
    """Compute Hv by a difference. If the user's model fails at the probe, a shorter step is tried."""
    for attempt in range(PROBE_ATTEMPTS):
        product = _difference(point, gradient, lengths, step / 2**attempt, error, v)
        if point.space.finite(product):
            break
    return product


def _difference(
    point: ScaledPoint, gradient: Gradient, lengths: Vector, step: float, error: float, v: Vector
) -> Vector:
    """Compute Hv by a forward difference, or by a backward one if a bound is in the way.

    If bounds block both, the entries that have room go forward and the others back, which takes two gradients.
    """
    space, box, x, g = point.space, point.box, point.x, point.g
    relative_size = space.largest(v / lengths)
    if relative_size == 0.0:
        return np.zeros_like(v)
    above, below = ROOM_USED * (box.upper - x), ROOM_USED * (x - box.lower)
    t = min(step / relative_size, 1.0 / space.largest(v / np.maximum(above, below)))
    move = t * v
    blocked = (move > above) | (-move > below)
    forward = box.clip(x + np.where(blocked, 0.0, move))
    # Blocked entries that are within the error of the product, as those of active variables are, may be left out.
    if space.largest(move * blocked / lengths) <= np.clip(error, 1e-5, 1e-2) * t * relative_size:
        return (gradient(forward) - g) / t
    if not space.any((-move > above) | (move > below)):
        return (g - gradient(box.clip(x - move))) / t
    return (gradient(forward) - gradient(box.clip(x - np.where(blocked, move, 0.0)))) / t
