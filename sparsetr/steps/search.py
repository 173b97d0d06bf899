"""From a direction to a strictly feasible step: the reflective path (Fig. 8) and the step-back (4.8).

Candidates are ranked by the plain quadratic q(s) = g's + s'Hs/2. The scaled Cauchy step is one of them and
q <= psi, so the winner has the decrease that (AS.3) asks for.
"""

from dataclasses import dataclass

import numpy as np

from sparsetr.arrays import Vector
from sparsetr.hessians.operators import AssembledHessian
from sparsetr.kernels import paths
from sparsetr.knobs import K
from sparsetr.steps.model import Direction, ScaledModel

# A step that keeps less than this share of its direction's decrease makes the search try shorter ones.
POOR = 0.1
# The search along the path shortens t by this factor, at most this often.
SHORTEN, MOST_SHORTENINGS = 0.4, 12
# Relaxation and the longer candidates may overrun the radius by this factor: the beta_0 of (AS.3).
OVERRUN = 1.2


@dataclass(frozen=True)
class Step:
    """A candidate, with g's, s'Hs, and the multiple of the direction's length that it counts as."""

    vector: Vector
    slope: float
    curvature: float
    kind: str
    t: float = 1.0

    @property
    def value(self) -> float:
        """q(s)."""
        value = self.slope + self.curvature / 2
        return value if np.isfinite(value) else np.inf


class Search:
    """The candidates for one direction. `margin` is 1 - theta_k, and `products` what a costly H may spend."""

    def __init__(self, model: ScaledModel, direction: Direction, radius: float, margin: float, products: int) -> None:
        self.model, self.direction, self.radius, self.margin = model, direction, radius, margin
        space, p = model.space, direction.vector
        self.slope, barrier, pp, plain = space.dots((model.g, p), (p, p, model.shift), (p, p, model.region), (p, p, space.weights))
        self.curvature = direction.curvature - barrier
        self.length = np.sqrt(pp)
        # The decrease that the direction would give if there were no box to stay in.
        self.promise = space.dot(model.force, p) - direction.curvature / 2
        # The radius, as a bound on the plain norm of steps that are shaped like the direction.
        self._reach = OVERRUN * radius * (np.sqrt(plain) / self.length if pp > 0 else 1.0)
        self._products = products
        self._limits: tuple[Vector, Vector] | None = None

    def best(self) -> Step:
        model, hessian = self.model, self.model.hessian
        first_bound = self._breakpoint(self.direction.vector)
        best = self._straight(self.direction.vector, self.slope, self.curvature, min(1.0, (1 - self.margin) * first_bound), "direction")
        blocked = best.t < 1
        if isinstance(hessian, AssembledHessian) or blocked or self._c_matters():
            best = min(best, self._on_paths(blocked), key=_value)
        return min(best, self.cauchy(), key=_value)

    def _c_matters(self) -> bool:
        return self.curvature < 0.7 * self.direction.curvature and not self._dear()

    def _dear(self) -> bool:
        return self.model.hessian.costly and self.model.hessian.surrogate is None and self._products < 2

    def cauchy(self) -> Step:
        """The best step along -D^-2 g, within the radius and stepped back from the first bound."""
        model, d = self.model, self.model.descent
        slope, dd = model.space.dots((model.g, d), (d, d, model.region))
        if not slope < 0:
            return Step(np.zeros_like(d), 0.0, 0.0, "cauchy", 0.0)
        hessian = model.hessian
        if hessian.surrogate is not None:
            curvature = hessian.surrogate.curvature(d)
        else:
            curvature = model.space.dot(d, model.descent_product)
        t = min(self.radius / np.sqrt(dd), (1 - self.margin) * self._breakpoint(d))
        if curvature > 0:
            t = min(t, -slope / curvature)
        return Step(t * d, t * slope, t * t * curvature, "cauchy", t * np.sqrt(dd) / self.length)

    def _breakpoint(self, d: Vector) -> float:
        return self.model.space.min(paths.first_breakpoint, self.model.x, d, self.model.box.lower, self.model.box.upper)

    def _straight(self, d: Vector, slope: float, curvature: float, t: float, kind: str) -> Step:
        return Step(d if t == 1 else t * d, t * slope, t * t * curvature, kind, t)

    def _on_paths(self, blocked: bool) -> Step:
        """The best of a few points on the clipped and the reflective path."""
        best = self._at(1.0, reflect=False)
        if blocked and not self._dear() and K.fold:
            best = min(best, self._at(1.0, reflect=True), key=_value)
        if best.value < -POOR * self.promise:
            for t in K.ts[1:]:
                if self._dear() or t * self.length > OVERRUN * self.radius:
                    break
                if (longer := self._at(t, reflect=False)).value >= best.value:
                    break
                best = longer
        else:
            t = 1.0
            for _ in range(MOST_SHORTENINGS):
                t *= SHORTEN
                shorter = self._at(t, reflect=False)
                if not self._dear() and K.fold:
                    shorter = min(shorter, self._at(t, reflect=True), key=_value)
                if best.value < min(shorter.value, 0.0):
                    break
                best = shorter
                if best.value < -0.5 * t * self.promise:
                    break
        if not K.relaxall:
            best = min(best, self._relaxed(best.vector.copy(), best.t) or best, key=_value)
        return best

    def _at(self, t: float, reflect: bool) -> Step:
        model, s = self.model, np.empty_like(self.model.x)
        model.space.each(
            paths.path_step, model.x, self.direction.vector, t, reflect, self.margin, model.box.lower, model.box.upper, s
        )
        if K.relaxall and (relaxed := self._relaxed(s.copy(), t)) is not None:
            return relaxed
        return self._measured(s, "reflected" if reflect else "clipped", t)

    def _relaxed(self, s: Vector, t: float) -> Step | None:
        model = self.model
        if not isinstance(model.hessian, AssembledHessian) or not K.sweeps:
            return None
        if self._limits is None:
            self._limits = np.empty_like(s), np.empty_like(s)
            model.space.each(paths.step_limits, model.x, self.margin, model.box.lower, model.box.upper, *self._limits)
        model.hessian.relax(model.g, *self._limits, s, K.sweeps)
        return self._measured(s, "relaxed", t) if model.space.norm(s) <= self._reach else None

    def _measured(self, s: Vector, kind: str, t: float) -> Step:
        model, hessian = self.model, self.model.hessian
        if hessian.surrogate is None or hessian.estimated:
            self._products -= 1
            return Step(s, *hessian.terms(model.g, s), kind, t)
        # The curvature along the direction is known, so the surrogate is asked only for the difference.
        known = t * t * (self.curvature - hessian.surrogate.curvature(self.direction.vector))
        return Step(s, model.space.dot(model.g, s), hessian.surrogate.curvature(s) + known, kind, t)


def _value(step: Step) -> float:
    return step.value
