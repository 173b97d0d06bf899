"""The noise in f and g, estimated from a few evaluations along a short line (after Moré and Wild, 2011).

Over each piece of the line, the change of f is compared with the trapezoidal rule on the gradients.
The trend of the discrepancies is a bias in the gradient, and their scatter about a parabola is noise in f.
The scatter of the directional derivatives about a straight line is noise in g.
A quantised model, which ignores short moves, shows a bias on a short line and noise on a longer one.
"""

from dataclasses import dataclass, replace

import numpy as np

from sparsetr.arrays import EPS, Vector
from sparsetr.differences.noise import ABSCISSAE, residual_rows, scatter
from sparsetr.evaluation import Objective, Point
from sparsetr.kernels.paths import first_breakpoint
from sparsetr.linalg.box import Box
from sparsetr.linalg.space import Space

# Two values of f can differ by this many standard deviations of their noise.
DEVIATIONS = 6.0
# A slope is significant if it is this many times its noise.
SIGNIFICANT = 4.0
# One jump of f that is this many times the median one is a narrow feature or a pole, and is not noise.
OUTLIER = 100.0
# Neither quantisation of x nor noise in f is believed to exceed this fraction of x or of f.
COARSEST = 0.01


@dataclass(frozen=True)
class NoiseEstimate:
    """What f and g do along x + ts. Derivatives are by t, so all but the last few are in the units of f.

    Attributes
    ----------
    slope, curvature
        The derivative g's at t = 0, and its own derivative.
    bias
        The derivative of f that the gradients do not account for, or zero if noise explains it.
    f_noise, slope_noise
        The standard deviations of the noise in f and in the slope.
    blocked_slope, room
        The part of the slope from the variables that s takes to their bounds, and the t that the others have room for.
    length
        The range of t over which the curvature was measured.
    gradient_noise
        The largest noise in an entry of g.
    rough
        Whether the scatter of f is too large to come from a smooth function.
    constant, discontinuous
        Whether f was the same at every sample, and whether it has a jump that is too high for noise.
    quantum
        The t below which the user's model ignores a move, or zero.
    """

    slope: float
    curvature: float
    bias: float
    f_noise: float
    slope_noise: float
    blocked_slope: float
    room: float
    length: float
    gradient_noise: float
    rough: bool
    constant: bool
    discontinuous: bool
    quantum: float = 0.0

    @property
    def insignificant(self) -> bool:
        """Whether the downward slope is lost in its noise or in its bias."""
        return self.discontinuous or -self.slope <= SIGNIFICANT * self.slope_noise or self.bias >= -0.75 * self.slope

    @property
    def convex(self) -> bool:
        """Whether the curvature is positive beyond its noise."""
        return self.curvature * self.length > self.slope_noise

    @property
    def reduction(self) -> float:
        """The most that f can fall along the line, if the gradient is right."""
        return self._reduction(self.slope - self.blocked_slope, self.room) + abs(self.blocked_slope)

    @property
    def spurious_reduction(self) -> float:
        """The reduction that the noise in the gradient alone could predict."""
        return self._reduction(SIGNIFICANT * self.slope_noise, self.room)

    @property
    def true_reduction(self) -> float:
        """The most that f can fall along the line in either direction, by the slope of its own values."""
        factor = (self.slope + self.bias) / self.slope
        if -0.1 < factor < 100:
            return self.reduction * max(factor, 1.0) ** 2
        return self._reduction(self.slope + self.bias, np.inf)

    def _reduction(self, slope: float, room: float) -> float:
        """Maximise |slope| t - curvature t^2 / 2 for t up to `room`."""
        if slope == 0:
            return 0.0
        if not self.convex:
            return room * abs(slope)
        t = min(abs(slope) / self.curvature, room)
        return t * (abs(slope) - t * self.curvature / 2)


@dataclass(frozen=True)
class NoiseEstimator:
    """Samples f and g at multiples of one step from the point `start`.

    Attributes
    ----------
    x_norm, shortest
        As multiples of the step: the norm of x, and that of a line on which any smooth f is straight.
    known_noise
        The noise level of f that has been measured before, or zero.
    total_decrease
        The decrease of f since the start of the run.
    """

    objective: Objective
    space: Space
    box: Box
    start: Point
    step: Vector
    x_norm: float
    shortest: float
    known_noise: float
    total_decrease: float

    def estimate(self) -> NoiseEstimate | None:
        """Return the estimate along the step, or None if an evaluation fails.

        If the scatter over the whole step could be curvature, a far shorter line is sampled too.
        """
        long = self._above_quantum(max(1.0, self.shortest))
        if long is None or long.bias or long.quantum or self.shortest > 0.1:
            return long
        if long.rough and not long.insignificant:
            return long
        # Slopes that vary this much could be those of a smooth f. Only what a short line shows too is noise.
        known_noise = max(self.known_noise, long.f_noise * long.constant)
        short = replace(self, known_noise=known_noise)._above_quantum(self.shortest)
        if short is None or short.bias:
            return short
        curved = short if abs(short.curvature) * short.length > 10 * short.slope_noise else long
        return replace(
            short,
            curvature=curved.curvature,
            length=curved.length,
            f_noise=long.f_noise if long.rough else short.f_noise,
            slope_noise=min(short.slope_noise, long.slope_noise),
        )

    def _above_quantum(self, t: float) -> NoiseEstimate | None:
        """Sample up to this multiple of the step, or up to a larger one if the model ignores such short moves.

        The discrepancy from a wrong gradient grows in proportion to the line. That from quantisation turns into noise.
        """
        t = self._signed(t)
        first = line = self._sample(t)
        if first is None:
            return None
        if first.curvature and not first.bias:
            return self._with_last_digit(first, t) if first.constant and not self.known_noise else first
        t = self._signed(10 * abs(t))
        while line is not None and abs(t) <= COARSEST * self.x_norm:
            if (end := self._point_at(t, self.step)) is None:
                break
            expected = t * line.bias
            gradient_responds = not line.curvature and self.space.any(end.g != self.start.g)
            f_responds = abs(self._discrepancy(self.start, end) - expected) > abs(expected) / 2 + 30 * line.f_noise
            if gradient_responds or f_responds:
                t *= 7  # The first sample of the new line is then where the model has responded.
                line = self._sample(t)
                if line is not None and not line.bias and (gradient_responds or not _smooth(line)):
                    plausible = line.f_noise <= COARSEST * max(abs(self.start.f), self.total_decrease)
                    was_flat = abs(first.slope + first.bias) <= abs(first.slope) / 10
                    if plausible or was_flat:
                        return replace(line, quantum=abs(t))
                    break
            t *= 10
        return replace(first, bias=0.0) if abs(first.bias) * first.length <= self.known_noise else first

    def _with_last_digit(self, estimate: NoiseEstimate, t: float) -> NoiseEstimate:
        """Lengthen a line on which f is constant until f changes. That first change is the rounding of f."""
        f_noise, t = estimate.f_noise, self._signed(10 * abs(t))
        while abs(t) <= COARSEST * self.x_norm and (end := self._point_at(t, self.step)) is not None:
            change = abs(end.f - self.start.f)
            f_noise = max(f_noise, min(abs(self._discrepancy(self.start, end)), change or np.inf))
            estimate = replace(estimate, f_noise=f_noise, rough=True)
            if change:
                break
            t *= 10
        return estimate

    def _sample(self, t: float) -> NoiseEstimate | None:
        """Evaluate at the abscissae times t, and fit the trends."""
        space, box, start, step = self.space, self.box, self.start, self.step
        direction = self._fitted(t)
        if abs(t) <= 10 * self.shortest:
            # f may be singular on a bound, so a short line must also be short against the distance to it.
            most = 0.01 * np.minimum(start.x - box.lower, box.upper - start.x) / abs(t)
            direction = np.clip(direction, -most, most)

        slope_changes, discrepancies, values = [0.0], [0.0], [start.f]
        previous, gradient_noise = start, np.zeros(space.size)
        contrast = residual_rows(ABSCISSAE, degree=2).sum(axis=0) / 2
        for abscissa, weight in zip(ABSCISSAE[1:], contrast[1:], strict=True):
            if (point := self._point_at(abscissa * t, direction)) is None:
                return None
            slope_changes.append(space.dot(point.g - start.g, direction))
            discrepancies.append(discrepancies[-1] + self._discrepancy(previous, point))
            values.append(point.f)
            gradient_noise += weight * (point.g - start.g)
            previous = point
        if not np.isfinite([slope_changes, discrepancies]).all():
            return None

        # The step was chosen from the noise in the first slope, so that slope is tested against a fit to the others.
        curvature, intercept = np.polyfit(ABSCISSAE[1:], slope_changes[1:], 1)
        slope_noise = max(scatter(ABSCISSAE[1:], slope_changes[1:], degree=1), abs(intercept))
        rounding = EPS * abs(start.f) / 2
        f_noise = max(scatter(ABSCISSAE, discrepancies, degree=2), rounding)
        bias = np.polyfit(ABSCISSAE, discrepancies, 1)[0] / t
        explained = 2 * DEVIATIONS * f_noise / abs(t) + SIGNIFICANT * slope_noise
        if abs(bias) <= explained + 0.1 * abs(space.dot(start.g, direction)):
            bias = 0.0

        blocked = (start.x + 2 * step < box.lower) | (start.x + 2 * step > box.upper)
        jump, largest_f = _outlying_jump(discrepancies, start.f), np.abs(values).max()
        estimate = NoiseEstimate(
            slope=space.dot(start.g, step),
            curvature=curvature / t,
            bias=bias,
            f_noise=f_noise,
            slope_noise=slope_noise,
            blocked_slope=space.dot(start.g, step * blocked),
            room=min(space.min(first_breakpoint, start.x, step * ~blocked, box.lower, box.upper), self.x_norm),
            length=abs(t),
            gradient_noise=space.largest(gradient_noise),
            rough=f_noise > slope_noise and not jump,
            constant=len(set(values)) == 1,
            discontinuous=jump > max(COARSEST * largest_f, 1e-12 * self.total_decrease),
        )
        if largest_f > 100 * abs(start.f) > 0:
            # Noise may grow with f, and it is wanted at the start. A steep wall also defeats the trapezoidal rule.
            at_start = rounding if _smooth(estimate) else f_noise * 100 * abs(start.f) / largest_f
            return replace(estimate, f_noise=at_start)
        return estimate

    def _signed(self, t: float) -> float:
        """Return t, or -t if there is more room that way: a step that ends on the bounds can only go backwards."""
        slopes = np.abs(self.start.g)
        forward, back = (self.space.dot(slopes, np.abs(self._fitted(signed))) for signed in (t, -t))
        return -t if back > 2 * forward else t

    def _fitted(self, t: float) -> Vector:
        """Return the step, with each entry cut so that t times it stays within the bounds."""
        return np.clip(t * self.step, self.box.lower - self.start.x, self.box.upper - self.start.x) / t

    def _point_at(self, t: float, direction: Vector) -> Point | None:
        x = self.box.clip(self.start.x + t * direction)
        return self.objective.evaluate(x).point() if self.space.finite(x) else None

    def _discrepancy(self, a: Point, b: Point) -> float:
        """Return the change of f from a to b, less that by the trapezoidal rule."""
        return b.f - a.f - self.space.dot(a.g + b.g, b.x - a.x) / 2


def _smooth(estimate: NoiseEstimate) -> bool:
    """Return whether the scatter of f is no more than the truncation error that the scatter of the slopes implies."""
    return estimate.f_noise <= estimate.length * estimate.slope_noise / 20


def _outlying_jump(discrepancies: list[float], f: float) -> float:
    """Return the height of a jump that stands out from the others and from single precision, or else zero."""
    jumps = np.abs(np.diff(discrepancies))
    return jumps.max() if jumps.max() > max(OUTLIER * np.median(jumps), 1e-6 * abs(f)) else 0.0
