"""The estimates that the rule for the step needs, and how a run keeps them up to date.

A central difference also estimates F'', so it is repeated until its step is about the one that it calls for.
"""

from dataclasses import dataclass

import numpy as np

from sparsetr.arrays import EPS, Indices, Vector
from sparsetr.differences.noise import measure_noise, noise_on_long_line
from sparsetr.differences.quotients import ROOM_USED, Batch, Quotients
from sparsetr.differences.rule import LARGEST_CHANGE, LONGEST, SIGNIFICANT, Bracket, Columns
from sparsetr.scaling.typical import NEARLY_ZERO

# The most central differences for one variable at one point.
MOST_TRIALS = 12
# No noise is believed to exceed this fraction of the largest value.
COARSEST = 0.01
# Measured noise is out of date once the magnitude of F has changed by this factor.
OUTDATED = 1e3
# A variable whose size is a mere guess is probed up to this many times further out.
FARTHEST = 1e16


@dataclass(slots=True)
class DifferenceSteps:
    """What is known of a function for the choice of its steps.

    Attributes
    ----------
    least_size
        The size of each variable is |x| or this, whichever is larger.
    central
        Whether one-sided differences have been given up.
    step, slope, curvature
        For each variable: the step for the next difference, and |F'| and |F''| from its last central one.
        The curvature is zero if noise hides it. For a scalar function it keeps its sign.
    third
        The norms |F'''|, where a check has shown them to matter, and otherwise zero.
    flat
        The mask of the variables that no step has shown to have any effect.
    noise, magnitude, largest_value
        The noise in each value, the norm of |F| + |F'||x| where that was measured, and the largest |F| at such a point.
    fitted_at, checked_at, searched_at
        The points of the last central differences in all variables, of that check, and of a search with long steps.
    """

    least_size: Vector
    central: bool
    step: Vector
    slope: Vector
    curvature: Vector
    third: Vector
    flat: Indices
    fitted_at: Vector
    checked_at: Vector
    searched_at: Vector
    noise: Vector | None = None
    magnitude: float = 0.0
    largest_value: float = 0.0

    @classmethod
    def first(cls, size: Vector, central: bool, step: Vector) -> "DifferenceSteps":
        zeros, nowhere = np.zeros(size.size), np.full(size.size, np.inf)
        return cls(size, central, step, zeros, zeros, zeros, np.zeros(size.size, bool), nowhere, nowhere, nowhere)

    @property
    def is_coarse(self) -> bool:
        """Whether the values have at least three digits fewer than a double."""
        return self.noise is not None and _norm(self.noise) > 1e3 * EPS * self.magnitude

    def size(self, x: Vector) -> Vector:
        return np.maximum(np.abs(x), self.least_size)

    def noise_at(self, magnitudes: Vector) -> Vector:
        """Return the least noise to expect in values of these magnitudes. It may have shrunk with them."""
        if self.noise is None:
            return EPS / 2 * magnitudes
        return np.maximum(self.noise * min(1.0, _norm(magnitudes) / self.magnitude), EPS / 2 * magnitudes)

    def go_central(self) -> None:
        self.central = True

    def note_lost(self, lost: Indices) -> None:
        self.flat = self.flat & lost

    def note_value(self, size: float) -> None:
        self.largest_value = max(self.largest_value, size)

    def forget_fit(self) -> None:
        self.fitted_at = np.full(self.step.size, np.inf)

    def forget_noise(self) -> None:
        self.noise = None

    def raise_noise(self, noise: Vector) -> bool:
        """Adopt this noise if it is far above that in use, and return whether it is."""
        noise = np.minimum(noise, COARSEST * self.largest_value)
        if self.noise is None or not _norm(noise) > SIGNIFICANT * max(_norm(self.noise), EPS * self.magnitude):
            return False
        self.noise = np.maximum(self.noise, noise)
        return True


class Differencing:
    """The differences of `fun` at one point x, where it has these `values`. They update the `steps`."""

    def __init__(self, quotients: Quotients, steps: DifferenceSteps, fun: Batch, x: Vector, values: Vector) -> None:
        self._quotients, self._steps, self._fun, self._x, self._values = quotients, steps, fun, x, values
        self._scalar = values.size == 1 and quotients.pattern is None
        self.free = quotients.box.lower < quotients.box.upper

    def allowed(self, step: Vector) -> Vector:
        """Return the nearest steps that fit within the bounds, and of which two digits survive in x + step."""
        return self._quotients.fitted(self._x, np.maximum(step, 100 * EPS * np.abs(self._x) + 1e-150))

    def one_sided(self, step: Vector) -> Vector:
        return self._quotients.one_sided(self._fun, self._x, self._values, step * self.free)

    def magnitudes(self, entries: Vector) -> Vector:
        """Return |F| + |F'||x|, which is how large the numbers are from which each value is computed."""
        finite = np.nan_to_num(np.abs(entries), posinf=0.0)
        return np.abs(self._values) + self._quotients.matrix(finite) @ np.abs(self._x)

    def columns(self, entries: Vector, curvature: Vector) -> Columns:
        """Return what the rule needs, for these first derivatives and these norms of the second."""
        quotients, steps, magnitudes = self._quotients, self._steps, self.magnitudes(entries)
        per_row = np.maximum(EPS / 2 * magnitudes, 0.0 if steps.noise is None else steps.noise)
        # If the values have few digits, an entry of zero is no sign that the variable leaves that row alone.
        affected = np.ones_like(entries) if steps.is_coarse else entries
        noise = np.maximum(quotients.over_rows(per_row, affected), 1e-290)
        # Where F tends to zero by cancellation, its noise tells how large its terms still are.
        magnitude = np.maximum(quotients.over_rows(magnitudes, affected), np.minimum(noise / EPS, steps.largest_value))
        magnitude = np.maximum(magnitude, 1e3 * noise)
        longest = np.cbrt(3 * noise / steps.third)
        return Columns(quotients.norms(entries), curvature, noise, magnitude, steps.size(self._x), longest)

    def knows_noise(self, entries: Vector, within: float = OUTDATED) -> bool:
        """Return whether the noise has been measured for values whose magnitude is within this factor."""
        steps, magnitude = self._steps, max(_norm(self.magnitudes(entries)), 1e-290)
        return steps.noise is not None and bool(magnitude / within <= steps.magnitude <= within * magnitude)

    def update_noise(self, entries: Vector, curvature: Vector) -> None:
        """Measure the noise, unless it is known."""
        if self.knows_noise(entries):
            return
        steps, box, magnitude = self._steps, self._quotients.box, _norm(self.magnitudes(entries))
        steps.forget_noise()
        steps.note_value(_norm(self._values))
        # Over steps that suit exact values, any function is a parabola to within its round-off.
        exact = self.columns(entries, curvature)
        step = np.minimum(exact.best_step(central=False), 4 * np.sqrt(EPS) * exact.size)
        line = self._line(10 * self.allowed(np.where(np.isfinite(exact.slope + curvature), step, 0.0)))
        longest = np.min(np.abs(self._line(LONGEST * exact.size) / line), initial=1e9, where=line != 0)
        for shortening in (1.0, LARGEST_CHANGE):  # A scatter as large as the values means a line that is far too long.
            noise = measure_noise(self._fun, box, self._x, self._values, line / shortening, longest * shortening)
            if not _norm(noise) > COARSEST * steps.largest_value > 0:
                break
        steps.noise = np.minimum(noise, COARSEST * steps.largest_value)
        steps.magnitude = max(magnitude, 1e-290)

    def fit(self, entries: Vector | None, which: Indices, step: Vector, longest: Vector | None = None) -> Vector:
        """Take central differences in the variables of this mask until their steps suit, and put them in `entries`.

        A step of no effect is lengthened up to `longest`. Beyond the usual limit it counts only if F is linear there,
        since so distant a probe says nothing else about the slope at x.
        """
        quotients, steps, active = self._quotients, self._steps, which & self.free
        usual = self.allowed(LONGEST * steps.size(self._x))
        longest = usual if longest is None else self.allowed(longest)
        step = used = self.allowed(step)
        curvature, found, bracket = steps.curvature, np.zeros(step.size, bool), Bracket(step.size)
        for _ in range(MOST_TRIALS):
            first, second = quotients.central(self._fun, self._x, self._values, step * active)
            # A probe so large that it swallows the values at x tells as little about them as one that overflows.
            # Coarse values need their long steps, whatever those give.
            largest = np.inf if steps.is_coarse else max(_norm(self._values), steps.largest_value) or np.inf
            first = np.where(quotients.spread(EPS * quotients.norms(second) * step**2 > largest), np.inf, first)
            slope, bend = quotients.norms(first), quotients.norms(second)
            hidden_bend = 0.0 if steps.noise is None else SIGNIFICANT * _norm(steps.noise) / step
            linear = bend * step <= 0.2 * slope + hidden_bend
            valid = active & np.isfinite(slope + bend) & ((step <= usual) | linear | ~found)
            taken = quotients.spread(valid | (active & ~found))
            entries = first if entries is None else np.where(taken, first, entries)
            used, found = np.where(valid, step, used), found | valid

            self.update_noise(entries, np.where(active, bend, np.abs(curvature)))
            noise = np.maximum(self.columns(entries, bend).noise, EPS * slope * step)
            resolved = bend * step**2 > SIGNIFICANT * noise
            curvature = np.where(valid, (second.ravel() if self._scalar else bend) * resolved, curvature)

            columns = self.columns(entries, np.abs(curvature))
            lost = columns.is_lost(used)
            steps.third = np.where(lost & active, 0.0, steps.third)
            proposal = self._proposal(columns, step, lost, usual, longest)
            # A step that was chosen where x was far larger is cut to the limit, unless F is linear over it.
            proposal = np.where((step > longest) & ~(linear | lost), longest, proposal)
            proposal = self.allowed(np.maximum(np.where(valid, proposal, 0.0), step / LARGEST_CHANGE))
            proposal = bracket.safeguarded(step, proposal)
            # While noise hides what is wanted, even a somewhat longer step is worth a trial.
            hidden = curvature == 0 if self._scalar else lost
            suits = (lost | columns.suits(step, proposal)) & ~(hidden & (proposal >= 2 * step))
            active = active & ~(suits & valid) & bracket.is_wide & (proposal != step)
            step = np.where(active, proposal, step)
            if not active.any():
                break
        assert entries is not None
        steps.flat, steps.step = np.where(which, lost, steps.flat), np.where(which, used, steps.step)
        steps.slope, steps.curvature = np.where(which, columns.slope, steps.slope), curvature
        # What is lost in the noise would only make its variable wander.
        return np.where(quotients.spread(which & lost), 0.0, entries)

    def fit_all(self, step: Vector) -> Vector:
        """Return central differences in all the variables."""
        steps, measured_at = self._steps, self._steps.magnitude
        entries = self.fit(None, self.free, step)
        # A tiny start of no effect, such as a coordinate of 1e-17, stands for zero and says nothing of the size.
        if not measured_at and (zero := steps.flat & self.free & (steps.size(self._x) < NEARLY_ZERO)).any():
            steps.least_size = np.where(zero, 1.0, steps.least_size)
            entries = self.fit(entries, zero, np.where(zero, EPS ** (1 / 3), steps.step))
        steps.fitted_at = self._x
        if steps.magnitude != measured_at:  # The first trial's slopes went into that, and may have been mostly noise.
            steps.magnitude = max(_norm(self.magnitudes(entries)), 1e-290)
        return entries

    def _proposal(self, columns: Columns, step: Vector, lost: Indices, usual: Vector, longest: Vector) -> Vector:
        """Return the central steps to try after these."""
        best = columns.best_step(central=True)
        if self._scalar:  # The solver also needs f'', so the step grows while coarse noise hides that.
            hidden = (columns.curvature == 0) & (columns.noise > 1e-6 * columns.slope * step)
            longer = np.minimum(4 * step, np.minimum(usual, columns.longest_central))
            best = np.where(hidden, np.maximum(best, longer), best)
        # A step that has no effect goes first to what the noise calls for, and then on by large factors.
        expected = columns.size * np.cbrt(3 * columns.noise / columns.magnitude)
        onward = np.where(expected > 2 * step, expected, LARGEST_CHANGE * step)
        return np.where(lost, np.minimum(onward, longest), np.where(step > usual, step, best))

    def shorten_for_truncation(self) -> bool:
        """Measure F''' by halving the central steps, once in each place. Return whether any has proved too long."""
        quotients, steps, x = self._quotients, self._steps, self._x
        if np.all(np.abs(x - steps.checked_at) <= 10 * steps.step):
            return False
        steps.checked_at, step = x, self.allowed(steps.step) * self.free
        whole, half = (quotients.central(self._fun, x, self._values, it)[0] for it in (step, step / 2))
        change, noise = quotients.norms(whole - half), self.columns(whole, np.abs(steps.curvature)).noise
        too_long = change * step > 5 * noise
        steps.third = np.where(too_long, 8 * change / step**2, steps.third)
        steps.step = np.where(too_long, np.cbrt(3 * noise / steps.third), steps.step)
        return bool(too_long.any())

    def search_far(self, entries: Vector, for_noise: bool) -> bool:
        """Look with long steps for what short ones may have missed, once in each place. Return whether any is found.

        That is the effect of a flat variable whose size is a mere guess, and if asked for, coarser noise.
        """
        steps, x, size = self._steps, self._x, self._steps.size(self._x)
        hidden = steps.flat & self.free & ((np.abs(x) < 1e-9) | steps.is_coarse | steps.flat[self.free].all())
        if not (for_noise or hidden.any()) or np.all(np.abs(x - steps.searched_at) <= 0.01 * size):
            return False
        steps.searched_at, found = x, False
        if for_noise:
            lines = (self._line(np.minimum(factor * steps.step, LONGEST * size)) for factor in (1e3, 30.0))
            box = self._quotients.box
            found = any(steps.raise_noise(noise_on_long_line(self._fun, box, x, self._values, it)) for it in lines)
        if steps.flat[self.free].all() and not steps.is_coarse and not (self._scalar and _is_full(self._values[0])):
            # Values that have never changed have not shown their rounding. Their first change does.
            line, box = self._line(LONGEST * size), self._quotients.box
            steps.raise_noise(measure_noise(self._fun, box, x, self._values, line, FARTHEST))
        if hidden.any():
            # Residuals are often linear over any distance. An f with all its digits has shown all within far less.
            before, farthest = steps.step, 100.0 if self._scalar and not steps.is_coarse else FARTHEST
            self.fit(entries, hidden, LARGEST_CHANGE * before, longest=farthest * np.maximum(size, 1.0))
            revealed = hidden & ~steps.flat
            steps.least_size = np.where(revealed, np.maximum(steps.least_size, steps.step / LONGEST), steps.least_size)
            steps.step = np.where(hidden & ~revealed, before, steps.step)
            found |= bool(revealed.any())
        return found

    def _line(self, lengths: Vector) -> Vector:
        """Return a direction into the box, whose entries are uneven fractions of these lengths."""
        box, x = self._quotients.box, self._x
        lengths = np.minimum(lengths, ROOM_USED * np.maximum(box.upper - x, x - box.lower))
        lengths = lengths * np.random.default_rng(8).uniform(0.3, 1.0, x.size)
        return self._quotients.inward(x, lengths)


def _is_full(value: float) -> bool:
    """Return whether the value can have been rounded neither to single precision nor to ten decimal digits."""
    return value not in (float(np.float32(value)), float(f"{value:.9e}"))


def _norm(a: Vector) -> float:
    return np.hypot.reduce(np.abs(a), initial=0.0)
