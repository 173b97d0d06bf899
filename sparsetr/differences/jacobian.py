"""The Jacobian of a vector function by finite differences.

One-sided differences do the travelling. A column whose step turns out not to suit it is taken again centrally.
"""

from dataclasses import dataclass

import numpy as np

from sparsetr.arrays import EPS, Matrix, Vector, same
from sparsetr.differences.quotients import Batch, Quotients
from sparsetr.differences.steps import DifferenceSteps, Differencing
from sparsetr.linalg.box import Box

# Narrow bounds suggest a small scale, so a first step spans at most this fraction of the room between them.
WIDTH_USED = 1e-4
# A first step that changes the values by more than this fraction of their norm may be too long, as after an offset.
LARGE_CHANGE = 1e-3


@dataclass(slots=True)
class JacobianSteps:
    """The steps, and what it takes to give the same Jacobian whenever it is asked for at the solver's iterate.

    Attributes
    ----------
    relative
        The next step of each variable, as a fraction of its size.
    iterate, iterate_step
        That iterate and its steps. A step is negative for a column that is from a central difference.
    """

    known: DifferenceSteps
    relative: Vector
    iterate: Vector | None = None
    iterate_step: Vector | None = None


class DifferencedJacobian:
    """`scheme` is "2-point" or "3-point". The user may give the first steps, `relative` to x or to its `unit`."""

    def __init__(
        self, scheme: str, box: Box, x0: Vector, relative: Vector | None, unit: Vector | None, pattern: Matrix | None
    ) -> None:
        self._quotients, central = Quotients(box, pattern), scheme == "3-point"
        size = np.abs(box.clip(x0.copy())) if unit is None else unit
        size = np.where(size < 1e-99, 1.0, size)
        step = size * (EPS ** (1 / 3 if central else 1 / 2) if relative is None else relative)
        step = np.minimum(step, WIDTH_USED * (box.upper / 2 - box.lower / 2))
        self.steps = JacobianSteps(DifferenceSteps.first(size, central, step), step / size)
        self._latest: tuple[Vector, Vector] | None = None  # The point and the steps of the latest Jacobian.

    def at(self, fun: Batch, x: Vector, values: Vector) -> Matrix:
        """Return the Jacobian of `fun` at x, where it has these values."""
        pattern, steps = self._quotients.pattern, self.steps
        if pattern is not None and pattern.shape[0] != values.size:
            raise ValueError(
                f"jac_sparsity has shape {pattern.shape}, but must have shape {(values.size, x.size)}: "
                "a row for each residual and a column for each variable"
            )
        if steps.iterate_step is not None and same(x, steps.iterate):
            step, entries = steps.iterate_step, self._repeated(fun, x, values, steps.iterate_step)
        else:
            step, entries = self._adapted(Differencing(self._quotients, steps.known, fun, x, values), x, values)
        self._latest = x, step
        return self._quotients.matrix(entries)

    def set_iterate(self, x: Vector) -> None:
        """Record that x is the solver's iterate."""
        at, step = self._latest or (None, None)
        self.steps.iterate, self.steps.iterate_step = x, step if same(x, at) else None

    def noise(self, magnitudes: Vector) -> Vector:
        """Return the standard deviation of the noise in values of these magnitudes."""
        return self.steps.known.noise_at(magnitudes)

    def errors(self, x: Vector) -> tuple[Vector, float]:
        """Return 1 / step, by which each column magnifies the noise, and the least relative truncation error."""
        steps = self.steps
        step = steps.iterate_step if steps.iterate_step is not None and same(x, steps.iterate) else self._next(x)
        return 1 / np.maximum(np.abs(step), 1e-150), EPS ** (2 / 3 if steps.known.central else 1 / 2)

    def resume(self, steps: JacobianSteps) -> None:
        """Go on with the steps from a checkpoint."""
        self.steps = steps

    def refine(self, fun: Batch, x: Vector, values: Vector, error_matters: bool, failed: bool = False) -> bool:
        """Prepare a better Jacobian before the run stops at x, and return whether there is one.

        If the `error_matters`, differences are central from now on. After a run has `failed`, coarser noise is sought.
        """
        known, pattern = self.steps.known, self._quotients.pattern
        # A Jacobian with a large truncation error leads to a wrong point, at which all looks well.
        truncated = np.any(np.abs(known.curvature) * self._next(x) > 1e-6 * known.slope)
        better = (error_matters or bool(truncated)) and not known.central
        if better:
            known.go_central()
            known.forget_noise()
            self.steps.relative = np.minimum(self.steps.relative ** (2 / 3), 1e3 * self.steps.relative)
        elif failed or known.flat.any():
            zeros = np.zeros((values.size, x.size) if pattern is None else pattern.nnz)
            better = Differencing(self._quotients, known, fun, x, values).search_far(zeros, for_noise=failed)
        if better:
            self.steps.iterate = None
        return better

    def _next(self, x: Vector) -> Vector:
        return self.steps.relative * self.steps.known.size(x)

    def _adapted(self, here: Differencing, x: Vector, values: Vector) -> tuple[Vector, Vector]:
        """Return the steps and the entries at a new point, and choose the steps for the next."""
        known, step = self.steps.known, here.allowed(self._next(x))
        if known.central:
            entries, again = here.fit_all(step), here.free
        else:
            entries, first = here.one_sided(step), known.noise is None
            here.update_noise(entries, np.zeros(x.size))
            columns = here.columns(entries, self._curvature(entries))
            best, lost = here.allowed(columns.best_step(central=False)), columns.is_lost(step)
            known.note_lost(lost)
            unsuited = np.where(lost, ~known.flat, ~columns.suits(step, best)) | ~np.isfinite(columns.slope)
            doubtful = first & (columns.slope * step > LARGE_CHANGE * np.linalg.norm(values))
            if (again := here.free & (unsuited | doubtful)).any():
                start = np.where(lost | doubtful, step, columns.best_step(central=True))
                entries = here.fit(entries, again, np.where(np.isfinite(columns.slope), start, step / 1e3))
        columns = here.columns(entries, self._curvature(entries))
        best = columns.best_step(known.central)
        self.steps.relative = np.where(columns.slope > 0, best / columns.size, self.steps.relative)
        return np.where(again, -known.step * ~known.flat, step), entries

    def _curvature(self, entries: Vector) -> Vector:
        """Return |F''| for each column. It is taken to have changed with |F'| since it was measured."""
        known, slope = self.steps.known, self._quotients.norms(entries)
        growth = np.divide(slope, known.slope, out=np.ones(slope.size), where=known.slope > 0)
        return np.abs(known.curvature) * np.minimum(growth, 1e3)

    def _repeated(self, fun: Batch, x: Vector, values: Vector, step: Vector) -> Vector:
        entries = self._quotients.one_sided(fun, x, values, np.maximum(step, 0.0))
        return entries + self._quotients.central(fun, x, values, np.maximum(-step, 0.0))[0]
