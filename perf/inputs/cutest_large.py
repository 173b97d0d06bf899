"""Twelve of CUTEst's bound-constrained problems in vectorised form, with exact sparse Hessians of a fixed pattern.

S2MPJ, the Python translation of CUTEst, evaluates one element at a time, which is too slow at these sizes.
Each function here takes the parameters of the SIF file, and orders the variables as that does.
The twelve and their sizes were fixed before any solver was run on them.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds

from sparsetr.problems import Problem


def torsion(q):
    """The elastic-plastic torsion of a bar, on a grid of side 2q. The distance to the boundary bounds |x|."""
    side = 2 * q
    h = 1 / (side - 1)
    steps = np.minimum(np.arange(side), np.arange(side)[::-1])
    distance = h * np.minimum.outer(steps, steps)
    inner = _interior(side, side)
    matrix = _laplacian(*[inner / 4] * 4)
    return _quadratic(matrix, -5 * h**2 * inner, 0, distance, -distance, distance)


def journal_bearing(nt, ny):
    """The pressure in the oil film of a bearing whose eccentricity is 0.1."""
    ht, hy = 2 * np.pi / (nt - 1), 20 / (ny - 1)
    angle = ht * np.arange(nt)[:, None]
    before, here, after = ((1 + 0.1 * np.cos(angle + shift)) ** 3 for shift in (-ht, 0, ht))
    forward, backward = np.zeros((2, nt, ny))
    forward[:-1, :-1] = (2 * here + after)[:-1] / 12
    backward[1:, 1:] = (2 * here + before)[1:] / 12
    matrix = _laplacian(forward * hy / ht, forward * ht / hy, backward * hy / ht, backward * ht / hy)
    inner = _interior(nt, ny)
    sine = np.sin(angle) * inner
    return _quadratic(matrix, -0.1 * ht * hy * sine, 0, sine, 0, np.where(inner, np.inf, 0))


def obstacle(nx, ny):
    """A loaded membrane over the obstacle sin(3.3 x) sin(3.2 y)."""
    hx, hy = 1 / (nx - 1), 1 / (ny - 1)
    inner = _interior(nx, ny)
    matrix = _laplacian(*[inner * hx / (4 * hy), inner * hy / (4 * hx)] * 2)
    lower = np.outer(np.sin(3.3 * hx * np.arange(nx)), np.sin(3.2 * hy * np.arange(ny))) * inner
    return _quadratic(matrix, -hx * hy * inner, 0, inner, lower, 2000 * inner)


def biggs(n):
    """(x_1 - 1)^2 + sum (x_{i+1} - x_i)^2 + (1 - x_n)^2, with every variable but the last in [0, 0.9]."""
    linear, lower, upper = np.zeros(n), np.zeros(n), np.full(n, 0.9)
    linear[[0, -1]] = -2
    lower[-1], upper[-1] = -np.inf, np.inf
    return _quadratic(_toeplitz(n, [4, -2]), linear, 2, 0, lower, upper)


def chen_harker(n, free, degenerate):
    """A fourth difference. The solution has `free` ones and then zeros, of which `degenerate` have no multiplier."""
    matrix, index = _toeplitz(n, [6, -4, 1]), np.arange(n)
    multipliers = index >= free + degenerate
    return _quadratic(matrix, multipliers - matrix @ (index < free), 0, 0.5, 0, np.inf)


def pentadiagonal(n):
    """A diagonally dominant pentadiagonal quadratic in x >= 0."""
    matrix = _toeplitz(n, [12, -4, 1])
    matrix[n - 2, n - 1] = matrix[n - 1, n - 2] = 0
    linear, half = np.zeros(n), n // 2
    linear[[0, 1, half - 2, half - 1, half]] = -3, 1, 1, -3, 4
    linear[half + 2 :] = 1
    return _quadratic(matrix, linear, 0, 0, 0, np.inf)


def nonconvex_qp(n, quarters):
    """The sum of +-i (x_i + x_2i + x_3i)^2 / 2, with indices modulo n. The first `quarters` of the signs are +."""
    i = np.arange(1, n + 1)
    columns = np.concatenate([(k * i - 1) % n for k in (1, 2, 3)])
    sums = sparse.csr_array((np.ones(3 * n), (np.tile(i - 1, 3), columns)))
    weights = np.where(i <= quarters * (n // 4), 1.0, -1.0) * i
    return _quadratic(sums.T @ sparse.diags_array(weights) @ sums, np.zeros(n), 0, 0.5, 0.1, 10)


def minimal_surface(nx=5, ny=10):
    """The area of a surface over a square obstacle, on linear triangles with nx by ny inner nodes."""
    hx, hy = 1 / (nx + 1), 1 / (ny + 1)
    node = np.arange((nx + 2) * (ny + 2)).reshape(nx + 2, ny + 2)
    n = node.size + 2  # The SIF file names two nodes beyond the grid, on which f does not depend.
    corner, along_x, along_y = (
        np.concatenate(pair, axis=None)
        for pair in ((node[:-1, :-1], node[1:, 1:]), (node[1:, :-1], node[:-1, 1:]), (node[:-1, 1:], node[1:, :-1]))
    )
    dx, dy = _differences(along_x, corner, n) / hx, _differences(along_y, corner, n) / hy
    area = hx * hy / 2
    local = np.array([[-1 / hx, 1 / hx, 0], [-1 / hy, 0, 1 / hy]])  # The slopes of a triangle from its three values.
    assemble = _assembler(np.column_stack([corner, along_x, along_y]), n)

    def slopes(x):
        p, q = dx @ x, dy @ x
        return p, q, np.sqrt(1 + p * p + q * q)

    def jac(x):
        p, q, root = slopes(x)
        return area * (dx.T @ (p / root) + dy.T @ (q / root))

    def hess(x):
        p, q, root = slopes(x)
        curvatures = area * np.array([1 + q * q, -p * q, -p * q, 1 + p * p]) / root**3
        return assemble(curvatures.T @ np.kron(local, local))

    x0, lower, upper = np.zeros(n), np.zeros(n), np.full(n, np.inf)
    x0[node] = 1 - (2 * hx * np.arange(nx + 2)[:, None] - 1) ** 2
    lower[node[tuple(slice(int(0.25 / h), int(0.75 / h + 0.9999999999) + 1) for h in (hx, hy))]] = 1
    edge = node[_interior(*node.shape) == 0]
    lower[edge] = upper[edge] = x0[edge]
    return _problem(n, lambda x: area * np.sum(slopes(x)[2]), jac, hess, x0, lower, upper)


def mccormick(n):
    """The sum of 1 - 1.5 a + 2.5 b + (a - b)^2 + sin(a + b) over all neighbours (a, b)."""
    assemble = _assembler(_neighbours(n), n)

    def fun(x):
        a, b = x[:-1], x[1:]
        return np.sum(1 - 1.5 * a + 2.5 * b + (a - b) ** 2 + np.sin(a + b))

    def jac(x):
        difference, cosine = x[:-1] - x[1:], np.cos(x[:-1] + x[1:])
        return np.r_[cosine + 2 * difference - 1.5, 0] + np.r_[0, cosine - 2 * difference + 2.5]

    def hess(x):
        return assemble(np.array([2, -2, -2, 2]) - np.sin(x[:-1] + x[1:])[:, None])

    return _problem(n, fun, jac, hess, 0, -1.5, 3)


def nonscomp(n):
    """(x_1 - 1)^2 + 4 sum (x_{i+1} - x_i^2)^2. At the solution every other bound is active, with no multiplier."""
    assemble = _assembler(_neighbours(n), n)

    def fun(x):
        return (x[0] - 1) ** 2 + 4 * np.sum((x[1:] - x[:-1] ** 2) ** 2)

    def jac(x):
        residual = x[1:] - x[:-1] ** 2
        return np.r_[-16 * x[:-1] * residual, 0] + np.r_[2 * (x[0] - 1), 8 * residual]

    def hess(x):
        a, b = x[:-1], x[1:]
        blocks = np.column_stack([48 * a**2 - 16 * b, -16 * a, -16 * a, np.full(n - 1, 8)])
        blocks[0, 0] += 2
        return assemble(blocks)

    return _problem(n, fun, jac, hess, 3, np.where(np.arange(n) % 2, -100, 1), 100)


def qing(n):
    """The sum of (x_i^2 - i)^2."""
    i = np.arange(1, n + 1)
    assemble = _assembler(i[:, None] - 1, n)

    def hess(x):
        return assemble(12 * x**2 - 4 * i)

    return _problem(n, lambda x: np.sum((x**2 - i) ** 2), lambda x: 4 * x * (x**2 - i), hess, 1, -500, 500)


class Entry(NamedTuple):
    """How to build a problem, its parameters at full size and for the check against S2MPJ, and its convexity."""

    build: Callable[..., Problem]
    large: tuple[int, ...]
    small: tuple[int, ...]
    convex: bool


# Each size is the largest that the SIF file lists, with two exceptions. NCVXBQP1 has the second largest, as NCVXBQP3
# has the largest. S2MPJ has MINSURFO at one small size only, so its grid is chosen to give 1e4 variables.
PROBLEMS = {
    "TORSION1": Entry(torsion, (61,), (4,), convex=True),
    "JNLBRNG1": Entry(journal_bearing, (125, 125), (7, 6), convex=True),
    "OBSTCLAE": Entry(obstacle, (125, 125), (7, 6), convex=True),
    "BIGGSB1": Entry(biggs, (20_000,), (25,), convex=True),
    "CHENHARK": Entry(chen_harker, (50_000, 10_000, 2000), (25, 9, 4), convex=True),
    "PENTDI": Entry(pentadiagonal, (50_000,), (26,), convex=True),
    "MINSURFO": Entry(minimal_surface, (100, 100), (), convex=True),
    "NCVXBQP1": Entry(partial(nonconvex_qp, quarters=1), (10_000,), (30,), convex=False),
    "NCVXBQP3": Entry(partial(nonconvex_qp, quarters=3), (100_000,), (30,), convex=False),
    "MCCORMCK": Entry(mccormick, (50_000,), (25,), convex=False),
    "NONSCOMP": Entry(nonscomp, (10_000,), (25,), convex=False),
    "QINGB": Entry(qing, (10_000,), (25,), convex=False),
}


def load(name: str) -> Problem:
    """The problem at its full size."""
    return PROBLEMS[name].build(*PROBLEMS[name].large)


def check(name: str) -> None:
    """Raise AssertionError unless the start, the bounds, f and its derivatives are S2MPJ's at a small size."""
    from optiprofiler.problem_libs.s2mpj import s2mpj_load

    entry = PROBLEMS[name]
    ours, theirs = entry.build(*entry.small), s2mpj_load(name, *entry.small)
    x = np.random.default_rng(0).normal(size=ours.x0.size)
    pairs = {
        "start": (ours.x0, np.clip(theirs.x0, theirs.xl, theirs.xu)),
        "lower bounds": (ours.bounds.lb, theirs.xl),
        "upper bounds": (ours.bounds.ub, theirs.xu),
        "f": (ours.fun(x), theirs.fun(x)),
        "gradient": (ours.jac(x), theirs.grad(x)),
        "Hessian": (ours.hess(x).toarray(), theirs.hess(x)),
    }
    for part, pair in pairs.items():
        np.testing.assert_allclose(*pair, rtol=1e-12, atol=1e-12, err_msg=f"{name} differs from S2MPJ in its {part}.")


def _problem(n, fun, jac, hess, x0, lower, upper) -> Problem:
    x0, lower, upper = (np.full(n, np.ravel(values), dtype=float) for values in (x0, lower, upper))
    return Problem("CUTEst", fun, jac, np.clip(x0, lower, upper), Bounds(lower, upper), hess)


def _quadratic(matrix, linear, constant, x0, lower, upper) -> Problem:
    """constant + linear @ x + x @ matrix @ x / 2. No solver is told that it is quadratic."""
    matrix, linear = sparse.csr_array(matrix).sorted_indices(), linear.ravel()
    matrix.eliminate_zeros()

    def fun(x):
        return constant + np.sum(x * (linear + matrix @ x / 2))

    return _problem(linear.size, fun, lambda x: matrix @ x + linear, lambda x: matrix, x0, lower, upper)


def _interior(rows, columns):
    """A grid of ones with a border of zeros."""
    return np.pad(np.ones((rows - 2, columns - 2)), 1)


def _neighbours(n):
    return np.column_stack([np.arange(n - 1), np.arange(1, n)])


def _toeplitz(n, row):
    """The symmetric band matrix whose first row begins with `row`."""
    offsets = np.arange(1 - len(row), len(row))
    return sparse.diags_array(np.array(row, float)[abs(offsets)], offsets=offsets, shape=(n, n), format="csr")


def _differences(first, second, n):
    """The matrix that gives x[first] - x[second]."""
    identity = sparse.eye_array(n, format="csr")
    return identity[first] - identity[second]


def _laplacian(down, right, up, left):
    """The Hessian of the sum of w (x_neighbour - x_node)^2, from a grid of weights w for each neighbour."""
    n, width = down.size, down.shape[1]
    matrix = sparse.csr_array((n, n))
    for weights, offset in ((down, width), (right, 1), (up, -width), (left, -1)):
        nodes = np.flatnonzero(weights)
        difference = _differences(nodes + offset, nodes, n)
        matrix += difference.T @ sparse.diags_array(2 * weights.ravel()[nodes]) @ difference
    return matrix


def _assembler(elements, n):
    """The function that sums element Hessians into a matrix. Each row of `elements` lists one element's variables."""
    positions, slots = np.unique((n * elements[:, :, None] + elements[:, None, :]).ravel(), return_inverse=True)
    pattern = sparse.csr_array((np.ones(positions.size), np.divmod(positions, n)), shape=(n, n))

    def assemble(blocks):
        return sparse.csr_array((np.bincount(slots, blocks.ravel()), pattern.indices, pattern.indptr), shape=(n, n))

    return assemble
