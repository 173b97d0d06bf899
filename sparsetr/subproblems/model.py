"""The scaled quadratic model (4.5) at one iterate.

Let v_i be the distance from x_i to the bound that -g_i points at (Definition 4.1). The subproblem is

    minimise  psi(s) = g's + s'(H + C)s / 2   subject to  |Ds| <= radius,   where  C = diag(|g| / v).

The paper has D^2 = diag(1 / v), with v_i = 1 where the bound is infinite. `ScaledModel.as_published` builds that.

`ScaledModel.at` builds the default, D^2 = W diag(max(L / v, 1)). Here W is the diagonal scaling of the variables, and L
is a typical entry of x, in each variable's unit. So D does not depend on the units of x, and a far bound acts as none.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Protocol

import numpy as np

from sparsetr.arrays import Vector
from sparsetr.hessians.matrices import AssembledHessian
from sparsetr.hessians.operator import Hessian
from sparsetr.kernels import paths
from sparsetr.kernels.affine import TINY, affine_scaling, scaled_descent
from sparsetr.kernels.vectors import two_squares
from sparsetr.linalg.box import Box
from sparsetr.linalg.space import Space
from sparsetr.quasi_newton.model import HessianApproximation
from sparsetr.scaling.point import ScaledPoint
from sparsetr.scaling.typical import Norms

# The paper's 1 - theta_l. Far from the solution, a variable goes at most 95% of the way to its bound.
MARGIN = 0.05
# Round-off in a product Hv is taken to be at most this fraction of |H||v|.
ROUND_OFF = 1e-14
# Below this fraction of a mere guess at |H|, it is worth a product to see whether a value is round-off.
SUSPECT = 1e-10
# Over a move as long as x, a slope that is round-off changes f by less than this fraction of its size or decrease.
NEGLIGIBLE = 1e-5
# A singular H is shifted by this fraction of its diagonal, so that round-off in g gives a step of about 1e-8 of x.
SINGULAR_SHIFT = 1e-8


class SubproblemSolver(Protocol):
    """A method for (4.5) that suits one kind of Hessian."""

    def solve(self, model: "ScaledModel", radius: float) -> "Subproblem":
        """Do the costly linear algebra of an iterate. An infinite radius means that none has been chosen yet."""

    def negative_curvature(self, model: "ScaledModel") -> Vector | None:
        """Look for a direction of negative curvature of H + C, and return None if none is found."""


@dataclass(frozen=True)
class Curvature:
    """The Hessian at one iterate, the approximations that can precondition it, and the solver that suits it."""

    hessian: Hessian
    approximation: HessianApproximation
    solver: SubproblemSolver


@dataclass(frozen=True)
class ScaledModel:
    """The quantities of (4.5).

    Attributes
    ----------
    space
        Its norm is that of the diagonal scaling W.
    norms, hessian_norm
        The sizes of x in that norm, and an estimate of the norm of H there.
    d_squared, c
        The diagonals of D^2 and C.
    rhs
        The right-hand side of the Newton equations (H + C)s = rhs. It is -g, except at variables that have a slack.
    descent
        Computes the scaled steepest descent direction -D^-2 g, which is not worth keeping in memory.
    descent_products
        Holds the product of H with that direction, once it has been paid for.
    f, total_decrease
        The value at x, and how far it has fallen since the start. While both are zero, no direction counts as null.
    """

    space: Space
    box: Box
    x: Vector
    g: Vector
    hessian: Hessian
    approximation: HessianApproximation
    solver: SubproblemSolver
    norms: Norms
    hessian_norm: float
    d_squared: Vector
    c: Vector
    rhs: Vector
    descent: Callable[[], Vector]
    descent_products: list[Vector] = field(default_factory=list)
    f: float = 0.0
    total_decrease: float = 0.0

    @classmethod
    def at(
        cls,
        point: ScaledPoint,
        curvature: Curvature,
        norms: Norms,
        hessian_norm: float,
        slack: float = 0.0,
        longest: float = np.inf,
    ) -> "ScaledModel":
        """Build the default model. `ActiveSetEstimate` explains the `slack`. L is at most `longest`."""
        space, box, hessian = point.space, point.box, curvature.hessian
        d_squared, c, rhs = space.vector(), space.vector(), space.vector()
        inputs = point.x, point.g, box.lower, box.upper, space.weights, float(min(norms.typical_entry, longest))
        space.each(affine_scaling, *inputs, float(slack), hessian.diagonal, d_squared, c, rhs)

        def descent() -> Vector:
            direction = space.vector()
            space.each(scaled_descent, *inputs, direction)
            return direction

        operators = hessian, curvature.approximation, curvature.solver
        return cls(space, box, point.x, point.g, *operators, norms, hessian_norm, d_squared, c, rhs, descent)

    @classmethod
    def as_published(cls, point: ScaledPoint, curvature: Curvature, norms: Norms, hessian_norm: float) -> "ScaledModel":
        """Build the paper's model, with the D of (4.1)."""
        g = point.g
        distance = point.box.room_downhill(point.x, g)
        bounded = np.isfinite(distance)
        v = np.where(bounded, np.maximum(distance, TINY), 1.0)
        default = cls.at(point, curvature, norms, hessian_norm)
        return replace(default, d_squared=1 / v, c=bounded * np.abs(g) / v, rhs=-g, descent=lambda: -v * g)

    def norm(self, s: Vector) -> float:
        """Return |Ds|."""
        return np.sqrt(self.space.dot(s, s, self.d_squared))

    def is_null(self, d: Vector, slope: float, curvature: float) -> bool:
        """Return whether the slope and the curvature along d are both mere round-off.

        Then d lies along a line of minimisers, and a Newton step along it would be the quotient of two errors.
        """
        terms = self.space.norm(d), slope, curvature
        return self.may_be_null(*terms) and self._is_within(
            self.hessian.round_off, ROUND_OFF, self.hessian_norm_on(d), *terms
        )

    def may_be_null(self, length: float, slope: float, curvature: float) -> bool:
        """Make a looser test than `is_null`, which needs only a bound on |d|."""
        # An unbounded run also comes to where round-off swamps the slope, but that slope has made all of its decrease.
        negligible = abs(slope) * self.norms.x < NEGLIGIBLE * max(abs(self.f), self.total_decrease) * length
        return bool(negligible) and self._is_within(SUSPECT, SUSPECT, self._guessed_norm, length, slope, curvature)

    def hessian_norm_on(self, d: Vector) -> float:
        """Estimate what |Hd| / |d| would be if nothing cancelled. For an operator, that takes one product."""
        space = self.space
        if isinstance(self.hessian, AssembledHessian):
            return space.dot(d, d, np.abs(self.hessian.diagonal)) / space.dot(d, d, space.weights)
        z = d * (space.random(seed=3) - 0.5)
        return space.dual_norm(self.hessian.unrecorded().product(z)) / space.norm(z)

    def descent_product(self) -> Vector:
        """Return the product of H with -D^-2 g, which is computed once."""
        if not self.descent_products:
            self.descent_products.append(self.hessian.product(self.descent()))
        return self.descent_products[0]

    def typical_radius(self) -> float:
        """Return a radius about as large as x, for when there is no Newton step to take one from."""
        largest = self.norms.typical_entry * self.space.global_size**0.5  # It is below |x| if x is mostly an offset.
        return float(min(max(self.norms.x, 0.1 * largest), largest))

    def first_breakpoint(self, d: Vector) -> float:
        """Return the largest t for which x + t d is within the bounds (4.7)."""
        return self.space.min(paths.first_breakpoint, self.x, d, self.box.lower, self.box.upper)

    def path_step(self, d: Vector, t: float = 1.0, margin: float = MARGIN, reflect: bool = False) -> Vector:
        """Return the step to the point at t on the projected path along d, or on the reflective path (Fig. 8).

        Each variable is stepped back so that it keeps the fraction `margin` = 1 - theta of its distance to a bound.
        """
        s = self.space.vector()
        self.space.each(paths.path_step, self.x, d, float(t), reflect, margin, self.box.lower, self.box.upper, s)
        return s

    def step_limits(self, margin: float) -> tuple[Vector, Vector]:
        """Return the least and the greatest step that the step-back allows each variable."""
        least, greatest = self.space.vector(), self.space.vector()
        self.space.each(paths.step_limits, self.x, float(margin), self.box.lower, self.box.upper, least, greatest)
        return least, greatest

    def _is_within(self, flat: float, level: float, norm: float, length: float, slope: float, curvature: float) -> bool:
        """Return whether the curvature is below the fraction `flat` of its terms, and the slope below `level`."""
        is_flat = abs(curvature) < (flat + self.hessian.noise) * norm * length * length
        return bool(is_flat and abs(slope) < level * norm * length * self.norms.x)

    @cached_property
    def _guessed_norm(self) -> float:
        """A guess at |H|. An operator's `hessian_norm` is only that along the last step, which may have been flat."""
        if isinstance(self.hessian, AssembledHessian):
            return self.hessian_norm
        matrix = self.approximation.matrix
        largest = 0.0 if matrix is None else np.abs(matrix.diagonal / self.space.weights).max(initial=0.0)
        along_path = self.total_decrease / self.norms.path**2 if self.norms.path else 0.0
        return max(self.hessian_norm, along_path, self.space.ranks.max(largest))


@dataclass(frozen=True)
class Direction:
    """An approximate solution p of (4.5).

    Attributes
    ----------
    curvature
        The value of p'(H + C)p.
    newton
        Whether p solves the Newton equations, unrestricted by the radius.
    regularised
        Whether its length is set by what was added to a singular matrix, and so says nothing of the error in x.
    first_iterate, iterations
        The first iterate of CG, if Steihaug's method needs it, and the number of its iterations.
    """

    vector: Vector
    curvature: float
    newton: bool
    regularised: bool = False
    first_iterate: Vector | None = None
    iterations: int = 0


class Subproblem:
    """The problem (4.5) after its costly linear algebra. The solution for any smaller radius then follows cheaply.

    Attributes
    ----------
    first
        The Newton step if there is one, and otherwise the solution for the radius that the solver was given.
    exact
        Whether each solution is the global minimiser for its radius.
    feasible
        Whether `first` already respects the bounds, and so needs no search along a path.
    keeps_direction
        Whether a smaller radius shortens the Newton step without turning it, as a trust region shaped by H would.
    reusable
        Whether `first` has cost Hessian products, and can serve again after a rejected step.
    truncated
        Whether directions have been left out because the errors of a Jacobian hide them.
    """

    model: ScaledModel
    first: Direction
    exact = feasible = keeps_direction = reusable = truncated = False

    def solve(self, radius: float) -> Direction:
        """Return the solution for this radius."""
        raise NotImplementedError

    def follows_round_off(self) -> bool:
        """Return whether `first` is only the answer of a shifted matrix to round-off in g along a null vector."""
        model, step = self.model, self.first.vector
        # The step's part in the range of H can account for a positive curvature, but not for a negative one.
        curvature = min(self.first.curvature, 0.0)
        return self.first.regularised and model.is_null(step, model.space.dot(model.rhs, step), curvature)

    def tie_to_radius(self) -> None:
        """Record that another radius needs a new solve."""
        self.reusable = False

    @property
    def decrement(self) -> float:
        """The reduction that the Newton step predicts, which is half the square of the Newton decrement."""
        return self.first.curvature / 2

    @property
    def length(self) -> float:
        """The norm |Dp| of the first solution."""
        return self._norms[0]

    @property
    def newton_norm(self) -> float:
        """The norm of the Newton step in the scaled variables, or infinity if there is no Newton step."""
        return self._norms[1] if self.first.newton else np.inf

    @property
    def relative_step(self) -> float:
        """The norm of the Newton step over that of x. This is what `tol` limits."""
        return self.newton_norm / self.model.norms.reference if self.newton_norm else 0.0

    def margin(self) -> float:
        """Return 1 - theta_k, which vanishes with the Newton step as (4.8) requires."""
        norms = self.model.norms
        return min(MARGIN, self.newton_norm / max(norms.reference, norms.path)) if norms.reference else MARGIN

    @cached_property
    def _norms(self) -> Vector:
        model = self.model
        return np.sqrt(model.space.sum(two_squares, self.first.vector, model.d_squared, model.space.weights))
