"""The minimal surface over an obstacle.

The surface is piecewise linear. Cell (i, j) is cut into a lower triangle, with its right angle at node
(i, j), and an upper one, with its right angle at (i + 1, j + 1). If the height rises by a and b along the two
legs of a triangle, its area is h sqrt(h^2 + a^2 + b^2) / 2.

The kernels take the heights with their boundary, and work on one strip of cells at a time. A strip stays in
cache, and its loop has no dependences, so the square roots vectorise.
"""

import numpy as np
from scipy.sparse import csr_array

from sparsetr.kernels.jit import kernel
from sparsetr.problems.problem import Problem, Vector, box, flat, products_of
from sparsetr.problems.stencils import interior_nodes, stencil_matrix

# In the order of the columns, which is the order in which _fill_hessian writes a row.
NEIGHBOURS = ((-1, 0), (-1, 1), (0, -1), (0, 0), (0, 1), (1, -1), (1, 0))


def minimal_surface(*, grid: int = 100) -> Problem:
    """A soap film on a wire frame, stretched over a dome: convex but not quadratic.

    The matrices that `hess` returns share their index arrays.
    """
    h, (x, y) = interior_nodes(grid)
    shape = (grid, grid)
    arch = 1 - (2 * x - 1) ** 2
    dome = np.maximum(0, 0.9 - 8 * ((x - 0.5) ** 2 + (y - 0.5) ** 2))
    pattern = stencil_matrix(shape, dict.fromkeys(NEIGHBOURS, 0.0))
    indices, indptr = pattern.indices, pattern.indptr

    def framed(v: Vector) -> Vector:
        heights = np.empty((grid + 2, grid + 2))
        heights[[0, -1]] = 0
        heights[1:-1, [0, -1]] = arch
        heights[1:-1, 1:-1] = np.reshape(v, shape)
        return heights

    def fun(v: Vector) -> float:
        return _area(framed(v), h)

    def jac(v: Vector) -> Vector:
        gradient = np.empty(shape)
        _fill_gradient(framed(v), h, gradient)
        return gradient.ravel()

    def hess(v: Vector) -> csr_array:
        data = np.empty(indices.size)
        _fill_hessian(framed(v), h, data)
        return csr_array((data, indices, indptr), shape=(grid**2, grid**2))

    start = flat(np.maximum(arch, dome), shape)
    bounds = box(dome, np.inf, shape)
    return Problem("minimal_surface", fun, jac, start, bounds, hess, products_of(hess), shape=shape)


@kernel
def _area(heights: Vector, h: float) -> float:
    cells = heights.shape[0] - 1
    sums, lost = np.zeros(cells), np.zeros(cells)  # Kahan's summation, down each column and then across.
    for i in range(cells):
        near, far = heights[i], heights[i + 1]
        for j in range(cells):
            lower = np.sqrt(h * h + (far[j] - near[j]) ** 2 + (near[j + 1] - near[j]) ** 2)
            upper = np.sqrt(h * h + (near[j + 1] - far[j + 1]) ** 2 + (far[j] - far[j + 1]) ** 2)
            sums[j], lost[j] = _compensated_add(sums[j], lost[j], lower + upper)
    total, total_lost = 0.0, 0.0
    for j in range(cells):
        total, total_lost = _compensated_add(total, total_lost + lost[j], sums[j])
    return h / 2 * total


@kernel
def _compensated_add(total: float, lost: float, term: float) -> tuple[float, float]:
    term += lost
    updated = total + term
    return updated, term - (updated - total)


@kernel
def _fill_gradient(heights: Vector, h: float, gradient: Vector) -> None:
    grid = gradient.shape[0]
    before, after = np.empty((4, grid + 1)), np.empty((4, grid + 1))
    for i in range(-1, grid):
        before, after = after, before
        near, far = heights[i + 1], heights[i + 2]
        for j in range(grid + 1):
            after[0, j], after[1, j] = _slopes(far[j] - near[j], near[j + 1] - near[j], h)
        for j in range(grid + 1):
            after[2, j], after[3, j] = _slopes(near[j + 1] - far[j + 1], far[j] - far[j + 1], h)
        if i < 0:
            continue
        for j in range(grid):
            as_leg_end = before[0, j + 1] + before[3, j + 1] + after[1, j] + after[2, j]
            as_corner = before[2, j] + before[3, j] + after[0, j + 1] + after[1, j + 1]
            gradient[i, j] = as_leg_end - as_corner


@kernel
def _slopes(a: float, b: float, h: float) -> tuple[float, float]:
    """Return the derivatives of a triangle's area by the rises along its legs."""
    factor = h / 2 / np.sqrt(h * h + a * a + b * b)
    return factor * a, factor * b


@kernel
def _fill_hessian(heights: Vector, h: float, data: Vector) -> None:
    grid = heights.shape[0] - 2
    before, after = np.empty((6, grid + 1)), np.empty((6, grid + 1))
    entry = 0
    for i in range(-1, grid):
        before, after = after, before
        near, far = heights[i + 1], heights[i + 2]
        for j in range(grid + 1):
            after[0, j], after[1, j], after[2, j] = _couplings(far[j] - near[j], near[j + 1] - near[j], h)
        for j in range(grid + 1):
            after[3, j], after[4, j], after[5, j] = _couplings(near[j + 1] - far[j + 1], far[j] - far[j + 1], h)
        if i < 0:
            continue
        for j in range(grid):
            # Each edge lies in one lower and one upper triangle.
            west, east = before[0, j + 1] + before[3, j], after[0, j + 1] + after[3, j]
            south, north = after[1, j] + before[4, j], after[1, j + 1] + before[4, j + 1]
            north_west, south_east = before[2, j + 1] + before[5, j + 1], after[2, j] + after[5, j]
            if i > 0:
                data[entry] = west
                entry += 1
                if j < grid - 1:
                    data[entry] = north_west
                    entry += 1
            if j > 0:
                data[entry] = south
                entry += 1
            # Lifting the whole surface leaves its area alone, so a full row sums to zero.
            data[entry] = -(west + east + south + north + north_west + south_east)
            entry += 1
            if j < grid - 1:
                data[entry] = north
                entry += 1
            if i < grid - 1:
                if j > 0:
                    data[entry] = south_east
                    entry += 1
                data[entry] = east
                entry += 1


@kernel
def _couplings(a: float, b: float, h: float) -> tuple[float, float, float]:
    """Mixed derivatives of a triangle's area, by the heights at the ends of each leg and the hypotenuse."""
    square = h * h + a * a + b * b
    factor = h / 2 / (square * np.sqrt(square))
    return factor * (a * b - b * b - h * h), factor * (a * b - a * a - h * h), -factor * a * b
