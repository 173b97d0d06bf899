"""The scaled model (4.5) at one iterate, and the records that the steps pass around.

With v_i the distance to the bound that -g_i points at (Definition 4.1), the model and its region are

    psi(s) = g's + s'(H + C)s / 2,   C = diag(|g| / v),   |Ds| <= radius,   D^2 = W diag(max(length / v, 1)).

W is the metric. The paper has D^2 = diag(1 / v), and 1 for an infinite bound. Measuring v against a typical
`length` of x frees D of the units of x, and treats a far bound as it treats no bound.

A variable is pinned if C_ii > H_ii >= 0. It is then treated as if it were at least `slack` from its bound, and
-g_i is scaled by the true share of that distance. On its own it still steps to the bound, but its neighbours
can lift it off, so that the edge of the active set can cross many nodes in one step.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from enum import Enum, auto
from functools import cached_property

import numpy as np

from sparsetr.arrays import Vector
from sparsetr.hessians.operator import Hessian
from sparsetr.kernels import paths
from sparsetr.kernels.scaling import scale_variables, scaled_descent
from sparsetr.kernels.vectors import two_squares
from sparsetr.linalg.box import Box
from sparsetr.linalg.space import Space
from sparsetr.quasi_newton.model import HessianApproximation
from sparsetr.scaling.point import ScaledPoint
from sparsetr.scaling.typical import Norms

# 1 - theta_l: far from the solution, a variable goes at most 95% of the way to its bound.
MARGIN = 0.05
# A quasi-Newton step may understate the error in x by this factor, which matters for tolerances above the second.
UNDERSTATEMENT, FINE = 100.0, 1e-8


@dataclass(frozen=True)
class ScaledModel:
    """The quantities of (4.5).

    Attributes
    ----------
    aids
        What a preconditioner may be built from.
    sizes, stiffness
        How large x is; and the factor that makes the weights of `space` about |H_ii|.
    region, shift
        The diagonals of D^2 and C.
    force
        The right-hand side of the Newton equations (H + C)s = -g.
    descend, products
        What gives the `descent`; and its product with H, once that has been paid for.
    """

    space: Space
    box: Box
    x: Vector
    g: Vector
    hessian: Hessian
    aids: HessianApproximation
    sizes: Norms
    stiffness: float
    region: Vector
    shift: Vector
    force: Vector
    descend: Callable[[], Vector]
    products: list[Vector] = field(default_factory=list)

    @classmethod
    def at(
        cls,
        site: ScaledPoint,
        hessian: Hessian,
        aids: HessianApproximation,
        sizes: Norms,
        stiffness: float,
        slack: float,
    ) -> "ScaledModel":
        space, box = site.space, site.box
        region, shift, force = space.vector(), space.vector(), space.vector()
        point = site.x, site.g, box.lower, box.upper, space.weights, float(sizes.length)
        space.each(scale_variables, *point, float(slack), hessian.diagonal, region, shift, force)

        def descend() -> Vector:
            space.each(scaled_descent, *point, descent := space.vector())
            return descent

        return cls(space, box, site.x, site.g, hessian, aids, sizes, stiffness, region, shift, force, descend)

    @property
    def descent(self) -> Vector:
        """The scaled steepest descent direction -D^-2 g. It is seldom needed, and not worth its memory."""
        return self.descend()

    def norm(self, s: Vector) -> float:
        """|Ds|."""
        return np.sqrt(self.space.dot(s, s, self.region))

    def descent_product(self) -> Vector:
        if not self.products:
            self.products.append(self.hessian.product(self.descent))
        return self.products[0]

    def natural_radius(self) -> float:
        """A radius for when there is no Newton step to take one from: the size of x."""
        most = self.sizes.length * self.space.global_size**0.5  # Less than |x| if that is mostly an offset.
        return float(min(max(self.sizes.whole, 0.1 * most), most))

    def first_breakpoint(self, d: Vector, start: Vector | None = None) -> float:
        """The largest t for which x + t d, or `start` + t d, is in the box."""
        x = self.x if start is None else start
        return self.space.min(paths.first_breakpoint, x, d, self.box.lower, self.box.upper)

    def path_step(self, d: Vector, t: float, reflect: bool, margin: float) -> Vector:
        """The step to the point at t of the reflective or clipped path, stepped back by `margin`."""
        s = self.space.vector()
        self.space.each(paths.path_step, self.x, d, float(t), reflect, margin, self.box.lower, self.box.upper, s)
        return s

    def step_limits(self, margin: float) -> tuple[Vector, Vector]:
        """The least and the greatest step that the step-back allows each variable."""
        limits = self.space.vector(), self.space.vector()
        self.space.each(paths.step_limits, self.x, float(margin), self.box.lower, self.box.upper, *limits)
        return limits


@dataclass(frozen=True)
class Direction:
    """An approximate solution p of (4.5), which takes no notice of the box.

    Attributes
    ----------
    curvature
        p'(H + C)p.
    newton
        Whether it solves the Newton equations, unhindered by the radius.
    damped
        Whether its length is set by what was added to a singular matrix, and so says nothing of the error in x.
    corner, iterations
        CG's first iterate, if it was kept, and the number of its iterations.
    """

    vector: Vector
    curvature: float
    newton: bool
    damped: bool = False
    corner: Vector | None = None
    iterations: int = 0


class Subproblem:
    """The costly work of an iterate, from which the direction for any smaller radius follows cheaply.

    Attributes
    ----------
    first
        The Newton step if there is one, and otherwise the direction for the first radius.
    straight
        Whether a shorter step keeps the direction of the whole one, as it does in a region shaped by H itself.
    exact
        Whether each direction is the very minimiser for its radius.
    partial
        Whether it leaves out directions that the errors of the Jacobian hide.
    """

    model: ScaledModel
    first: Direction
    straight = exact = partial = False

    def solve(self, radius: float) -> Direction:
        raise NotImplementedError

    def ready(self) -> "Step | None":
        """The whole step, if it needs no search along a path."""
        return None

    def response(self, radius: float) -> Callable[[Vector], Vector] | None:
        """The inverse of the matrix that gives the direction for this radius, if it is at hand."""
        return None

    def worth_keeping(self) -> Direction | None:
        """The direction, unless it takes no product to find it again."""
        return self.first

    @cached_property
    def _norms(self) -> tuple[float, float, float]:
        model = self.model
        scaled, plain = np.sqrt(model.space.sum(two_squares, self.first.vector, model.region, model.space.weights))
        size = plain if self.first.newton else np.inf
        return scaled, size, size / model.sizes.scale if size else 0.0

    @property
    def length(self) -> float:
        """|Dp| for the first direction."""
        return self._norms[0]

    @property
    def size(self) -> float:
        """The norm of the Newton step, or infinity if there is none."""
        return self._norms[1]

    @property
    def share(self) -> float:
        """The Newton step as a share of x. This is what `tol` limits."""
        return self._norms[2]

    def meets(self, tol: float) -> bool:
        """Whether the Newton step is within the tolerance. One from a rough H falls far short of the error in x."""
        return bool(self.share <= min(tol, max(tol / (1 + UNDERSTATEMENT * self.model.hessian.error), FINE)))

    def promises_at_most(self, gain: float) -> bool:
        """Whether the Newton step finds no more than this still to gain, with the same care for a rough H."""
        doubt = 1 + UNDERSTATEMENT * self.model.hessian.error
        return bool(self.first.newton and not self.first.damped and 0 < doubt * self.first.curvature <= gain)


class Kind(Enum):
    """Where a step came from. The first four lie on the paper's paths."""

    CAUCHY = auto()
    STRAIGHT = auto()
    CLIPPED = auto()
    REFLECTED = auto()
    RELAXED = auto()
    STRETCHED = auto()
    BACKTRACKED = auto()
    BENT = auto()


@dataclass(frozen=True)
class Step:
    """A strictly feasible step s, with g's, s'Hs, and the length that it counts as against the radius.

    Attributes
    ----------
    whole
        Whether it is from a Newton direction that the radius did not hinder.
    jammed
        Whether the box took most of that direction's decrease away.
    """

    vector: Vector
    slope: float
    curvature: float
    kind: Kind
    length: float
    whole: bool = False
    jammed: bool = False

    @property
    def value(self) -> float:
        """q(s)."""
        value = self.slope + self.curvature / 2
        return value if -np.inf < value < np.inf else np.inf

    def within(self, radius: float) -> "Step":
        """The step, shortened along itself if it is longer than the radius."""
        if self.length <= radius:
            return self
        t = radius / self.length
        shorter = t * self.vector, t * self.slope, t * t * self.curvature, Kind.RELAXED, radius
        return Step(*shorter, jammed=self.jammed)


def best_of(*steps: Step) -> Step:
    return min(steps, key=lambda step: step.value)
