"""The gradient from differences of f, with every probe inside the box.

A central difference also gives the curvature along its variable. With the noise in f, that sets the next step (Gill,
Murray, Saunders and Wright, 1983), so no variable's unit matters. Forward differences cost half as much, and serve
until their error is no longer small beside the gradient.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from sparsetr.arrays import EPS, Vector
from sparsetr.differences.hessian import ROOM_USED
from sparsetr.linalg.box import Box

# A change of f registers from this many times its noise.
REGISTERS = 100.0
# Forward differences serve while they are this many times the noise.
FORWARD_UNTIL = 1e4
# A central step is taken again if it proves wrong by more than this factor, and at most this often.
MISFIT, MOST_REFITS = 30.0, 12
# No step is longer than this share of the variable's size; or than the second, if f has not noticed it.
LONGEST_SHARE, UNNOTICED_SHARE = 0.01, 100.0
# The imaginary step, as a share of the variable's size: its square vanishes beside any real part.
IMAGINARY = 1e-30


@dataclass(slots=True)
class GradientSteps:
    """The state of the differences.

    Attributes
    ----------
    size, step, curvature
        For each variable: a typical size, the central step, and |f_ii| by that step.
    central
        Whether forward differences have been given up.
    rounding, noise
        The relative rounding of f, and the noise that the solver has measured in it.
    top
        The largest |f| on the way down. That of a wild trial point would pass for noise.
    """

    size: Vector
    step: Vector
    curvature: Vector
    central: bool
    rounding: float = EPS
    noise: float = 0.0
    top: float = 0.0

    @classmethod
    def first(cls, size: Vector, step: Vector | None, central: bool) -> "GradientSteps":
        """A size of zero is not known."""
        size = np.where(size > 0, size, 1.0)
        return cls(size, EPS ** (1 / 3) * size if step is None else step, np.zeros(size.size), central)

    def gradient(self, fun: Callable[[Vector], float], box: Box, x: Vector, f: float) -> Vector:
        """`fun` has just given f at x."""
        self.top = max(self.top, -f) if self.curvature.any() else abs(f)
        if not self.central and self.curvature.any():
            if (slopes := self._forward(fun, box, x, f)) is not None:
                return slopes
            self.central = True
        self.step, self.curvature = self.step.copy(), self.curvature.copy()
        return np.array([self._central(_along(fun, box, x, i), box, x, f, i) for i in range(x.size)])

    def sharpen(self, noise: float) -> bool:
        """Before a run ends, in which f has shown this noise. False if there are no better differences."""
        forward, noisier = not self.central, noise > REGISTERS * self.noise
        self.central, self.noise = True, noise if noisier else self.noise
        return forward or noisier

    def _forward(self, fun: Callable[[Vector], float], box: Box, x: Vector, f: float) -> Vector | None:
        """None if the gradient has become too small for forward differences."""
        noise = self._noise(f)
        step = np.fmin(2 * np.sqrt(noise / self.curvature), self.step)
        step = np.maximum(step, REGISTERS * self.rounding * np.abs(x) + 1e-300)
        above, below = ROOM_USED * (box.upper - x), ROOM_USED * (x - box.lower)
        step = np.where((above >= step) | (above >= below), np.minimum(step, above), -np.minimum(step, below))
        moves, values = np.transpose([_along(fun, box, x, i)(step[i]) for i in range(x.size)])
        slopes = np.divide(values - f, moves, out=np.zeros(x.size), where=moves != 0)
        # A slope that presses a variable against its bound stays large, and says nothing of the others.
        telling = np.abs(values - f)[np.where(slopes > 0, below, above) > np.abs(step)]
        return slopes if telling.max(initial=0.0) > FORWARD_UNTIL * noise else None

    def _central(self, at: Callable[[float], tuple[float, float]], box: Box, x: Vector, f: float, i: int) -> float:
        """The slope of a parabola through three values. Its step is fitted so that f bends by a set amount over it."""
        above, below = ROOM_USED * (box.upper[i] - x[i]), ROOM_USED * (x[i] - box.lower[i])
        size, most = max(abs(x[i]), self.size[i]), max(above, below) / 2
        step = last = min(max(self.step[i], self._least(x[i])), most)
        slope, short, long = np.nan, 0.0, np.inf
        for _ in range(MOST_REFITS):
            inward = step if above >= below else -step
            (a, fa), (b, fb) = at(inward), at(-inward if min(above, below) >= step else 2 * inward)
            if a == 0 or a == b or b == 0:  # The box has too few floats.
                return (fa - f) / a if a else 0.0
            first, second = (fa - f) / a, (fb - f) / b
            bend = (first - second) / (a - b)
            if np.isfinite(slope) and not np.isfinite(bend):  # A longer step has left the model's domain.
                self.step[i] = last
                break
            slope, last = first - bend * a, step
            self._notice_rounding(f, fa, fb)
            noise = self._noise(f) + self.rounding * abs(np.nan_to_num(slope * x[i]))
            # Truncation and noise balance if f bends by about noise^(2/3) f^(1/3).
            wanted = noise * np.cbrt(max(abs(f), self.rounding * self.top, noise) / noise) * REGISTERS
            deaf = max(abs(fa - f), abs(fb - f)) < REGISTERS * noise
            best = np.sqrt(wanted / abs(bend)) if np.isfinite(slope) else 0.0
            best = min(np.clip(np.nan_to_num(best, nan=np.inf), 1e-3 * step, 1e3 * step), most)
            reach = UNNOTICED_SHARE * size if deaf else max(LONGEST_SHARE * size, self.step[i])
            best = max(min(best, reach), min(self._least(x[i]), most))
            short, long = (step, long) if best > step else (short, step)
            if short and long < np.inf and not 2 * short < best < long / 2:  # f is no parabola, as x^6 is not at zero.
                best = np.sqrt(short * long)
            self.step[i], self.curvature[i] = best, max(2 * abs(np.nan_to_num(bend)), noise / step**2)
            if step / MISFIT < best < step * MISFIT:
                break
            step = best
        return slope

    def _least(self, x: float) -> float:
        """The shortest step that the rounding of x leaves three digits of."""
        return 1e3 * self.rounding * abs(x)

    def _noise(self, f: float) -> float:
        return max(self.rounding * abs(f), self.noise, self.rounding**2 * self.top, 1e-290)

    def _notice_rounding(self, *values: float) -> None:
        """Values that are all float32 numbers, and not merely round ones, show a model in single precision."""
        fractions = np.frexp(values)[0]
        if not np.any(fractions * 2**24 % 1) and np.all(fractions * 2**16 % 1):
            self.rounding, self.central = float(np.finfo(np.float32).eps), True


def _along(fun: Callable[[Vector], float], box: Box, x: Vector, i: int) -> Callable[[float], tuple[float, float]]:
    """A function that moves one variable, and gives the move as it was rounded and f there."""

    def at(move: float) -> tuple[float, float]:
        probe = x.copy()
        probe[i] = min(max(x[i] + move, box.lower[i]), box.upper[i])
        return probe[i] - x[i], fun(probe)

    return at


def imaginary_steps(x: Vector) -> Vector:
    """Those of the complex-step method, whose derivative is Im f(x + ih) / h."""
    return IMAGINARY * np.where(x != 0, np.clip(np.abs(x), 1e-200, None), 1.0)
