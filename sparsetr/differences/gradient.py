"""The gradient by finite differences of f, which is evaluated only inside the bounds.

A central difference also estimates the second derivative along its variable. That and the noise level of f set the next
step (Gill, Murray, Saunders and Wright, 1983), so the scaling of the variables does not matter. Forward differences
cost half as much, and are used until their error is no longer small beside the gradient.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from sparsetr.arrays import EPS, Vector
from sparsetr.differences.hessian import ROOM_USED
from sparsetr.linalg.box import Box

# A change of f is significant if it is at least this many times the noise level.
ABOVE_NOISE = 100.0
# Forward differences are used while some free variable's step changes f by more than this many times the noise level.
FORWARD_UNTIL = 1e4
# A central difference is repeated if its step differs from the estimated best one by this factor or more.
MISFIT = 30.0
# The most central differences that are tried for one variable at one point.
MOST_REFITS = 12
# A step is not lengthened beyond this fraction of the variable's size.
LONGEST_FRACTION = 0.01
# If the change of f is below the noise, the step may grow to this multiple of the variable's size instead.
LONGEST_BELOW_NOISE = 100.0
# The complex step, as a fraction of the variable's size. Its square vanishes beside any real part.
IMAGINARY = 1e-30


@dataclass(slots=True)
class GradientSteps:
    """The finite-difference steps of the gradient, and the estimates from which they are chosen.

    Attributes
    ----------
    size, step, curvature
        For each variable: a typical size, the central step, and the estimate of |f_ii| from that step.
    central
        Whether forward differences have been given up.
    rounding, noise
        The relative precision of f, and the absolute noise level that the solver has measured in it.
    largest_f
        The larger of |f| at the start and the largest -f since, which sets a floor on the noise level. Large positive
        values are left out, since they may come from rejected trial points.
    """

    size: Vector
    step: Vector
    curvature: Vector
    central: bool
    rounding: float = EPS
    noise: float = 0.0
    largest_f: float = 0.0

    @classmethod
    def first(cls, size: Vector, step: Vector | None, central: bool) -> "GradientSteps":
        """Return the initial state. A size of zero counts as 1, and the default step is eps^(1/3) times the size."""
        size = np.where(size > 0, size, 1.0)
        return cls(size, EPS ** (1 / 3) * size if step is None else step, np.zeros(size.size), central)

    def gradient(self, fun: Callable[[Vector], float], box: Box, x: Vector, f: float) -> Vector:
        """Return the gradient at x, where `fun` has the value f, and update the steps.

        The first gradient always uses central differences, since the forward steps depend on their second derivatives.
        """
        self.largest_f = max(self.largest_f, -f) if self.curvature.any() else abs(f)
        if not self.central and self.curvature.any():
            if (derivatives := self._forward(fun, box, x, f)) is not None:
                return derivatives
            self.central = True
        self.step, self.curvature = self.step.copy(), self.curvature.copy()
        return np.array([self._central(_along(fun, box, x, i), box, x, f, i) for i in range(x.size)])

    def refine_steps(self, noise: float) -> bool:
        """Switch to central differences, and adopt this measured noise level if it is far above the one in use.

        The solver calls this before it stops. Returns whether anything changed, so that a new gradient may be better.
        """
        forward, noisier = not self.central, noise > ABOVE_NOISE * self.noise
        self.central, self.noise = True, noise if noisier else self.noise
        return forward or noisier

    def _forward(self, fun: Callable[[Vector], float], box: Box, x: Vector, f: float) -> Vector | None:
        """Return one-sided differences, or None if the gradient has become too small for their accuracy.

        The step 2 sqrt(noise / |f_ii|) minimises the sum of the truncation error and the error from noise.
        """
        noise = self._noise(f)
        step = np.fmin(2 * np.sqrt(noise / self.curvature), self.step)
        step = np.maximum(step, ABOVE_NOISE * self.rounding * np.abs(x) + 1e-300)
        above, below = ROOM_USED * (box.upper - x), ROOM_USED * (x - box.lower)
        step = np.where((above >= step) | (above >= below), np.minimum(step, above), -np.minimum(step, below))
        moves, values = np.transpose([_along(fun, box, x, i)(step[i]) for i in range(x.size)])
        derivatives = np.divide(values - f, moves, out=np.zeros(x.size), where=moves != 0)
        # The derivative of a variable at an active bound stays large, so it is left out of the test of accuracy.
        free_changes = np.abs(values - f)[np.where(derivatives > 0, below, above) > np.abs(step)]
        return derivatives if free_changes.max(initial=0.0) > FORWARD_UNTIL * noise else None

    def _central(self, at: Callable[[float], tuple[float, float]], box: Box, x: Vector, f: float, i: int) -> float:
        """Return the derivative by x_i from the parabola through three values of f, and update that variable's step.

        The two new points lie on either side of x, or both on one side near a bound. The difference is repeated until
        the step is within a factor `MISFIT` of the best one that the parabola's curvature implies.
        """
        above, below = ROOM_USED * (box.upper[i] - x[i]), ROOM_USED * (x[i] - box.lower[i])
        size, most = max(abs(x[i]), self.size[i]), max(above, below) / 2
        step = last = min(max(self.step[i], self._least(x[i])), most)
        slope, short, long = np.nan, 0.0, np.inf
        for _ in range(MOST_REFITS):
            inward = step if above >= below else -step
            (a, fa), (b, fb) = at(inward), at(-inward if min(above, below) >= step else 2 * inward)
            if a == 0 or a == b or b == 0:  # The interval holds too few floats for three distinct points.
                return (fa - f) / a if a else 0.0
            first, second = (fa - f) / a, (fb - f) / b
            half_curvature = (first - second) / (a - b)
            if np.isfinite(slope) and not np.isfinite(half_curvature):  # A longer step has left the model's domain.
                self.step[i] = last
                break
            slope, last = first - half_curvature * a, step
            self._notice_rounding(f, fa, fb)
            noise = self._noise(f) + self.rounding * abs(np.nan_to_num(slope * x[i]))
            # Truncation error and noise balance if the second-order change of f is about noise^(2/3) |f|^(1/3).
            wanted_change = noise * np.cbrt(max(abs(f), self.rounding * self.largest_f, noise) / noise) * ABOVE_NOISE
            below_noise = max(abs(fa - f), abs(fb - f)) < ABOVE_NOISE * noise
            best = np.sqrt(wanted_change / abs(half_curvature)) if np.isfinite(slope) else 0.0
            best = min(np.clip(np.nan_to_num(best, nan=np.inf), 1e-3 * step, 1e3 * step), most)
            longest = LONGEST_BELOW_NOISE * size if below_noise else max(LONGEST_FRACTION * size, self.step[i])
            best = max(min(best, longest), min(self._least(x[i]), most))
            short, long = (step, long) if best > step else (short, step)
            # If f is far from quadratic, as x^6 is at zero, the estimates oscillate. Bisect their bracket instead.
            if short and long < np.inf and not 2 * short < best < long / 2:
                best = np.sqrt(short * long)
            self.step[i], self.curvature[i] = best, max(2 * abs(np.nan_to_num(half_curvature)), noise / step**2)
            if step / MISFIT < best < step * MISFIT:
                break
            step = best
        return slope

    def _least(self, x: float) -> float:
        """Return the shortest step of which three digits survive the rounding of x + step."""
        return 1e3 * self.rounding * abs(x)

    def _noise(self, f: float) -> float:
        """Return the absolute noise level of a value f: the larger of its rounding error and the measured noise."""
        return max(self.rounding * abs(f), self.noise, self.rounding**2 * self.largest_f, 1e-290)

    def _notice_rounding(self, *values: float) -> None:
        """Assume single precision from now on if all values fit in 24 bits, and none is so round as to fit in 16."""
        fractions = np.frexp(values)[0]
        if not np.any(fractions * 2**24 % 1) and np.all(fractions * 2**16 % 1):
            self.rounding, self.central = float(np.finfo(np.float32).eps), True


def _along(fun: Callable[[Vector], float], box: Box, x: Vector, i: int) -> Callable[[float], tuple[float, float]]:
    """Return a function of a step in x_i, which gives the step after rounding and clipping, and f at that point."""

    def at(move: float) -> tuple[float, float]:
        probe = x.copy()
        probe[i] = min(max(x[i] + move, box.lower[i]), box.upper[i])
        return probe[i] - x[i], fun(probe)

    return at


def imaginary_steps(x: Vector) -> Vector:
    """Return the steps h of the complex-step method, whose derivative is Im f(x + ih) / h."""
    return IMAGINARY * np.where(x != 0, np.clip(np.abs(x), 1e-200, None), 1.0)
