"""Contact problems of solid mechanics: a system of equations, and an equation of fourth order."""

import numpy as np
from numpy.typing import ArrayLike

from sparsetr.problems.bilinear import bilinear_matrix, elasticity
from sparsetr.problems.checks import require_at_least
from sparsetr.problems.problem import Problem, box, flat, quadratic_problem
from sparsetr.problems.stencils import Shape, interior_nodes, stencil_matrix

INDENTATION = 0.02  # Of the block's height: a small strain, as linear elasticity assumes.
PUNCH_RADIUS = 4.0  # Blunt enough to touch about half of the face.
ROUGHNESS = 4e-4  # The height of ripples on the punch, which break the contact into patches.
PLATE_LOAD = 3000.0  # Presses nearly half of the plate on to its floor.


def lame_of(poisson: float) -> float:
    """Lamé's first constant, for a shear modulus of 1."""
    if not -1 < poisson < 0.5:
        raise ValueError(f"poisson must lie strictly between -1 and 0.5, not {poisson}")
    return 2 * poisson / (1 - 2 * poisson)


def elastic_contact(*, grid: int = 70, poisson: float = 0.3) -> Problem:
    """An elastic block indented by a rough, rigid punch, without friction.

    The block is the unit square in plane strain, with Poisson's ratio `poisson` and shear modulus 1. Its
    top is clamped, its sides are free, and the punch rises from below. Each of the ``(grid + 1) * grid``
    free nodes has a horizontal and then a vertical displacement, which is bounded on the bottom face.
    """
    require_at_least("grid", grid, 1)
    element = elasticity(lame_of(poisson))
    matrix = bilinear_matrix(element, np.pad(np.ones((grid, grid)), ((1, 1), (1, 0))))

    shape = (grid + 1, grid, 2)
    x = np.linspace(-0.5, 0.5, grid + 1)
    lower = np.full(shape, -np.inf)
    lower[:, 0, 1] = INDENTATION - x**2 / (2 * PUNCH_RADIUS) + ROUGHNESS * np.cos(24 * np.pi * x)
    start = flat(np.maximum(lower, 0), shape)
    return quadratic_problem("elastic_contact", matrix, flat(0, shape), start, box(lower, np.inf, shape), None)


def plate(*, grid: int = 100) -> Problem:
    """A clamped plate pressed on to an uneven floor: a fourth-order obstacle problem.

    The Hessian is the 13-point biharmonic matrix, whose condition number grows as ``grid**4``.
    """
    h, (x, y) = interior_nodes(grid)
    shape = (grid, grid)
    mirrored = np.bincount([0, grid - 1])  # Clamping reflects each node beside an edge into its own stencil.
    stencil: dict[Shape, ArrayLike] = {(0, 0): (20 + np.add.outer(mirrored, mirrored)) / h**2}
    for sign in (-1, 1):
        stencil |= dict.fromkeys([(sign, 0), (0, sign)], -8 / h**2)
        stencil |= dict.fromkeys([(sign, 1), (sign, -1)], 2 / h**2)
        stencil |= dict.fromkeys([(2 * sign, 0), (0, 2 * sign)], 1 / h**2)
    floor = -0.05 - 0.01 * np.sin(2 * np.pi * x) * np.sin(3 * np.pi * y)
    matrix, linear = stencil_matrix(shape, stencil), flat(PLATE_LOAD * h**2, shape)
    return quadratic_problem("plate", matrix, linear, flat(0, shape), box(floor, np.inf, shape), shape)
