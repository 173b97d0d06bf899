"""The reflection-dogleg path of the paper's dense method (section 5, Fig. 10)."""

import numpy as np

from sparsetr.arrays import Vector
from sparsetr.steps.krylov import ray_to_sphere
from sparsetr.steps.model import Kind, ScaledModel, Step, best_of


def dogleg_step(model: ScaledModel, p: Vector, radius: float, margin: float) -> Step:
    """The least q on the path: to the Cauchy point, to where p meets a bound, and on along its reflection."""
    space, theta = model.space, 1 - margin
    d, zero = model.descent, np.zeros_like(p)
    t = min(radius / model.norm(d), theta * model.first_breakpoint(d))
    slope, curvature = space.dots((model.g, d), (d, model.descent_product + model.shift * d))
    cauchy = (min(t, -slope / curvature) if curvature > 0 else t) * d if slope < 0 else zero
    hit = model.first_breakpoint(p)
    corner = min(1.0, theta * hit) * p
    legs = [(zero, cauchy), (cauchy, corner)]
    if hit < 1:
        room = np.where(p > 0, model.box.upper - model.x, model.x - model.box.lower)
        reflected = np.where(room <= hit * (1 + 1e-12) * np.abs(p), -p, p)
        ss, sp, pp = space.dots(*((a, b, model.region) for a, b in ((corner, corner), (corner, reflected), (p, p))))
        t = min(ray_to_sphere(ss, sp, pp, radius), theta * model.first_breakpoint(reflected, model.x + corner))
        legs.append((corner, corner + t * reflected))
    return best_of(*(_least_on_leg(model, start, end) for start, end in legs))


def _least_on_leg(model: ScaledModel, start: Vector, end: Vector) -> Step:
    along = end - start
    image = model.hessian.product(along)
    slope, bend, curvature = model.space.dots((model.g, along), (start, image), (along, image))
    t = np.clip(-(slope + bend) / curvature, 0.0, 1.0) if curvature > 0 else 1.0
    s = start + t * along
    return Step(s, *model.hessian.terms(model.g, s), Kind.DOGLEG, model.norm(s))
