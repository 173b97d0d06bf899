"""Second-order obstacle problems with the features that trouble multigrid."""

import numpy as np
from scipy.sparse import csr_array
from scipy.spatial import Delaunay

from sparsetr.problems.bilinear import bilinear_matrix, gradient_products
from sparsetr.problems.checks import require_at_least, require_positive
from sparsetr.problems.membranes import TWIST, wavy_obstacles
from sparsetr.problems.problem import Problem, Vector, box, flat, quadratic_problem
from sparsetr.problems.stencils import diffusion_matrix, interior_nodes

SEED = 0  # Fixed, so that a name and its parameters always give the same problem.
TILES = 16  # Along each side of the composite.
STIFF_SHARE = 0.3  # Below the percolation threshold, so stiff islands float: each adds a tiny eigenvalue.
COMPOSITE_LOAD = 20.0  # Presses nearly half of the composite on to its floor.
GRADING = 1.5  # The mesh of the disc is finest at the centre: radii are raised to this power.
JITTER = 0.25  # Of the spacing: enough to leave no pattern in the mesh, too little for nodes to collide.


def obstacle_3d(*, grid: int = 30) -> Problem:
    """The obstacle problem in a cube, with a seven-point Hessian."""
    h, (x, y, z) = interior_nodes(grid, dimensions=3)
    shape = (grid, grid, grid)
    bounds, start = wavy_obstacles(np.sin(9.2 * x) * np.sin(9.3 * y) * np.sin(9.4 * z))
    matrix = diffusion_matrix(shape, (h, h, h))
    return quadratic_problem("obstacle_3d", matrix, flat(-(h**3), shape), start, bounds, shape)


def composite(*, grid: int = 100, contrast: float = 1e4) -> Problem:
    """A membrane whose stiffness jumps between random tiles, pressed on to an uneven floor."""
    require_positive("contrast", contrast)
    h, (x, y) = interior_nodes(grid)
    shape = (grid, grid)
    tiles = np.where(np.random.default_rng(SEED).random((TILES, TILES)) < STIFF_SHARE, contrast, 1.0)
    tile_of_cell = ((np.arange(grid + 1) + 0.5) * h * TILES).astype(int)
    cells = tiles[np.ix_(tile_of_cell, tile_of_cell)]
    matrix = diffusion_matrix(shape, ((cells[:, :-1] + cells[:, 1:]) / 2, (cells[:-1] + cells[1:]) / 2))
    floor = -0.02 - 0.004 * np.sin(2 * np.pi * x) * np.sin(3 * np.pi * y)
    linear = flat(COMPOSITE_LOAD * h**2, shape)
    return quadratic_problem("composite", matrix, linear, flat(0, shape), box(floor, np.inf, shape), shape)


def anisotropic(*, grid: int = 100, ratio: float = 1e3, angle: float = 30.0) -> Problem:
    """The obstacle problem for a membrane that is far stiffer along fibres oblique to the grid.

    The stiffness across the fibres is that along them over `ratio`. Their `angle` to the first axis is in
    degrees. The elements are bilinear, so the Hessian has positive entries off its diagonal.
    """
    require_positive("ratio", ratio)
    h, (x, y) = interior_nodes(grid)
    shape = (grid, grid)
    fibre = np.array([np.cos(np.radians(angle)), np.sin(np.radians(angle))])
    stiffness = np.eye(2) / ratio + (1 - 1 / ratio) * np.outer(fibre, fibre)
    element = np.einsum("pq,apbq->ab", stiffness, gradient_products())
    matrix = bilinear_matrix(element[:, None, :, None], np.ones((grid + 1, grid + 1)))
    bounds, start = wavy_obstacles(np.sin(9.2 * x) * np.sin(9.3 * y))
    return quadratic_problem("anisotropic", matrix, flat(-(h**2), shape), start, bounds, shape)


def unstructured(*, n: int = 10_000) -> Problem:
    """Torsion of a round bar, on a graded Delaunay mesh whose nodes are numbered at random."""
    require_at_least("n", n, 3)
    points = _disc_points(n)
    triangles = Delaunay(points).simplices
    corners = points[triangles]
    sides = np.roll(corners, 1, axis=1) - np.roll(corners, -1, axis=1)  # Each faces the corner of its index.
    areas = np.abs(np.linalg.det(sides[:, :2])) / 2
    entries = np.einsum("tap,tbp->tab", sides, sides) / (4 * areas[:, None, None])
    rows, columns = np.broadcast_arrays(triangles[:, :, None], triangles[:, None, :])
    inside = (rows < n) & (columns < n)
    matrix = csr_array((entries[inside], (rows[inside], columns[inside])), shape=(n, n))
    linear = flat(-TWIST * np.bincount(triangles.ravel(), np.repeat(areas / 3, 3))[:n], (n,))
    distance = 1 - np.hypot(*points[:n].T)
    return quadratic_problem("unstructured", matrix, linear, np.zeros(n), box(-distance, distance, (n,)), None)


def _disc_points(n: int) -> Vector:
    """Return n shuffled points of a shaken sunflower spiral inside the unit circle, and then a ring on it."""
    rng = np.random.default_rng(SEED)
    spacing, index = np.sqrt(np.pi / n), rng.permutation(n)
    golden_angle = np.pi * (3 - np.sqrt(5))
    spiral = np.sqrt((index + 0.5) / n) * np.exp(1j * golden_angle * index)
    spiral += JITTER * spacing * rng.random(n) * np.exp(2j * np.pi * rng.random(n))
    spiral /= 1 + spacing
    ring = np.exp(2j * np.pi * np.linspace(0, 1, int(2 * np.pi / spacing), endpoint=False))
    points = np.concatenate([spiral * np.abs(spiral) ** (GRADING - 1), ring])
    return np.column_stack([points.real, points.imag])
