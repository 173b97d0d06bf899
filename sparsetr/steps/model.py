"""The scaled model (4.5) at one iterate.

With v_i the distance to the bound that -g_i points at (Definition 4.1), the model and its region are

    psi(s) = g's + s'(H + C)s / 2,   C = diag(|g| / v),   |Ds| <= radius,   D^2 = W diag(max(length / v, 1)).

W is the metric. The paper has D^2 = diag(1 / v), and 1 for an infinite bound. Measuring v against a typical
`length` of x frees D of the units of x, and treats a far bound as it treats no bound.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sparsetr.arrays import Vector
from sparsetr.hessians.operators import AssembledHessian, Hessian
from sparsetr.kernels.scaling import scale_variables
from sparsetr.linalg.box import Box
from sparsetr.linalg.space import Space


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
    """

    def __init__(
        self, space: Space, box: Box, x: Vector, g: Vector, hessian: Hessian, length: float, slack: float = 0.0
    ) -> None:
        self.space, self.box, self.x, self.g, self.hessian, self.length = space, box, x, g, hessian, length
        self.region, self.shift, self.force, self.descent = (np.empty_like(x) for _ in range(4))
        if isinstance(hessian, AssembledHessian):
            stiffness = hessian.diagonal
        else:
            stiffness, slack = space.weights, 0.0
        outputs = self.region, self.shift, self.force, self.descent
        space.each(scale_variables, x, g, box.lower, box.upper, space.weights, length, slack, stiffness, *outputs)

    def norm(self, s: Vector) -> float:
        """|Ds|."""
        return np.sqrt(self.space.dot(s, s, self.region))

    @cached_property
    def descent_product(self) -> Vector:
        """H times `descent`."""
        return self.hessian.product(self.descent)


@dataclass(frozen=True)
class Direction:
    """An approximate solution p of (4.5), which takes no notice of the box.

    Attributes
    ----------
    curvature
        p'(H + C)p.
    newton
        Whether it solves the Newton equations, unhindered by the radius.
    """

    vector: Vector
    curvature: float
    newton: bool


class Subproblem:
    """The costly work of an iterate, from which the direction for any smaller radius follows cheaply.

    Attributes
    ----------
    first
        The direction for the radius that the work was done for.
    """

    model: ScaledModel
    first: Direction

    def solve(self, radius: float) -> Direction:
        raise NotImplementedError
