"""The scaled model (4.5) at one iterate, and the records that the steps pass around.

With v_i the distance to the bound that -g_i points at (Definition 4.1), the model and its region are

    psi(s) = g's + s'(H + C)s / 2,   C = diag(|g| / v),   |Ds| <= radius,   D^2 = W diag(max(length / v, 1)).

W is the metric. The paper has D^2 = diag(1 / v), and 1 for an infinite bound. Measuring v against a typical
`length` of x frees D of the units of x, and treats a far bound as it treats no bound.

A variable is pinned if C_ii > H_ii >= 0. It is then treated as if it were at least `slack` from its bound, and
-g_i is scaled by the true share of that distance. On its own it still steps to the bound, but its neighbours
can lift it off, so that the edge of the active set can cross many nodes in one step.
"""

from dataclasses import dataclass
from enum import Enum, auto
from functools import cached_property

import numpy as np

from sparsetr.arrays import Arrays, Vector
from sparsetr.hessians.curvature import Curvature
from sparsetr.kernels import paths
from sparsetr.kernels.scaling import scale_variables
from sparsetr.linalg.box import Box
from sparsetr.linalg.space import Space
from sparsetr.preconditioners.base import Inverse

# 1 - theta_l: far from the solution, a variable goes at most 95% of the way to its bound.
MARGIN = 0.05


class ScaledModel:
    """The quantities of (4.5).

    Attributes
    ----------
    region, shift
        The diagonals of D^2 and C.
    force
        The right-hand side of the Newton equations (H + C)s = -g.
    descent
        The scaled steepest descent direction -D^-2 g.
    inverse
        The preconditioner, once there is one.
    """

    def __init__(
        self,
        space: Space,
        box: Box,
        x: Vector,
        g: Vector,
        hessian: Curvature,
        length: float,
        slack: float = 0.0,
        stiffness: float = 0.0,
    ) -> None:
        self.space, self.box, self.x, self.g, self.hessian, self.length = space, box, x, g, hessian, length
        self.stiffness = stiffness
        self.inverse: Inverse | None = None
        outputs = self.region, self.shift, self.force, self.descent = [space.vector() for _ in range(4)]
        # Without the diagonal of H there is no telling which variables are pinned.
        pinning = (0.0, space.weights) if hessian.diagonal is None else (slack, hessian.diagonal)
        space.each(scale_variables, x, g, box.lower, box.upper, space.weights, length, *pinning, *outputs)

    def norm(self, s: Vector) -> float:
        """|Ds|."""
        return np.sqrt(self.space.dot(s, s, self.region))

    @cached_property
    def descent_product(self) -> Vector:
        return self.hessian.product(self.descent)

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
        ones = self.space.weights  # Any positive direction will do.
        return self.path_step(ones, -np.inf, False, margin), self.path_step(ones, np.inf, False, margin)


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
    """

    vector: Vector
    curvature: float
    newton: bool
    damped: bool = False


class Subproblem:
    """The costly work of an iterate, from which the direction for any smaller radius follows cheaply.

    Attributes
    ----------
    first
        The Newton step if there is one, and otherwise the direction for the first radius.
    straight
        Whether a shorter step keeps the direction of the whole one, as it does in a region shaped by H itself.
    """

    model: ScaledModel
    first: Direction
    straight = False

    def solve(self, radius: float) -> Direction:
        raise NotImplementedError

    def ready(self, radius: float) -> "tuple[Step, bool] | None":
        """The step, if it needs no search along a path; and whether the radius left it whole."""
        return None

    def save(self) -> Arrays:
        """Whatever took Hessian products to find."""
        products = {name: value for name, value in vars(self.model).items() if name == "descent_product"}
        return vars(self.first) | products


class Kind(Enum):
    """Where a step came from. The first five are the paper's, and are judged by its ratio."""

    CAUCHY = auto()
    STRAIGHT = auto()
    CLIPPED = auto()
    REFLECTED = auto()
    DOGLEG = auto()
    RELAXED = auto()
    STRETCHED = auto()
    SEARCHED = auto()


@dataclass(frozen=True)
class Step:
    """A strictly feasible step s, with g's, s'Hs, and the length that it counts as against the radius.

    `guessed` says that s'Hs is from a cheap model of H.
    """

    vector: Vector
    slope: float
    curvature: float
    kind: Kind
    length: float
    guessed: bool = False

    @property
    def value(self) -> float:
        """q(s)."""
        value = self.slope + self.curvature / 2
        return value if np.isfinite(value) else np.inf


def best_of(*steps: Step) -> Step:
    return min(steps, key=lambda step: step.value)
