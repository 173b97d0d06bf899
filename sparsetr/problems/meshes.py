"""Obstacle and contact problems as a finite-element code would hand them over, on irregular meshes."""

import numpy as np

from sparsetr.problems.checks import require_at_least
from sparsetr.problems.diffusion import SEED
from sparsetr.problems.isoparametric import Mesh, bricks, simplices, with_midpoints
from sparsetr.problems.membranes import wavy_obstacles
from sparsetr.problems.problem import Problem, box, flat, quadratic_problem
from sparsetr.problems.solids import INDENTATION, PUNCH_RADIUS, ROUGHNESS, lame_of


def triangles(*, grid: int = 100) -> Problem:
    """The obstacle problem on linear triangles, with ``grid**2`` nodes that are numbered at random."""
    require_at_least("grid", grid, 1)
    rng = np.random.default_rng(SEED)
    return _obstacle("triangles", simplices(grid + 1, 2, rng), rng)


def quadratic_triangles(*, grid: int = 50) -> Problem:
    """The obstacle problem on quadratic triangles, with ``(2 * grid + 1)**2`` nodes that are numbered at random."""
    require_at_least("grid", grid, 1)
    rng = np.random.default_rng(SEED)
    return _obstacle("quadratic_triangles", with_midpoints(simplices(grid + 1, 2, rng)), rng)


def tetrahedra(*, grid: int = 25) -> Problem:
    """The obstacle problem in a cube, on linear tetrahedra with ``grid**3`` nodes."""
    require_at_least("grid", grid, 1)
    return _obstacle("tetrahedra", simplices(grid + 1, 3, np.random.default_rng(SEED)), None)


def contact_3d(*, grid: int = 12, poisson: float = 0.3) -> Problem:
    """An elastic cube of hexahedra, indented by a rough, rigid punch without friction.

    This is `elastic_contact` in three dimensions. Each of the ``(grid + 1)**2 * grid`` free nodes has three
    displacements, the vertical one last.
    """
    require_at_least("grid", grid, 1)
    lame, mesh = lame_of(poisson), bricks(grid, np.random.default_rng(SEED))
    free = mesh.points[:, 2] < 1
    matrix, _ = mesh.assemble(np.where(free, np.cumsum(free) - 1, -1), lame)
    x, y, z = (mesh.points[free] - [0.5, 0.5, 0]).T
    punch = INDENTATION - (x**2 + y**2) / (2 * PUNCH_RADIUS) + ROUGHNESS * np.cos(8 * np.pi * x) * np.cos(8 * np.pi * y)
    lower = np.full((x.size, 3), -np.inf)
    lower[z == 0, 2] = punch[z == 0]
    start, bounds = np.maximum(lower, 0).ravel(), box(lower, np.inf, lower.shape)
    return quadratic_problem("contact_3d", matrix, flat(0, lower.shape), start, bounds, None)


def _obstacle(name: str, mesh: Mesh, shuffle: np.random.Generator | None) -> Problem:
    inner = np.flatnonzero((mesh.points % 1 > 0).all(axis=1))
    inner, numbers = inner if shuffle is None else shuffle.permutation(inner), np.full(len(mesh.points), -1)
    numbers[inner] = np.arange(inner.size)
    matrix, load = mesh.assemble(numbers)
    bounds, start = wavy_obstacles(np.sin(mesh.points[inner] * [9.2, 9.3, 9.4][: mesh.points.shape[1]]).prod(axis=1))
    return quadratic_problem(name, matrix, -load, start, bounds, None)
