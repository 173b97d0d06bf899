"""An inverse problem: the coefficient of a diffusion equation, from measurements of its solution."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse import csr_array

from sparsetr.pde import ReducedProblem
from sparsetr.problems.checks import require_at_least, require_positive
from sparsetr.problems.problem import Problem, Vector, box, flat
from sparsetr.problems.stencils import diffusion_matrix, interior_nodes

LOWEST, HIGHEST = 1.0, 2.0  # The true coefficient reaches both, so both bounds are active at the solution.
BACKGROUND = 1.5  # The start, and the value that the regulariser pulls towards.
SOURCE = 20.0  # Makes the largest value of the state about 1.


def coefficient_inversion(
    *, grid: int = 63, alpha: float = 1e-6, sensors: int = 20, noise: float = 0.002, seed: int = 0
) -> Problem:
    """Recovery of a bounded diffusion coefficient from noisy observations.

    The state solves -div(a grad y) = 20 on the unit square, with zero boundary values, and 1 <= a <= 2. It
    is measured at `sensors` x `sensors` points, with Gaussian errors of standard deviation `noise`. The
    objective is half the mean squared misfit, plus alpha / 2 times the squared H1 norm of a - 1.5. Neither
    the sensors nor their errors depend on the grid.
    """
    require_positive("alpha", alpha)
    require_at_least("sensors", sensors, 1)
    require_at_least("noise", noise, 0)
    require_at_least("seed", seed, 0)
    h, (x1, x2) = interior_nodes(grid)
    shape = (grid, grid)
    # From nodes to edges: the difference of a state, and the mean of a coefficient.
    ends = sp.diags_array([1.0, -1.0], offsets=[0, -1], shape=(grid + 1, grid), format="csr")
    difference = _on_both_axes(ends)
    mean = _on_both_axes(sp.diags_array(1 / (abs(ends) @ np.ones(grid))) @ abs(ends))
    divergence = csr_array(difference.T)
    mass = h**2 * sp.eye_array(grid**2, format="csr")
    slope = _on_both_axes(ends[1:-1])
    regulariser = csr_array(alpha * (slope.T @ slope + mass))
    observe = _interpolation(grid, sensors)

    def stiffness(y: Vector, a: Vector) -> csr_array:
        across, along = np.split(mean @ a, 2)
        return diffusion_matrix(shape, (across.reshape(grid + 1, grid), along.reshape(grid, grid + 1)))

    def sensitivity(field: Vector) -> csr_array:
        """Return the derivative of stiffness(a) @ field with respect to a."""
        return divergence @ (sp.diags_array(difference @ field) @ mean)

    def misfit(y: Vector) -> Vector:
        return (observe @ y - data) / sensors

    reduced = ReducedProblem(
        c=lambda y, a: divergence @ ((mean @ a) * (difference @ y)) - SOURCE * h**2,
        c_y=stiffness,
        c_u=lambda y, a: sensitivity(y),
        c_yu=lambda y, a, p: sensitivity(p),
        J=lambda y, a: (np.sum(misfit(y) ** 2) + np.sum((a - BACKGROUND) * (regulariser @ (a - BACKGROUND)))) / 2,
        J_y=lambda y, a: observe.T @ misfit(y) / sensors,
        J_u=lambda y, a: regulariser @ (a - BACKGROUND),
        J_yy=observe.T @ observe / sensors**2,
        J_uu=regulariser,
        y0=flat(0, shape),
    )
    errors = noise * np.random.default_rng(seed).standard_normal(sensors**2)
    data = observe @ reduced.state(_true_coefficient(x1, x2).ravel()) + errors
    return Problem(
        "coefficient_inversion",
        reduced.fun,
        reduced.jac,
        flat(BACKGROUND, shape),
        box(LOWEST, HIGHEST, shape),
        hessp=reduced.hessp,
        # At wavenumber k the misfit's curvature is about 1 / k^2 and the regulariser's is alpha k^2. A mass
        # term of the size at which they cross stands in for the misfit, and halves the Hessian products.
        hess_approx=csr_array(regulariser + np.sqrt(alpha) * mass),
        metric=flat(h**2, shape),
        shape=shape,
    )


def _true_coefficient(x1: Vector, x2: Vector) -> Vector:
    """Return a flat-topped hill and a flat-bottomed hollow."""
    hill = np.exp(-30 * ((x1 - 0.3) ** 2 + (x2 - 0.3) ** 2))
    hollow = np.exp(-30 * ((x1 - 0.7) ** 2 + (x2 - 0.65) ** 2))
    return np.clip(BACKGROUND + hill - hollow, LOWEST, HIGHEST)


def _on_both_axes(line: csr_array) -> csr_array:
    """Return an operator on a line of nodes, applied along the first axis of a square grid and then the second."""
    identity = sp.eye_array(line.shape[1])
    return csr_array(sp.vstack([sp.kron(line, identity, "csr"), sp.kron(identity, line, "csr")]))


def _interpolation(grid: int, sensors: int) -> csr_array:
    """Bilinear interpolation from the interior nodes to a uniform array of sensors."""
    position = (grid + 1) * np.arange(1, sensors + 1) / (sensors + 1)
    hats = csr_array(np.maximum(0, 1 - np.abs(position[:, None] - np.arange(1, grid + 1))))
    return csr_array(sp.kron(hats, hats, "csr"))
