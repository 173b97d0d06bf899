"""From a direction to a strictly feasible step: the reflective path (Fig. 8) and the step-back (4.8).

ProjectedSearch are ranked by the plain quadratic q(s) = g's + s'Hs/2. The winner is as good as the scaled Cauchy step, or
nearly as good as Newton's, and q <= psi. So it has the decrease that (AS.3) asks for.
"""

from dataclasses import replace

import numpy as np

from sparsetr.arrays import Vector
from sparsetr.kernels.vectors import direction_terms
from sparsetr.subproblems.model import Direction, Kind, ScaledModel, Step, best_of

# C holds every step back a little, so this longer multiple of the direction often does better.
LONGER = 1.5
# A step that keeps less than this share of its direction's decrease makes the search try shorter ones.
MEAGRE = 0.1
# One that keeps this share needs no rival from the reflected path or from steepest descent.
AMPLE = 0.75
# The search along the path shortens t by this factor, at most this often.
SHORTEN, MOST_SHORTENINGS = 0.4, 12
# Relaxation and the longer candidate may overrun the radius by this factor: the beta_0 of (AS.3).
OVERRUN = 1.2


class ProjectedSearch:
    """The candidates for one direction.

    `margin` is 1 - theta_k. A cheap model of H ranks the candidates at no cost. Without one, H ranks them, and
    `products` is how many of its products are worth spending on more candidates than are needed.

    Attributes
    ----------
    length, blocked
        |Dp| for the direction p, and whether p runs into a bound.
    promise
        The decrease of psi that p would give if there were no box to stay in.
    """

    def __init__(
        self,
        model: ScaledModel,
        direction: Direction,
        radius: float,
        margin: float,
        products: int,
    ) -> None:
        self._model, self._p, self._radius, self._margin = model, direction.vector, radius, margin
        self._cheap, self._newton = model.hessian.cheap, direction.newton
        self._guide = self._cheap or model.hessian
        self._products = products if self._cheap is None else np.inf
        self._slope, pull, self._barrier, scaled, plain = model.space.sum(
            direction_terms, self._p, model.g, model.force, model.shift, model.region, model.space.weights
        )
        self._curvature = direction.curvature - self._barrier
        self.length, self.promise = np.sqrt(scaled), pull - direction.curvature / 2
        self._straight = min(1.0, (1 - margin) * model.first_breakpoint(self._p))
        self.blocked = self._straight < 1
        # The radius, as a bound on the plain norm of a step that is shaped like the direction.
        self._reach = OVERRUN * radius * (np.sqrt(plain / scaled) if scaled > 0 else 1.0)

    def best(self, exact: bool = False) -> Step:
        """`exact` says that the direction is the very minimiser of (4.5)."""
        t = self._straight
        # Along p itself the curvature is known, so this candidate costs no product.
        straight = Step(self._p, t * self._slope, t * t * self._curvature, Kind.STRAIGHT, t * self.length)
        if exact and not self.blocked and not self._barrier:  # No bound has had a say, so nothing can be better.
            return straight
        if (best := self._on_paths(straight)) is straight and self.blocked:  # Only now is its vector worth forming.
            best = replace(straight, vector=_scaled(self._model, self._p, t))
        best = self._relaxed(best)
        if self._newton and self._cheap is self._model.hessian and best.value < -AMPLE * self.promise:
            return best
        return best_of(best, cauchy_step(self._model, self._radius, self._margin))

    def rated(self, s: Vector, kind: Kind, length: float) -> Step:
        """s as a candidate."""
        return Step(s, *self._guide.terms(self._model.g, s), kind, length)

    @property
    def _affordable(self) -> bool:
        return self._products > 0

    def _on_paths(self, best: Step) -> Step:
        """The best of a few points on the reflective path, and on the clipped path that stops at each bound."""
        if self.blocked:
            best = best_of(best, self._both_at(1.0))
        if best.value < -MEAGRE * self.promise:
            # Without C, the minimum of q along p would be at t = 1 + p'Cp / p'Hp.
            held_back = self.blocked or self._barrier > (LONGER - 1) / 2 * self._curvature
            if held_back and self._affordable and LONGER * self.length <= OVERRUN * self._radius:
                return best_of(best, self._at(LONGER, Kind.CLIPPED))
            return best
        previous = 0.0
        for t in SHORTEN ** np.arange(1, MOST_SHORTENINGS + 1) if self.blocked else ():
            shorter = self._both_at(t)
            best = best_of(best, shorter)
            if previous < min(shorter.value, 0.0) or shorter.value < -t * self.promise / 2:
                break
            previous = shorter.value
        return best

    def _both_at(self, t: float) -> Step:
        clipped = self._at(t, Kind.CLIPPED)
        wanting = self._affordable and not clipped.value < -AMPLE * self.promise
        return best_of(clipped, self._at(t, Kind.REFLECTED)) if wanting else clipped

    def _at(self, t: float, kind: Kind) -> Step:
        s = self._model.path_step(self._p, t, kind is Kind.REFLECTED, self._margin)
        self._products -= 1
        return self.rated(s, kind, t * self.length)

    def _relaxed(self, step: Step) -> Step:
        """`step`, improved by minimising q in the stepped-back box, where a matrix or a model makes that cheap.

        Folding leaves kinks along the edge of the active set, and C holds back variables that should leave
        their bound. This mends both.
        """
        model = self._model
        s = self._guide.relax(model.g, *model.step_limits(self._margin), step.vector, self.blocked)
        if s is None or not (size := model.space.norm(s)) <= self._reach:
            return step
        return best_of(step, self.rated(s, Kind.RELAXED, max(step.length, size)))


def cauchy_step(model: ScaledModel, radius: float, margin: float) -> Step:
    """The best step along -D^-2 g, within the radius and stepped back from the first bound."""
    d = model.descent
    if (cheap := model.hessian.cheap) is None:
        slope, curvature = model.space.dots((model.g, d), (model.descent_product(), d))
    else:
        slope, curvature = cheap.terms(model.g, d)
    if not slope < 0:
        return Step(np.zeros_like(d), 0.0, 0.0, Kind.CAUCHY, 0.0)
    length = model.norm(d)
    t = min(radius / length, (1 - margin) * model.first_breakpoint(d))
    if curvature > 0:
        t = min(t, -slope / curvature)
    return Step(_scaled(model, d, t), t * slope, t * t * curvature, Kind.CAUCHY, t * length)


def _scaled(model: ScaledModel, d: Vector, t: float) -> Vector:
    return model.space.combine(t, d, 0.0, d)
