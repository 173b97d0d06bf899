"""The gradient by finite differences of f.

The first one is central, and gives the second derivatives from which the steps follow. One-sided differences then
cost half as much, and are used until the gradient is no longer large beside their error.
"""

from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np

from sparsetr.arrays import EPS, Vector
from sparsetr.differences.quotients import Batch, Quotients
from sparsetr.differences.steps import DifferenceSteps, Differencing
from sparsetr.linalg.box import Box

# One-sided differences are given up when no free variable's step changes f by this many times its noise.
ONE_SIDED_UNTIL = 300.0
# The second derivatives from one point still hold to the accuracy of a central difference within this many steps of it.
NEARBY = 10.0
# The complex step, as a fraction of the variable's size. Its square vanishes beside any real part.
IMAGINARY = 1e-30


def first_steps(size: Vector, step: Vector | None, central: bool) -> DifferenceSteps:
    """Return the steps of a new run. A size of zero counts as 1, and the default step is eps^(1/3) times the size."""
    size = np.where(size > 0, size, 1.0)
    return DifferenceSteps.first(size, central, EPS ** (1 / 3) * size if step is None else step)


class DifferencedGradient:
    """`fun` gives each value of f as a vector of length 1. `room(x)` may narrow the box for the probes around x."""

    def __init__(
        self, box: Box, steps: DifferenceSteps, fun: Batch, room: Callable[[Vector], Box] | None = None
    ) -> None:
        self.steps, self._quotients, self._fun, self._room = steps, Quotients(box), fun, room

    def at(self, x: Vector, f: float) -> Vector:
        """Return the gradient at x, where the value is f."""
        # The run will not move to a trial point where f has soared, so the steps that suit there are not kept.
        if f > 10 * self.steps.largest_value > 0:
            aside = DifferencedGradient(
                self._quotients.box, replace(self.steps, largest_value=f), self._fun, self._room
            )
            return aside.at(x, f)
        steps, here = self.steps, self._differencing(x, f)
        distance, size = np.abs(x - steps.fitted_at), np.minimum(steps.size(x), steps.size(steps.fitted_at))
        nearby = np.all(distance <= np.minimum(NEARBY * steps.step, size / 100))
        g = None
        # The second derivatives are measured again once a variable has moved by several times its size.
        if not steps.central and np.all(distance <= 5 * size):
            g = self._one_sided(here, x)
        elif steps.central and nearby and self.product_error() < 1e-3:
            g = self._corrected(here, x, steps.step)
        if g is not None and not here.knows_noise(g[None]):
            steps.forget_fit()
            # Steps that were chosen for far larger values are still usable. Those for far smaller ones are not.
            g = g if here.magnitudes(g[None])[0] < steps.magnitude else None
        return here.fit_all(self._next_central(here))[0] if g is None else g

    def near(self, x: Vector, f: float) -> Vector:
        """Return the gradient at a probe beside the iterate, for a Hessian product. This changes no step.

        A shorter step would not match the iterate's. So a value that has failed, perhaps by chance, is taken once more.
        """

        def repeating(points: Iterable[Vector]) -> list[Vector]:
            values = list(self._fun(batch := list(points)))
            failed = [k for k, value in enumerate(values) if not np.isfinite(value).all()]
            for k, value in zip(failed, self._fun([batch[k] for k in failed]) if failed else (), strict=True):
                values[k] = value
            return values

        patient = DifferencedGradient(self._quotients.box, self.steps, repeating, self._room)
        return patient._corrected(patient._differencing(x, f), x, self.steps.step)

    def extrapolated(self, x: Vector, f: float) -> Vector:
        """Return the gradient at a probe beside the answer, for a Hessian that is as accurate as differences allow.

        The error is of second order, and smooth in x, so most of it cancels between probes.
        That allows a longer step than the gradient itself would, with less noise.
        """
        here = self._differencing(x, f)
        step = here.allowed(NEARBY * self.steps.step)
        return 2 * here.one_sided(step / 2)[0] - here.one_sided(step)[0]

    def refine(self, x: Vector, f: float, g: Vector, failed: bool) -> bool:
        """Prepare a better gradient before the run stops, and return whether there is one.

        A run that has `failed` is worth a search for its cause.
        """
        steps, here = self.steps, self._differencing(x, f)
        if not steps.central or (steps.is_coarse and not here.knows_noise(g[None], within=4.0)):
            self._go_central()
            return True
        too_long = (failed or steps.is_coarse) and here.shorten_for_truncation()
        if better := too_long or here.search_far(g[None], for_noise=failed):
            steps.forget_fit()
        return better

    def noise(self, x: Vector, f: float, g: Vector) -> float:
        """Return the standard deviation of the noise in f."""
        return self.steps.noise_at(np.array([abs(f) + np.abs(g) @ np.abs(x)]))[0]

    def product_error(self) -> float:
        """Return the relative error of a second difference with the central steps, for a typical variable."""
        steps = self.steps
        changes = (np.abs(steps.curvature) * steps.step**2)[steps.curvature != 0]
        if steps.noise is None or not changes.size:
            return 1.0
        return 4 * max(steps.noise[0], EPS * steps.magnitude) / np.median(changes)

    def _next_central(self, here: Differencing) -> Vector:
        """Return the steps that the last central differences call for, at the present size of x."""
        steps = self.steps
        best = here.columns(np.zeros((1, steps.step.size)), np.abs(steps.curvature)).best_step(central=True)
        return np.where(steps.curvature != 0, np.clip(best, steps.step, 30 * steps.step), steps.step)

    def _one_sided(self, here: Differencing, x: Vector) -> Vector | None:
        """Return one-sided differences, or None if the gradient has become too small for them to be of use."""
        step, box = self._one_sided_step(here), self._quotients.box
        g = self._corrected(here, x, step)
        # The derivative of a variable at an active bound stays large, so it says nothing about the accuracy.
        columns = here.columns(g[None], np.abs(self.steps.curvature))
        signal = np.max(columns.slope * step / columns.noise, initial=0.0, where=box.room_downhill(x, g) > step)
        if not signal > ONE_SIDED_UNTIL:
            self._go_central()
        return g if signal > ONE_SIDED_UNTIL / 30 else None

    def _one_sided_step(self, here: Differencing) -> Vector:
        steps = self.steps
        slope = steps.slope * (steps.curvature == 0)  # It stands in for a curvature that noise hides.
        best = here.columns(slope[None], np.abs(steps.curvature)).best_step(central=False)
        return here.allowed(np.minimum(best, steps.step))

    def _corrected(self, here: Differencing, x: Vector, step: Vector) -> Vector:
        """Return (f(x + h) - f(x)) / h - h f''/2, with the second derivatives from the last central differences."""
        step = here.allowed(step)
        g = here.one_sided(step)
        lost = here.columns(g, np.abs(self.steps.curvature)).is_lost(step)
        return np.where(lost & self.steps.flat, 0.0, g[0] - self.steps.curvature * self._quotients.inward(x, step) / 2)

    def _go_central(self) -> None:
        self.steps.go_central()
        self.steps.forget_noise()
        self.steps.forget_fit()

    def _differencing(self, x: Vector, f: float) -> Differencing:
        if self._room is not None:
            self._quotients = Quotients(self._room(x))
        return Differencing(self._quotients, self.steps, self._fun, x, np.array([f]))


def imaginary_steps(x: Vector) -> Vector:
    """Return the steps h of the complex-step method, whose derivative is Im f(x + ih) / h."""
    return IMAGINARY * np.where(x != 0, np.clip(np.abs(x), 1e-200, None), 1.0)
