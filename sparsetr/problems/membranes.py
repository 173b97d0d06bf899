"""Quadratics with a five-point Hessian.

Torsion and the bearing follow the MINPACK-2 and COPS collections, and the obstacle follows Dembo and
Tulowitzki (1983). Each has `grid` x `grid` unknowns, and is zero on the boundary.
"""

from dataclasses import replace

import numpy as np
from scipy.optimize import Bounds, LinearConstraint

from sparsetr.problems.problem import Problem, Vector, box, flat, quadratic_problem
from sparsetr.problems.stencils import diffusion_matrix, interior_nodes

TWIST = 5.0  # The angle per unit length in the published torsion problem.
ECCENTRICITY = 0.1  # Of the journal in the published bearing.
BEARING_LENGTH = 20.0  # Along the axis, in the published bearing.
INTERFACE_WIDTH = 0.05  # Thin enough that the phase field has many directions of negative curvature.


def torsion(*, grid: int = 100) -> Problem:
    """Elastic-plastic torsion of a square bar.

    The stress potential is bounded by the distance to the boundary, which it meets where the bar yields.
    """
    h, (x, y) = interior_nodes(grid)
    shape = (grid, grid)
    distance = np.minimum(np.minimum(x, 1 - x), np.minimum(y, 1 - y))
    matrix = diffusion_matrix(shape, (1.0, 1.0))
    linear = flat(-TWIST * h**2, shape)
    return quadratic_problem("torsion", matrix, linear, flat(0, shape), box(-distance, distance, shape), shape)


def obstacle(*, grid: int = 100) -> Problem:
    """A loaded membrane between two wavy obstacles."""
    h, (x, y) = interior_nodes(grid)
    shape = (grid, grid)
    bounds, start = wavy_obstacles(np.sin(9.2 * x) * np.sin(9.3 * y))
    matrix = diffusion_matrix(shape, (1.0, 1.0))
    return quadratic_problem("obstacle", matrix, flat(-(h**2), shape), start, bounds, shape)


def wavy_obstacles(wave: Vector) -> tuple[Bounds, Vector]:
    """Return the bounds that Dembo and Tulowitzki make from a wave, and the start midway between them."""
    bounds = box(wave * wave * wave, wave * wave + 0.02, wave.shape)
    return bounds, (bounds.lb + bounds.ub) / 2


def bearing(*, grid: int = 100) -> Problem:
    """Pressure in the oil film of a journal bearing.

    Reynolds' equation holds where the pressure is positive. Elsewhere the film cavitates.
    """
    h, (turn, _) = interior_nodes(grid)
    shape = (grid, grid)
    around, along = 2 * np.pi * h, BEARING_LENGTH * h
    film = (1 + ECCENTRICITY * np.cos(around * np.arange(grid + 2)[:, None])) ** 3
    matrix = diffusion_matrix(shape, (along / around * (film[:-1] + film[1:]) / 2, around / along * film[1:-1]))
    wedge = np.sin(2 * np.pi * turn)
    linear = flat(-ECCENTRICITY * around * along * wedge, shape)
    start = flat(np.maximum(wedge, 0), shape)
    return quadratic_problem("bearing", matrix, linear, start, box(0, np.inf, shape), shape)


def phase_field(*, grid: int = 100) -> Problem:
    """Two phases in a double-obstacle potential: nonconvex, with several local minima."""
    h, (x, y) = interior_nodes(grid)
    shape = (grid, grid)
    matrix = diffusion_matrix(shape, (INTERFACE_WIDTH, INTERFACE_WIDTH), shift=-(h**2) / INTERFACE_WIDTH)
    linear = flat(-4 * h**2 * np.sin(3 * np.pi * x) * np.cos(2 * np.pi * y + 0.3), shape)
    return quadratic_problem("phase_field", matrix, linear, flat(0, shape), box(-1, 1, shape), shape)


def conserved_phases(*, grid: int = 100, mean: float = -0.3) -> Problem:
    """The phase field with its mass conserved: the phases, which are -1 and 1, must average `mean`."""
    if not -1 <= mean <= 1:
        raise ValueError(f"mean must lie between -1 and 1, not {mean}")
    free = phase_field(grid=grid)
    mass = LinearConstraint(np.full(grid**2, 1 / grid**2), mean, mean)
    return replace(free, name="conserved_phases", constraints=mass)
