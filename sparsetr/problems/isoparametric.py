"""Finite elements on a shaken lattice in the unit square or cube, assembled cell by cell."""

import itertools
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from sparsetr.arrays import Indices
from sparsetr.problems.problem import Vector

# Each inner node moves by up to this fraction of the spacing along each axis, which turns no cell inside out.
SHAKE = 0.15
# Element matrices are formed for about this many entries at a time.
BATCH = 4_000_000


@dataclass(frozen=True)
class Mesh:
    """`cells` has the nodes of each element. Its basis has `values` and `gradients` at points with these `weights`."""

    points: Vector
    cells: Indices
    weights: Vector
    values: Vector
    gradients: Vector

    def assemble(self, numbers: Indices, lame: float | None = None) -> tuple[csr_array, Vector]:
        """Return the Laplacian, or elasticity with shear modulus 1; and the integral of each node's basis function.

        `numbers` has each node's place among the unknowns, or -1 if it is held at zero.
        """
        fields, count = 1 if lame is None else self.points.shape[1], numbers.max() + 1
        n, width = fields * count, fields * self.cells.shape[1]
        matrix, load = csr_array((n, n)), np.zeros(count + 1)
        for cells in np.array_split(self.cells, 1 + len(self.cells) * width**2 // BATCH):
            jacobians = np.einsum("cap,qar->cqrp", self.points[cells], self.gradients, optimize=True)
            volumes = np.abs(np.linalg.det(jacobians)) * self.weights
            slopes = self.gradients @ np.linalg.inv(jacobians).swapaxes(2, 3)
            products = np.einsum("cq,cqap,cqbr->capbr", volumes, slopes, slopes, optimize=True)
            entries = np.einsum("capbp->cab", products)
            if lame is not None:
                entries = entries[:, :, None, :, None] * np.eye(fields)[:, None, :] + products.swapaxes(2, 4)
                entries += lame * products
            own = (fields * numbers[cells, None] + np.arange(fields)).reshape(-1, width).astype(np.int32)
            rows, columns = np.broadcast_arrays(own[:, :, None], own[:, None, :])
            free = (rows >= 0) & (columns >= 0)
            matrix += csr_array((entries.reshape(free.shape)[free], (rows[free], columns[free])), shape=(n, n))
            load += np.bincount(numbers[cells].ravel() + 1, (volumes @ self.values).ravel(), count + 1)
        return csr_array((matrix + matrix.T) / 2), load[1:]


def simplices(sides: int, dimensions: int, rng: np.random.Generator) -> Mesh:
    """Linear triangles or tetrahedra: each box is cut along the paths from its first corner to its last."""
    points, origins, strides = _lattice(sides, dimensions, rng)
    paths = np.cumsum([(0, *steps) for steps in itertools.permutations(strides)], axis=1)
    gradients = np.vstack([-np.ones(dimensions), np.eye(dimensions)])
    values = np.full((1, dimensions + 1), 1 / (dimensions + 1))
    cells = (origins[:, None, None] + paths).reshape(-1, dimensions + 1)
    return Mesh(points, cells, np.array([1 / len(paths)]), values, gradients[None])


def with_midpoints(triangles: Mesh) -> Mesh:
    """Quadratic triangles. The midpoints of the sides are also the points of the quadrature."""
    ends, count = np.array([[0, 1], [1, 2], [2, 0]]), len(triangles.points)
    keys, sides = np.unique(np.sort(triangles.cells[:, ends]) @ [count, 1], return_inverse=True)
    points = np.vstack([triangles.points, (triangles.points[keys // count] + triangles.points[keys % count]) / 2])
    linear, slopes = np.eye(3)[ends].mean(axis=1)[:, :, None], triangles.gradients[0]
    middle = 4 * (linear[:, ends[:, 0]] * slopes[ends[:, 1]] + linear[:, ends[:, 1]] * slopes[ends[:, 0]])
    cells, gradients = np.hstack([triangles.cells, count + sides.reshape(-1, 3)]), (4 * linear - 1) * slopes
    return Mesh(points, cells, np.full(3, 1 / 6), np.eye(6)[3:], np.concatenate([gradients, middle], axis=1))


def bricks(sides: int, rng: np.random.Generator) -> Mesh:
    """Trilinear hexahedra, with Gauss's rule of eight points."""
    points, origins, strides = _lattice(sides, 3, rng)
    corners = np.array(list(itertools.product((0, 1), repeat=3)))
    signs = 2 * corners - 1
    factors = (1 + signs[:, None] * signs / np.sqrt(3)) / 2
    values = factors.prod(axis=2)
    cells = origins[:, None] + corners @ strides
    return Mesh(points, cells, np.full(8, 1 / 8), values, values[:, :, None] / factors * signs)


def _lattice(sides: int, dimensions: int, rng: np.random.Generator) -> tuple[Vector, Indices, Indices]:
    """Return the nodes; the first corner of each box; and the step in a node's number along each axis."""
    index = np.indices((sides + 1,) * dimensions).reshape(dimensions, -1).T
    points = (index + (index % sides > 0) * rng.uniform(-SHAKE, SHAKE, index.shape)) / sides
    return points, np.flatnonzero((index < sides).all(axis=1)), (sides + 1) ** np.arange(dimensions)[::-1]
