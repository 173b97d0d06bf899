"""Telling round-off from progress, at an iterate whose model is at hand."""

import numpy as np

from sparsetr.arrays import EPS
from sparsetr.hessians.operators import AssembledHessian
from sparsetr.steps.model import ScaledModel, Step, Subproblem

# Round-off in a gradient entry is taken to be at most this many times its estimate.
ROUNDING = 100 * EPS
# A variable creeps if its step adds this share to its distance from the bound behind it.
CREEP = 0.1


def gradient_is_rounding(model: ScaledModel) -> bool:
    """Whether most of the scaled gradient is within the round-off of its own entries."""
    space, scaled = model.space, np.abs(model.descent)
    unexplained = np.maximum(scaled - ROUNDING * model.response / model.region, 0.0)
    return space.norm(unexplained) <= 0.3 * space.norm(scaled)


def decrease_is_rounding(model: ScaledModel, step: Step) -> bool:
    """Whether the step's predicted decrease is within its own round-off, as along a singular H's null space."""
    if not isinstance(model.hessian, AssembledHessian):
        return False
    errors = model.hessian.diagonal * step.vector * (np.abs(model.x) + np.abs(step.vector))
    return -step.value <= ROUNDING * np.sqrt(model.space.dot(errors, errors))


def energy(model: ScaledModel) -> float:
    """About sum H_ii x_i^2: a scale for s'Hs that does not depend on the units of any variable."""
    sizes = model.magnitudes
    if isinstance(model.hessian, AssembledHessian):
        return model.space.dot(sizes, sizes, np.abs(model.hessian.diagonal))
    return model.space.dot(sizes, model.response)


def creeping(subproblem: Subproblem) -> bool:
    """Whether a variable with a large gradient is creeping off a bound, as where f is singular on it.

    Its Newton steps are then tiny against x, but each is longer than the last.
    """
    model, p = subproblem.model, subproblem.first.vector
    space, pull = model.space, np.abs(model.g) / model.space.weights
    behind = np.where(p > 0, model.x - model.box.lower, model.box.upper - model.x)
    leaving = (np.abs(p) > CREEP * behind) & (p * model.g < 0)
    return space.largest(pull * leaving) > 1e-3 * space.largest(pull) and not gradient_is_rounding(model)
