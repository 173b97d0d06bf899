"""The noise in f and g, measured from a few values along a short line (after Moré and Wild, 2011).

Each piece of the line is integrated by the trapezoidal rule and compared with the change of f. The mean of the
differences is a bias in the gradient, and their scatter is noise in f. The scatter of the slopes about a straight
line is noise in g. A model that ignores short moves shows a bias on a short line, and noise on a longer one.
"""

from dataclasses import dataclass, replace

import numpy as np

from sparsetr.arrays import EPS, Vector
from sparsetr.kernels.paths import first_breakpoint
from sparsetr.linalg.box import Box
from sparsetr.linalg.space import Space
from sparsetr.objectives.evaluation import Objective, Point

# Where the line is sampled. The spacing is uneven, so that no period in f can hide between the points.
PLACES = np.array([0.0, 0.14, 0.33, 0.46, 0.67, 0.81, 0.98])
# Two values of f can differ by this many standard deviations of their noise.
DEVIATIONS = 6.0
# A slope is lost in its noise unless it is this many times larger.
CLEAR = 4.0
# Stairs wider than this share of x are not looked for.
WIDEST = 0.01
# A jump of f that is this many times the typical one, and beyond float32's rounding, may be a narrow smooth feature.
CLIFF = 100.0
# One that is this share of f is no noise at all.
BREAK = 0.01
# Where |f| is this many times larger, its noise says little about the noise here.
HIGHER = 100.0


@dataclass(frozen=True)
class NoiseEstimate:
    """What f and g do along a step from x. Slopes are per whole step, so the figures are in the units of f.

    Attributes
    ----------
    slope, bend
        The slope that the gradient claims at x, and its change over the step.
    bias
        The change of f that the gradients do not account for, or zero if noise explains it.
    scatter, wobble
        The noise of f and of the slope, as standard deviations.
    jac_noise
        The largest noise of an entry of the gradient.
    capped, reach
        The part of the slope from variables that the step takes to their bounds, and the multiple of the step
        that the others have room for.
    span
        The multiple of the step over which `bend` was measured.
    rough
        Whether the scatter cannot be that of a smooth f: it exceeds the slopes' own, and is more than one cliff.
    still
        Whether f was the same at every point.
    broken
        Whether one cliff on the line is too high for noise, as at a pole of f.
    stair
        The multiple of the step that the model was found to notice, if it ignores shorter moves.
    """

    slope: float
    bend: float
    bias: float
    scatter: float
    wobble: float
    jac_noise: float
    capped: float
    reach: float
    span: float
    rough: bool
    still: bool
    broken: bool
    stair: float = 0.0

    @property
    def lost(self) -> bool:
        """Whether the slope is lost in its noise or in its bias."""
        return self.broken or -self.slope <= CLEAR * self.wobble or self.bias >= -0.75 * self.slope

    @property
    def curved(self) -> bool:
        """Whether the line shows a minimum."""
        return self.bend * self.span > self.wobble

    @property
    def gain(self) -> float:
        """The most that f can fall along the line, if the gradient is right."""
        return self._fall(self.slope - self.capped, self.reach) + abs(self.capped)

    @property
    def blur(self) -> float:
        """The fall that the noise in the gradient alone could promise."""
        return self._fall(CLEAR * self.wobble, self.reach)

    @property
    def true_gain(self) -> float:
        """The most that f can fall along the line, either way, by its own slope."""
        factor = (self.slope + self.bias) / self.slope
        return self.gain * max(factor, 1.0) ** 2 if -0.1 < factor < 100 else self._fall(self.slope + self.bias, np.inf)

    def _fall(self, slope: float, reach: float) -> float:
        if slope == 0:
            return 0.0
        if not self.curved:
            return reach * abs(slope)
        t = min(abs(slope) / self.bend, reach)
        return t * (abs(slope) - t * self.bend / 2)


@dataclass(frozen=True)
class NoiseEstimator:
    """Samples multiples of one step from one point.

    Attributes
    ----------
    size, shortest
        The norm of x, and that of a line on which any smooth f is straight, both as multiples of the step.
    known, plausible
        The noise of f that is already known, and the most that a model which does respond to short moves can have.
    trifling
        A change of f that is too small to matter, whatever its cause.
    """

    objective: Objective
    space: Space
    box: Box
    start: Point
    step: Vector
    size: float
    shortest: float
    known: float
    plausible: float
    trifling: float

    def survey(self) -> NoiseEstimate | None:
        """The line along the step, or None if an evaluation fails."""
        line = self._noticed(max(1.0, self.shortest))
        if line is None or line.bias or line.stair or self.shortest > 0.1:
            return line
        if line.rough and not line.lost:
            return line
        # Slopes that vary this much could be those of a smooth f. Only what a short line shows too is noise.
        known = max(self.known, line.scatter * line.still)
        if (short := replace(self, known=known)._noticed(self.shortest)) is None or short.bias:
            return short
        bent = short if abs(short.bend) * short.span > 10 * short.wobble else line
        return replace(
            short,
            bend=bent.bend,
            span=bent.span,
            scatter=line.scatter if line.rough else short.scatter,
            wobble=min(short.wobble, line.wobble),
        )

    def _noticed(self, factor: float) -> NoiseEstimate | None:
        """The line of this multiple of the step, or a longer one if the model ignores that.

        The bias of a wrong gradient grows with the line. That of stairs turns into noise.
        """
        first = line = self._measure(factor := self._roomier(factor))
        if first is None or (first.bend and not first.bias):
            return self._with_last_digit(first, factor) if first and first.still and not self.known else first
        factor = self._roomier(10 * abs(factor)) / 10
        while line is not None and abs(factor := 10 * factor) <= WIDEST * self.size:
            if (end := self._at(factor)) is None:
                break
            expected, heard = factor * line.bias, not line.bend and self.space.any(end.g != self.start.g)
            if heard or abs(self._unexplained(self.start, end) - expected) > abs(expected) / 2 + 30 * line.scatter:
                line = self._measure(factor := 7 * factor)
                if line is not None and not line.bias and (heard or line.scatter > abs(factor) * line.wobble / 20):
                    if line.scatter <= self.plausible or abs(first.slope + first.bias) <= abs(first.slope) / 10:
                        return replace(line, stair=abs(factor))
                    break
        return replace(first, bias=0.0) if abs(first.bias) * first.span <= self.known else first

    def _with_last_digit(self, line: NoiseEstimate, factor: float) -> NoiseEstimate:
        """The line, on which f never changed, with the scatter that the first change of f shows to be rounding."""
        factor = self._roomier(10 * abs(factor)) / 10
        while abs(factor := 10 * factor) <= WIDEST * self.size and (end := self._at(factor)) is not None:
            unexplained = abs(self._unexplained(self.start, end))
            if end.f != self.start.f:
                return replace(line, scatter=max(line.scatter, min(unexplained, abs(end.f - self.start.f))), rough=True)
            line = replace(line, scatter=max(line.scatter, unexplained), rough=True)
        return line

    def _roomier(self, factor: float) -> float:
        """`factor`, or its negative: a step that ends on the bounds can only be lengthened backwards."""
        forward, back = (self.space.dot(np.abs(self.start.g), np.abs(self._fitted(t))) for t in (factor, -factor))
        return -factor if back > 2 * forward else factor

    def _fitted(self, factor: float) -> Vector:
        """The step, with each entry cut so that this multiple of it fits in the box."""
        return np.clip(factor * self.step, self.box.lower - self.start.x, self.box.upper - self.start.x) / factor

    def _measure(self, factor: float) -> NoiseEstimate | None:
        space, box, start, step = self.space, self.box, self.start, self.step
        contrast = _residual_maker(PLACES, 2).sum(axis=0) / 2
        along = self._fitted(factor)
        if abs(factor) <= 10 * self.shortest:
            # f may be singular on a bound, so a short line is short against the distance to it as well.
            most = 0.01 * np.minimum(start.x - box.lower, box.upper - start.x) / abs(factor)
            along = np.clip(along, -most, most)
        changes, drifts, top, still = [0.0], [0.0], abs(start.f), True
        previous, erratic = start, np.zeros(space.size)
        for place, weight in zip(PLACES[1:], contrast[1:], strict=True):
            if (point := self._at(place * factor, along)) is None:
                return None
            changes.append(space.dot(point.g - start.g, along))
            drifts.append(drifts[-1] + self._unexplained(previous, point))
            erratic += weight * (point.g - start.g)
            previous, top, still = point, max(top, abs(point.f)), still and point.f == start.f
        if not np.isfinite([changes, drifts]).all():
            return None
        # The step was chosen from the noise in the first slope, so that slope is measured against the others.
        bend, misfit = np.polyfit(PLACES[1:], changes[1:], 1)
        wobble = max(_deviation(_residual_maker(PLACES[1:], 1) @ changes[1:]), abs(misfit))
        scatter = max(_deviation(_residual_maker(PLACES, 2) @ drifts), EPS * abs(start.f) / 2)
        slope, bias = space.dot(start.g, step), np.polyfit(PLACES, drifts, 1)[0] / factor
        if abs(bias) <= 2 * DEVIATIONS * scatter / abs(factor) + CLEAR * wobble + 0.1 * abs(space.dot(start.g, along)):
            bias = 0.0
        blocked = (start.x + 2 * step < box.lower) | (start.x + 2 * step > box.upper)
        reach = min(space.min(first_breakpoint, start.x, step * ~blocked, box.lower, box.upper), self.size)
        capped = space.dot(start.g, step * blocked)
        cliff = _cliff(drifts, start.f)
        rough = scatter > wobble and not cliff
        if top > HIGHER * abs(start.f) > 0:  # Noise may grow with f, and is wanted at the start.
            smooth = scatter < abs(factor) * wobble / 20  # A steep wall defeats the trapezoidal rule.
            scatter = EPS * abs(start.f) / 2 if smooth else scatter * HIGHER * abs(start.f) / top
        noises, broken = (scatter, wobble, space.largest(erratic)), cliff > max(BREAK * top, self.trifling)
        return NoiseEstimate(slope, bend / factor, bias, *noises, capped, reach, abs(factor), rough, still, broken)

    def _at(self, factor: float, along: Vector | None = None) -> Point | None:
        x = self.box.clip(self.start.x + factor * (self.step if along is None else along))
        f = self.objective.value(x) if self.space.finite(x) else np.nan
        return self.objective.point(x, f) if np.isfinite(f) else None

    def _unexplained(self, a: Point, b: Point) -> float:
        """The change of f from a to b, less the trapezoidal rule's."""
        return b.f - a.f - self.space.dot(a.g + b.g, b.x - a.x) / 2


def _cliff(drifts: list[float], f: float) -> float:
    """The height of a jump that stands out from the others, or zero."""
    jumps = np.abs(np.diff(drifts))
    return jumps.max() if jumps.max() > max(CLIFF * np.median(jumps), 1e-6 * abs(f)) else 0.0


def _residual_maker(places: Vector, degree: int) -> Vector:
    """Orthonormal rows that are blind to a polynomial of this degree."""
    return np.linalg.qr(np.vander(places, degree + 1), mode="complete")[0][:, degree + 1 :].T


def _deviation(residuals: Vector) -> float:
    return float(np.hypot.reduce(residuals) / np.sqrt(residuals.size))
