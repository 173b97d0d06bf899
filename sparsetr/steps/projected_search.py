"""From a solution p of (4.5) to a strictly feasible step, by a search along the projected and reflective paths.

A large problem has thousands of breakpoints in one step, so the paths are not followed from one to the next.
They are sampled at a few multiples t of p, as in the projected search of Moré and Toraldo (1991).
The candidates are ranked by q(s) = g's + s'Hs/2, because psi would charge a variable for leaving its bound.
"""

import numpy as np

from sparsetr.arrays import Vector
from sparsetr.kernels.vectors import direction_terms
from sparsetr.steps.step import Step, best_of, predicted_reduction
from sparsetr.subproblems.model import Direction, ScaledModel

# C holds every step back a little, so this longer multiple of p often does better.
LONGER = 1.5
# A step that keeps this fraction of the reduction that p predicts is not compared with the reflective path.
AMPLE = 0.75
# If the step at t = 1 keeps less than this fraction, the search goes on to smaller t.
SUFFICIENT = 0.1
# It then multiplies t by this factor each time.
BACKTRACK = 0.4
# The bounds hardly change p if p'Cp is within this fraction of p'Hp, and projection moves p by no more of its norm.
UNCHANGED = 0.01
# The constant beta_0 of (AS.3), by which a step may exceed the radius.
BETA_0 = 1.2


class ProjectedSearch:
    """The search along one direction.

    `margin` is 1 - theta_k. The Hessian's surrogate ranks the candidates at no cost.
    Without one, H itself ranks them, and `spare_products` is how many may go into candidates that are optional.

    Attributes
    ----------
    unconstrained
        The reduction of psi that p would give if there were no bounds.
    """

    def __init__(
        self, model: ScaledModel, direction: Direction, radius: float, margin: float, spare_products: int
    ) -> None:
        self._model, self._p, self._radius, self._margin = model, direction.vector, radius, margin
        surrogate = model.hessian.surrogate
        self._hessian = surrogate or model.hessian
        self._spare_products = spare_products if surrogate is None else np.inf

        terms = model.space.sum(
            direction_terms, self._p, model.g, model.rhs, model.c, model.d_squared, model.space.weights
        )
        self._slope, rhs_slope, self._c_curvature, scaled_square, plain_square = terms
        self._curvature = direction.curvature - self._c_curvature
        self._length = np.sqrt(scaled_square)
        self.unconstrained = rhs_slope - direction.curvature / 2
        # The multiple of p that stays strictly inside the bounds.
        self._inside = min(1.0, (1 - margin) * model.first_breakpoint(self._p))
        self._blocked = self._inside < 1
        # Relaxation lifts variables off their bounds, where D is huge. So the radius limits it in the norm without v.
        self._plain_radius = BETA_0 * radius * (np.sqrt(plain_square / scaled_square) if scaled_square > 0 else 1.0)

    def best(self, exact: bool) -> Step:
        """Return the best candidate. `exact` says that p is the global solution of (4.5)."""
        t = self._inside
        # Along p itself the curvature is known, so this candidate costs no product.
        straight = Step(self._p, predicted_reduction(t * self._slope, t * t * self._curvature), t * self._length)
        if exact and not self._blocked and not self._c_curvature:  # No bound has any effect, so p is optimal.
            return straight
        best = self._on_paths(straight)
        if best is straight and self._blocked:  # Only now is its vector worth forming.
            best = Step(self._model.space.combine(t, self._p, 0.0, self._p), best.predicted, best.length)
        return self._relaxed(best)

    def projected(self) -> Step | None:
        """Return the projection of p with the reduction that p itself predicts, if the bounds hardly change p."""
        model, space = self._model, self._model.space
        if self._c_curvature > UNCHANGED * self._curvature:
            return None
        s = model.path_step(self._p, 1.0, self._margin)
        if space.norm(space.combine(1.0, s, -1.0, self._p)) > UNCHANGED * space.norm(self._p):
            return None
        return Step(s, predicted_reduction(self._slope, self._curvature), self._length)

    def candidate(self, s: Vector, length: float) -> Step:
        """Return s with its predicted reduction."""
        return Step(s, predicted_reduction(*self._hessian.slope_and_curvature(self._model.g, s)), length)

    def _on_paths(self, best: Step) -> Step:
        """Try t = 1, and then either a longer multiple or shorter ones."""
        if self._blocked:
            best = best_of(best, self._on_both_paths(1.0))
        if best.predicted > SUFFICIENT * self.unconstrained:
            # Without C, the minimum of q along p would be at t = 1 + p'Cp / p'Hp.
            held_back = self._blocked or self._c_curvature > (LONGER - 1) / 2 * self._curvature
            if held_back and self._spare_products > 0 and LONGER * self._length <= BETA_0 * self._radius:
                return best_of(best, self._on_path(LONGER, reflect=False))
            return best
        # Shorten t until the reduction is sufficient, or has passed its peak.
        t, previous = BACKTRACK, 0.0
        while self._blocked and t > 1e-5:
            shorter = self._on_both_paths(t)
            best = best_of(best, shorter)
            if shorter.predicted > t * self.unconstrained / 2 or max(shorter.predicted, 0.0) < previous:
                break
            t, previous = BACKTRACK * t, shorter.predicted
        return best

    def _on_both_paths(self, t: float) -> Step:
        projected = self._on_path(t, reflect=False)
        if projected.predicted > AMPLE * self.unconstrained or self._spare_products <= 0:
            return projected
        return best_of(projected, self._on_path(t, reflect=True))

    def _on_path(self, t: float, reflect: bool) -> Step:
        self._spare_products -= 1
        return self.candidate(self._model.path_step(self._p, t, self._margin, reflect), t * self._length)

    def _relaxed(self, step: Step) -> Step:
        """Improve the step by relaxation on q within the stepped-back bounds, if the Hessian makes that cheap.

        Projection leaves kinks along the edge of the active set, and C holds back variables that should leave a bound.
        """
        model = self._model
        low, high = model.step_limits(self._margin)
        s = self._hessian.relax(model.g, low, high, step.vector, self._blocked)
        if s is None:
            return step
        norm = model.space.norm(s)
        return best_of(step, self.candidate(s, max(step.length, norm))) if norm <= self._plain_radius else step
