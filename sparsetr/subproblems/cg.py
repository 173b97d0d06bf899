"""Preconditioned conjugate gradients on (H + C)s = b, as in Algorithm 7.2 of Nocedal and Wright (Steihaug, 1983)."""

from enum import Enum, auto

import numpy as np

from sparsetr.arrays import EPS, Vector
from sparsetr.hessians.operator import BadHessian
from sparsetr.kernels.vectors import advance, shift_product
from sparsetr.preconditioners.base import Inverse
from sparsetr.subproblems.model import Direction, ScaledModel

# No iteration is expected to cut the residual by more than this factor, which is about what a V-cycle achieves.
BEST_RATE = 0.3


class Exit(Enum):
    """Why CG has stopped."""

    CONVERGED = auto()
    RADIUS = auto()
    NEGATIVE_CURVATURE = auto()
    NULL_VECTOR = auto()
    ITERATIONS = auto()
    BAD_PRECONDITIONER = auto()


class ConjugateGradients:
    """One solve, which `run` can continue to a tighter tolerance.

    Attributes
    ----------
    s, p
        The iterate and the search direction.
    curvature
        The value of p'(H + C)p.
    first_iterate
        The iterate after one step, if `keep_first` asks for it.
    crossing
        The point at which the iterates left the trust region, if `past_radius` lets them go on from there.
    """

    def __init__(
        self, model: ScaledModel, inverse: Inverse, b: Vector, keep_first: bool = False, past_radius: bool = False
    ) -> None:
        self._model, self._inverse, self._keep_first, self._past_radius = model, inverse, keep_first, past_radius
        self.iterations = 0
        self.s = self.p = model.space.copy(0.0)
        self.curvature = np.float64(0.0)
        self.first_iterate: Vector | None = None
        self.crossing: Direction | None = None
        # The residual r. It is the caller's own vector until the first step, and is not written to before then.
        self._r = np.ascontiguousarray(b)
        # With z the preconditioned residual, these are r'z now, at the start, and one iteration ago.
        self._rz = self._first_rz = self._last_rz = np.nan
        # These are s'D^2 s, p'D^2 p and s'D^2 p, and then s'(H + C)s.
        self._ss = self._pp = self._sp = np.float64(0.0)
        self._energy, self._first_energy = 0.0, np.inf
        self._direction_due = True
        # The test for a null vector may cost a product, so it is repeated only for a far flatter p than this.
        self._tested_flatness = np.float64(np.inf)

    @property
    def reduction(self) -> float:
        """The preconditioned norm of the residual over its first value."""
        return np.sqrt(max(self._rz, 0.0) / self._first_rz) if self._first_rz > 0 else 0.0

    @property
    def measured_iterations(self) -> int:
        """The number of iterations that `reduction` covers. The last residual may not be preconditioned yet."""
        return self.iterations - self._direction_due

    @property
    def expected_reduction(self) -> float:
        """The `reduction`, extrapolated at its mean rate over an iteration that has not been measured yet."""
        if not (self._direction_due and self.iterations):
            return self.reduction
        mean_rate = self.reduction ** (1 / (self.iterations - 1)) if self.iterations > 1 else 0.0
        return self.reduction * max(BEST_RATE, mean_rate)

    def run(self, tolerance: float, radius: float, most_iterations: float, extrapolate: bool = False) -> Exit:
        """Iterate until the relative residual is within the tolerance, or something else stops the solve.

        With `extrapolate`, the test is on `expected_reduction`, which saves one application of the preconditioner.
        """
        model, space = self._model, self._model.space
        while True:
            if extrapolate and self.iterations and self.expected_reduction <= tolerance:
                return Exit.CONVERGED
            if self._direction_due and not self._next_direction():
                return Exit.BAD_PRECONDITIONER
            if self.reduction <= tolerance:
                return Exit.CONVERGED
            if self.iterations >= most_iterations:
                return Exit.ITERATIONS

            product = model.hessian.product(self.p)
            self.iterations += 1
            terms = space.sum(shift_product, self.p, product, model.c, self.s, model.d_squared)
            self.curvature, self._pp, self._sp = terms
            if not np.isfinite(self.curvature):
                raise BadHessian
            if self._is_null():
                return Exit.NULL_VECTOR
            if self.curvature <= 0:
                return Exit.NEGATIVE_CURVATURE

            alpha = self._rz / self.curvature
            next_ss = self._ss + alpha * (2 * self._sp + alpha * self._pp)
            # s'(H + C)s grows by at most the condition number. Beyond 1 / eps, a vast step means no curvature.
            if EPS * alpha * self._rz > self._first_energy and EPS * next_ss > model.typical_radius() ** 2:
                return Exit.NEGATIVE_CURVATURE
            if not next_ss <= radius * radius and self.crossing is None:
                if not self._past_radius or not np.isfinite(next_ss):
                    return Exit.RADIUS
                self.crossing = self.boundary_point(radius)

            space.each(advance, alpha, self.p, product, self.s, self._r)  # The new residual overwrites `product`.
            self._r, self._ss, self._direction_due = product, next_ss, True
            self._energy += alpha * self._rz
            self._first_energy = min(self._first_energy, self._energy)
            if self._keep_first and self.iterations == 1:
                self.first_iterate = self.s.copy()

    def iterate(self) -> Direction:
        """Return s as an inexact Newton step."""
        return Direction(self.s, self._energy, newton=True)

    def boundary_point(self, radius: float) -> Direction:
        """Return the point at which the ray from s along p meets the boundary of the trust region."""
        t = ray_to_sphere(self._ss, self._sp, self._pp, radius)
        vector = self._model.space.combine(1.0, self.s, t, self.p)
        return Direction(vector, self._energy + t * t * self.curvature, newton=False)

    def _is_null(self) -> bool:
        """Return whether p is a null vector with no slope. The known |Dp| bounds |p|, and so mostly rules that out."""
        model, terms = self._model, (self._rz, self.curvature)
        flatness = abs(self.curvature) / self._pp
        if not (flatness < self._tested_flatness / 10 and model.may_be_null(np.sqrt(self._pp), *terms)):
            return False
        self._tested_flatness = flatness
        return model.is_null(self.p, *terms)

    def _next_direction(self) -> bool:
        """Precondition the residual and update p. Return False if the preconditioner is not positive definite."""
        space = self._model.space
        z = self._inverse(self._r)
        self._last_rz, self._rz = self._rz, space.dot(self._r, z)
        self._direction_due = False
        if not self.iterations:
            self._first_rz = self._rz
        if not 0 < self._rz < np.inf:
            # The sign of r'z means nothing once the residual has sunk to round-off, or underflows.
            return abs(self._rz) < 1e-24 * self._first_rz or space.dual_norm(self._r) < 1e-120
        beta = self._rz / self._last_rz
        self.p = space.combine(1.0, z, beta, self.p, out=self.p) if self.iterations else space.copy(z)
        return True


def ray_to_sphere(ss: float, sp: float, pp: float, radius: float) -> float:
    """Return the t >= 0 with |s + t p| = radius, from the inner products of p and of an s inside the sphere."""
    room = max(radius * radius - ss, 0.0)
    root = np.hypot(sp, np.sqrt(pp) * np.sqrt(room))
    return room / (sp + root) if sp > 0 else (root - sp) / pp
