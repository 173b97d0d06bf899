"""Strongly nonlinear energies: integrals of a function of the squared slope."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
import scipy.sparse as sp
from scipy.optimize import Bounds
from scipy.sparse import csr_array

from sparsetr.problems.checks import require_at_least, require_positive
from sparsetr.problems.problem import Problem, Vector, box, flat, products_of
from sparsetr.problems.stencils import forward_differences, interior_nodes
from sparsetr.problems.tomography import organ

# Maps the squared slopes t to the energy density and its first two derivatives by t.
Density: TypeAlias = Callable[[Vector], tuple[Vector, Vector, Vector]]


def total_variation(
    *, grid: int = 128, weight: float = 0.15, noise: float = 0.15, smoothing: float = 1e-3, seed: int = 0
) -> Problem:
    """Total-variation denoising of a picture with grey levels in [0, 1].

    Minimises ``|x - data|**2 / 2`` plus `weight` times the sum of ``sqrt(slope**2 + smoothing**2)``, with the
    slope in grey levels a pixel. The curvature ranges from 1 to ``weight / smoothing``.
    """
    require_positive("smoothing", smoothing)
    for name, value in (("weight", weight), ("noise", noise), ("seed", seed)):
        require_at_least(name, value, 0)
    data = organ(grid) + noise * np.random.default_rng(seed).standard_normal(grid**2)
    density, bounds = power(1.0, smoothing, weight), box(0, 1, (grid, grid))
    return slope_energy("total_variation", forward_differences(grid), density, data, bounds, np.clip(data, 0, 1), 1.0)


def p_laplace(*, grid: int = 100, p: float = 4.0, smoothing: float = 1e-4) -> Problem:
    """A loaded membrane with the energy |slope|^p / p, draped over a dome on a floor.

    Where the slope vanishes, so does the curvature for p > 2, and for p < 2 it is limited only by `smoothing`,
    which is added to the slope in quadrature.
    """
    require_at_least("p", p, 1)
    require_positive("smoothing", smoothing)
    h, (x, y) = interior_nodes(grid)
    floor = np.maximum(0.2 - 3 * ((x - 0.4) ** 2 + (y - 0.5) ** 2), -0.15)
    bounds, load = box(floor, np.inf, floor.shape), flat(-2 * h**2, floor.shape)
    start = np.maximum(bounds.lb, 0)
    return slope_energy("p_laplace", clamped_slopes(grid), power(p, smoothing, h**2), load, bounds, start)


def power(p: float, smoothing: float, factor: float) -> Density:
    """Return factor (t + smoothing^2)^(p / 2) / p."""

    def density(t: Vector) -> tuple[Vector, Vector, Vector]:
        t = t + smoothing**2
        first = factor / 2 * t ** (p / 2 - 1)
        return 2 / p * first * t, first, (p / 2 - 1) * first / t

    return density


def clamped_slopes(grid: int) -> tuple[csr_array, csr_array]:
    """Return the two slopes in each cell of the unit square, for values that are zero on its boundary."""
    frame = sp.eye_array(grid + 2, grid, k=-1)
    inside = sp.kron(frame, frame)
    across, along = (csr_array((grid + 1) * difference @ inside) for difference in forward_differences(grid + 2))
    return across, along


def slope_energy(
    name: str,
    slopes: tuple[csr_array, csr_array],
    density: Density,
    load: Vector,
    bounds: Bounds,
    x0: Vector,
    spring: float = 0.0,
) -> Problem:
    """Return the sum of the density, less load'x.

    With a `spring`, that term is |spring x - load|^2 / (2 spring) instead.
    """
    both = csr_array(sp.vstack(slopes))
    divergence, grid = csr_array(both.T), round(x0.size**0.5)

    def fun(x: Vector) -> float:
        a, b = np.split(both @ x, 2)
        rest = (spring * x - load) ** 2 / (2 * spring) if spring else -load * x
        return float(np.sum(density(a * a + b * b)[0]) + np.sum(rest))

    def jac(x: Vector) -> Vector:
        a, b = np.split(slope := both @ x, 2)
        return divergence @ (2 * np.tile(density(a * a + b * b)[1], 2) * slope) + spring * x - load

    def hess(x: Vector) -> csr_array:
        a, b = np.split(slope := both @ x, 2)
        _, first, second = density(a * a + b * b)
        own, mixed = np.tile(2 * first, 2) + np.tile(4 * second, 2) * slope**2, 4 * second * a * b
        stiffness = sp.diags_array([mixed, own, mixed], offsets=[-a.size, 0, a.size], format="csr")
        matrix = csr_array(divergence @ stiffness @ both + spring * sp.eye_array(x.size))
        matrix.sum_duplicates()
        return matrix

    return Problem(name, fun, jac, x0, bounds, hess, products_of(hess), shape=(grid, grid))
