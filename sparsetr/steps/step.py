"""A step, and the Cauchy step against which (AS.3) measures every other."""

from dataclasses import dataclass

import numpy as np

from sparsetr.arrays import Vector
from sparsetr.subproblems.model import ScaledModel


@dataclass(frozen=True)
class Step:
    """A step s from the iterate to a strictly feasible point.

    Attributes
    ----------
    predicted
        The reduction of f that the model predicts, which is -q(s) for q(s) = g's + s'Hs/2.
    length
        The length that counts against the radius.
    full
        Whether it comes from a Newton step that the radius did not restrict.
    """

    vector: Vector
    predicted: float
    length: float
    full: bool = False

    def scaled(self, t: float, slope: float) -> "Step":
        """Return the step t s. Its `slope` g's and its predicted reduction determine q along it."""
        curvature = -2 * (self.predicted + slope)
        return Step(t * self.vector, predicted_reduction(t * slope, t * t * curvature), t * self.length)


def predicted_reduction(slope: float, curvature: float) -> float:
    """Return -q(s) from g's and s'Hs, or minus infinity if that has overflowed, so that any other step is better."""
    reduction = -slope - curvature / 2
    return reduction if -np.inf < reduction < np.inf else -np.inf


def best_of(*steps: Step) -> Step:
    """Return the first of the steps with the greatest predicted reduction."""
    return max(steps, key=lambda step: step.predicted)


def cauchy_step(model: ScaledModel, radius: float, margin: float) -> Step:
    """Return the Cauchy step itself."""
    return with_cauchy_decrease(Step(np.zeros_like(model.x), 0.0, 0.0), model, radius, margin)


def with_cauchy_decrease(step: Step, model: ScaledModel, radius: float, margin: float) -> Step:
    """Return the step, or the Cauchy step if that predicts more.

    The Cauchy step minimises q along -D^-2 g, within the radius and stepped back from the first bound.
    Since q <= psi, the result has at least the reduction that (AS.3) asks for.
    If the Hessian has a surrogate, the comparison is in that model.
    """
    d, surrogate = model.descent(), model.hessian.surrogate
    if surrogate is None:
        slope, curvature = model.space.dots((model.g, d), (model.descent_product(), d))
    else:
        slope, curvature = surrogate.slope_and_curvature(model.g, d)
    if not slope < 0:
        return step if step.predicted >= 0 else Step(np.zeros_like(d), 0.0, 0.0, step.full)
    t = -slope / curvature if curvature > 0 else np.inf
    if step.predicted >= -t * slope / 2:  # Not even the unrestricted minimiser along d does better.
        return step
    length = model.norm(d)
    t = min(t, radius / length, (1 - margin) * model.first_breakpoint(d))
    predicted = predicted_reduction(t * slope, t * t * curvature)
    if step.predicted >= predicted:
        return step
    return Step(model.space.combine(t, d, 0.0, d), predicted, t * length, step.full)
