"""The paper's own step: the minimum of psi along the reflection-dogleg path (section 5 and Fig. 10).

Let p be the global solution of (4.5), and write a[d] for the best strictly feasible step along d, as in (4.8).
The path has three straight legs:

    0  ->  a[-D^-2 g]  ->  a[p]  ->  a[p] + p_R.

Here p_R is p with the sign reversed for the variable that has met its bound (Fig. 7).
The first corner satisfies (AS.3) and the second (AS.4), so the minimum along the path satisfies both.
"""

import numpy as np

from sparsetr.arrays import Vector
from sparsetr.kernels.affine import TINY
from sparsetr.steps.step import Step, predicted_reduction
from sparsetr.subproblems.cg import ray_to_sphere
from sparsetr.subproblems.model import ScaledModel, Subproblem


def reflection_dogleg(subproblem: Subproblem, radius: float) -> Step:
    """Return the step of section 5."""
    model, direction = subproblem.model, subproblem.solve(radius)
    p, origin = direction.vector, np.zeros_like(model.x)
    theta = 1 - subproblem.margin()

    cauchy = _minimise_on_ray(model, origin, model.descent(), np.inf, radius, theta)
    along_p = _minimise_on_ray(model, origin, p, np.inf, radius, theta)
    # Both ends of the second leg lie in the trust region and strictly inside the bounds, and so does the whole leg.
    candidates = [along_p, cauchy, _minimise_on_ray(model, cauchy, along_p - cauchy, 1.0, np.inf, theta)]

    breakpoints = _breakpoints(model, origin, p)
    if breakpoints.min() <= 1:
        reflected = np.where(breakpoints == breakpoints.min(), -p, p)
        candidates.append(_minimise_on_ray(model, along_p, reflected, 1.0, radius, theta))

    s = min(candidates, key=lambda s: _psi(model, s))
    predicted = predicted_reduction(*model.hessian.slope_and_curvature(model.g, s))
    return Step(s, predicted, model.norm(s), full=direction.newton)


def _minimise_on_ray(model: ScaledModel, s: Vector, d: Vector, most: float, radius: float, theta: float) -> Vector:
    """Minimise psi(s + t d) for 0 <= t <= `most`, within the trust region and the bounds.

    If the minimiser lies on a bound, t is multiplied by theta, as in (4.8).
    """
    if not model.norm(d) > 0:
        return s
    if radius < np.inf:
        weighted = model.d_squared * d
        most = min(most, ray_to_sphere(model.norm(s) ** 2, float(s @ weighted), float(d @ weighted), radius))
    to_bound = _breakpoints(model, s, d).min()
    most = min(most, to_bound)

    image = _product(model, d)
    slope, curvature = float(model.g @ d + s @ image), float(d @ image)
    if curvature > 0:
        t = min(max(-slope / curvature, 0.0), most)
    elif slope + most * curvature / 2 < 0:
        t = most
    else:
        t = 0.0
    return s + (theta * t if t == to_bound else t) * d


def _breakpoints(model: ScaledModel, s: Vector, d: Vector) -> Vector:
    """Return BR of (4.7): for each variable, the t at which x + s + t d meets a bound."""
    # As in v, a variable that round-off has put on its bound keeps a tiny distance, or it would block every step.
    room = np.where(d > 0, model.box.upper - model.x + TINY, model.box.lower - model.x - TINY) - s
    return np.divide(room, d, out=np.full(d.size, np.inf), where=d != 0).clip(0.0)


def _psi(model: ScaledModel, s: Vector) -> float:
    return float(model.g @ s + s @ _product(model, s) / 2)


def _product(model: ScaledModel, v: Vector) -> Vector:
    """Return (H + C)v."""
    return model.hessian.product(v) + model.c * v
