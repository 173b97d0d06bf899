"""Preconditioned conjugate gradients on (H + C)s = b, stopped by a radius or by negative curvature."""

from enum import Enum, auto

import numpy as np

from sparsetr.arrays import Vector
from sparsetr.hessians.operator import BadHessian
from sparsetr.kernels.vectors import advance, shift_product
from sparsetr.preconditioners.base import Inverse
from sparsetr.subproblems.model import Direction, ScaledModel

# No iteration is expected to cut the residual by more than this, which is about what a V-cycle does.
BEST_RATE = 0.3
# With products from differences, a residual that has grown by this factor will not come down again.
DIVERGED = 1e3


class Exit(Enum):
    CONVERGED = auto()
    RADIUS = auto()
    NEGATIVE_CURVATURE = auto()
    ITERATIONS = auto()
    BAD_PRECONDITIONER = auto()


class ConjugateGradients:
    """One solve, which `run` can take further to a tighter tolerance.

    Attributes
    ----------
    s, p
        The iterate and the search direction.
    first_iterate
        s after one iteration, if `keep_first` asked for it.
    crossing
        Where the iterates left the radius, if `onward` let them go on.
    """

    def __init__(
        self, model: ScaledModel, inverse: Inverse, b: Vector, keep_first: bool = False, onward: bool = False
    ) -> None:
        self._model, self._inverse, self._keep_first, self._onward = model, inverse, keep_first, onward
        self.iterations = 0
        self.s = self.p = model.space.copy(0.0)
        self._r = np.ascontiguousarray(b)  # The caller's own, until the first step.
        self.first_iterate: Vector | None = None
        self.crossing: Direction | None = None
        self._energy = 0.0  # s'(H + C)s
        # |Ds|^2, and of the search direction: p'(H + C)p, |Dp|^2 and s'D^2 p.
        self._ss = self.curvature = self._pp = self._sp = np.float64(0.0)
        self._rz: float = np.nan
        self._first_rz = self._last_rz = self._rz
        self._direction_due = True

    @property
    def reduction(self) -> float:
        """The preconditioned norm of the residual, as a share of its first value."""
        return np.sqrt(max(self._rz, 0.0) / self._first_rz) if self._first_rz > 0 else 0.0

    @property
    def diverged(self) -> bool:
        """Whether the errors of the products have taken over, which more iterations would only make worse."""
        return bool(self._model.hessian.jitter and self.reduction > DIVERGED)

    @property
    def measured_iterations(self) -> int:
        """The iterations that `reduction` covers."""
        return self.iterations - self._direction_due

    @property
    def expected_reduction(self) -> float:
        """`reduction`, carried forward over an iteration whose residual has not been measured yet."""
        if not (self._direction_due and self.iterations):
            return self.reduction
        return self.reduction * max(
            BEST_RATE, self.reduction ** (1 / max(self.iterations - 1, 1)) if self.iterations > 1 else 0.0
        )

    def run(self, tolerance: float, radius: float, most_iterations: float, trusting: bool = False) -> Exit:
        """If `trusting`, it stops on `expected_reduction`, which saves one use of the preconditioner."""
        model, space = self._model, self._model.space
        while True:
            if trusting and self.iterations and self.expected_reduction <= tolerance:
                return Exit.CONVERGED
            if self._direction_due and not self._next_direction():
                return Exit.BAD_PRECONDITIONER
            if self.reduction <= tolerance:
                return Exit.CONVERGED
            if self.iterations >= most_iterations or self.diverged:
                return Exit.ITERATIONS
            product = model.hessian.product(self.p)
            self.iterations += 1
            self.curvature, self._pp, self._sp = space.sum(
                shift_product, self.p, product, model.shift, self.s, model.region
            )
            if not np.isfinite(self.curvature):
                raise BadHessian
            if self.curvature <= 0:
                return Exit.NEGATIVE_CURVATURE
            alpha = self._rz / self.curvature
            ss = self._ss + alpha * (2 * self._sp + alpha * self._pp)
            if not ss <= radius * radius and self.crossing is None:
                if not self._onward or not np.isfinite(ss):
                    return Exit.RADIUS
                self.crossing = self.boundary_point(radius)
            space.each(advance, alpha, self.p, product, self.s, self._r)
            self._r = product
            self._ss, self._direction_due = ss, True
            self._energy += alpha * self._rz
            if self._keep_first and self.iterations == 1:
                self.first_iterate = self.s.copy()

    def _next_direction(self) -> bool:
        """Precondition the residual. False if that shows the preconditioner not to be positive definite."""
        space = self._model.space
        z = self._inverse(self._r)
        self._last_rz, self._rz = self._rz, space.dot(self._r, z)
        self._direction_due = False
        if not self.iterations:
            self._first_rz = self._rz
        if not 0 < self._rz < np.inf:
            # A residual that has sunk to round-off, or underflows, has no sign to speak of.
            return abs(self._rz) < 1e-24 * self._first_rz or space.dual_norm(self._r) < 1e-120
        beta = self._rz / self._last_rz
        self.p = space.combine(1.0, z, beta, self.p, out=self.p) if self.iterations else space.copy(z)
        return True

    def iterate(self) -> Direction:
        """s, as an inexact Newton step."""
        return Direction(self.s, self._energy, newton=True)

    def boundary_point(self, radius: float) -> Direction:
        """Steihaug's point: on from s along p, to the radius."""
        t = ray_to_sphere(self._ss, self._sp, self._pp, radius)
        vector = self._model.space.combine(1.0, self.s, t, self.p)
        return Direction(vector, self._energy + t * t * self.curvature, newton=False)


def ray_to_sphere(ss: float, sp: float, pp: float, radius: float) -> float:
    """The t >= 0 with |s + t p| = radius, from the dot products of s, which is inside, and p."""
    room = max(radius * radius - ss, 0.0)
    root = np.hypot(sp, np.sqrt(pp) * np.sqrt(room))
    return room / (sp + root) if sp > 0 else (root - sp) / pp
