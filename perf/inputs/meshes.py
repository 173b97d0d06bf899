"""Two problems on meshes that the gallery lacks, and `get`, which knows them and the gallery's by name."""

import itertools

import numpy as np
from scipy.spatial import Delaunay

from sparsetr import problems
from sparsetr.preconditioners.modes import rigid_body_modes
from sparsetr.problems.isoparametric import SHAKE, Mesh, bricks, simplices
from sparsetr.problems.meshes import _obstacle
from sparsetr.problems.problem import box, quadratic_problem
from sparsetr.problems.solids import lame_of

BEAM_LENGTH = 12


def get(name: str, grid: int):
    """Return the problem, and the options that a user of it would pass."""
    if name == "beam":
        problem, points = beam(grid, BEAM_LENGTH)
        return problem, {"near_nullspace": rigid_body_modes(points)}
    return (delaunay_tetrahedra(grid) if name == "delaunay" else problems.get(name, grid=grid)), {}


def delaunay_tetrahedra(grid: int):
    """The obstacle problem in a cube, on the Delaunay mesh of a shaken lattice that is numbered at random.

    The lattice is body-centred, as a mesh generator's nodes nearly are, so there are no slivers.
    """
    rng, sides = np.random.default_rng(0), round(grid / 2 ** (1 / 3))
    corners, centres = (np.indices((count,) * 3).reshape(3, -1).T for count in (sides + 1, sides))
    index = np.vstack([corners, centres + 0.5])
    points = (index + (index % sides > 0) * rng.uniform(-SHAKE, SHAKE, index.shape)) / sides
    cells = Delaunay(points).simplices
    flat = np.abs(np.linalg.det(points[cells[:, 1:]] - points[cells[:, :1]])) < 1e-9 / sides**3
    element = simplices(1, 3, rng)
    return _obstacle("delaunay", Mesh(points, cells[~flat], element.weights, element.values, element.gradients), rng)


def beam(grid: int, length: int):
    """A cantilever of hexahedra, `grid` across, which its weight lays on a floor. Also return its free nodes.

    Without the floor, the end would sag a hundred times as far.
    """
    rng, shape = np.random.default_rng(0), np.array([length * grid, grid, grid])
    index = np.indices(shape + 1).reshape(3, -1).T
    points = (index + (index % shape > 0) * rng.uniform(-SHAKE, SHAKE, index.shape)) / grid
    strides = np.array([(grid + 1) ** 2, grid + 1, 1])
    origins = np.flatnonzero((index < shape).all(axis=1))
    cells = origins[:, None] + np.array(list(itertools.product((0, 1), repeat=3))) @ strides
    element, free = bricks(1, rng), index[:, 0] > 0
    mesh = Mesh(points, cells, element.weights, element.values, element.gradients)
    matrix, volumes = mesh.assemble(np.where(free, np.cumsum(free) - 1, -1), lame_of(0.3))
    gap, youngs_modulus = 0.01 * length, 2.6
    weight = 100 * gap * 8 * youngs_modulus / (12 * length**4)
    load, lower = np.outer(volumes, [0, 0, weight]), np.full((volumes.size, 3), -np.inf)
    lower[index[free, 2] == 0, 2] = -gap
    bounds = box(lower, np.inf, lower.shape)
    return quadratic_problem("beam", matrix, load.ravel(), np.zeros(load.size), bounds, None), points[free]
