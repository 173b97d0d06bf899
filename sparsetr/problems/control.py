"""Optimal control by a bounded source, on the unit square with zero boundary values.

Each problem minimises |y - target|^2 / 2 + alpha |u|^2 / 2 in the L2 norm, subject to |u| <= limit. A
smaller `alpha` makes the reduced Hessian worse conditioned, and drives more of the control to its bounds.
"""

import math
from dataclasses import replace

import numpy as np
import scipy.sparse as sp
from scipy.fft import dstn
from scipy.sparse.linalg import LinearOperator

from sparsetr.pde import ReducedProblem
from sparsetr.problems.checks import require_at_least, require_positive
from sparsetr.problems.problem import Problem, Vector, box, flat
from sparsetr.problems.stencils import diffusion_matrix, interior_nodes


def poisson_control(*, grid: int = 63, alpha: float = 1e-6, limit: float = 30.0) -> Problem:
    """Control of Poisson's equation by a bounded source.

    The state solves -laplace(y) = u.
    """
    return _control_problem("poisson_control", _poisson(grid, alpha), limit, (grid, grid))


def limited_control(*, grid: int = 63, alpha: float = 1e-6, limit: float = 30.0, ceiling: float = 0.2) -> Problem:
    """Control of Poisson's equation with a limit on the state.

    This is `poisson_control`, but the state may not exceed `ceiling` at any node.
    """
    reduced = _poisson(grid, alpha)
    problem = _control_problem("limited_control", reduced, limit, (grid, grid))
    return replace(problem, constraints=reduced.state_limits(upper=ceiling))


def _poisson(grid: int, alpha: float) -> ReducedProblem:
    require_positive("alpha", alpha)
    h, (x1, x2) = interior_nodes(grid)
    shape = (grid, grid)
    area = flat(h**2, shape)
    return ReducedProblem.linear_quadratic(
        diffusion_matrix(shape, (1.0, 1.0)),
        sp.diags_array(area),
        _target(x1, x2).ravel(),
        alpha=alpha,
        state_mass=area,
        control_mass=area,
    )


def semilinear_control(*, grid: int = 63, alpha: float = 1e-6, limit: float = 30.0, reaction: float = 100.0) -> Problem:
    """Control of a reaction-diffusion equation by a bounded source.

    The state solves -laplace(y) + reaction y^3 = u.
    """
    require_positive("alpha", alpha)
    require_at_least("reaction", reaction, 0)
    h, (x1, x2) = interior_nodes(grid)
    shape = (grid, grid)
    laplacian = diffusion_matrix(shape, (1.0, 1.0))
    mass = h**2 * sp.eye_array(grid**2, format="csr")
    target = _target(x1, x2).ravel()
    reduced = ReducedProblem(
        c=lambda y, u: laplacian @ y + h**2 * (reaction * y * y * y - u),
        c_y=lambda y, u: laplacian + sp.diags_array(3 * h**2 * reaction * y * y),
        c_u=-mass,
        c_yy=lambda y, u, p: sp.diags_array(6 * h**2 * reaction * y * p),
        J=lambda y, u: h**2 * np.sum((y - target) ** 2 + alpha * u * u) / 2,
        J_y=lambda y, u: h**2 * (y - target),
        J_u=lambda y, u: h**2 * alpha * u,
        J_yy=mass,
        J_uu=alpha * mass,
        y0=flat(0, shape),
        metric=flat(h**2, shape),
    )
    return _control_problem("semilinear_control", reduced, limit, shape)


def heat_control(*, grid: int = 31, steps: int = 32, alpha: float = 1e-5, limit: float = 10.0) -> Problem:
    """Control of the heat equation, to follow a moving hot spot, with no matrix at all.

    The state solves dy/dt - laplace(y) = u for 0 < t <= 1, from y = 0, by `steps` backward Euler steps. The
    control has a value at every node and step, and time is the first axis of its shape.
    """
    require_positive("alpha", alpha)
    require_at_least("steps", steps, 1)
    h, (x1, x2) = interior_nodes(grid)
    shape = (steps, grid, grid)
    size = math.prod(shape)
    angle = 2 * np.pi * np.arange(1, steps + 1)[:, None, None] / steps
    spot = np.exp(-40 * ((x1 - 0.5 - np.cos(angle) / 4) ** 2 + (x2 - 0.5 - np.sin(angle) / 4) ** 2)) / 4
    heat = _HeatEquation(steps, grid)
    volume = flat(h**2 / steps, shape)
    reduced = ReducedProblem.linear_quadratic(
        LinearOperator((size, size), heat.apply, dtype=np.float64),
        LinearOperator((size, size), np.copy, np.copy, dtype=np.float64),
        spot.ravel(),
        alpha=alpha,
        state_mass=volume,
        control_mass=volume,
        linear_solver=lambda _: LinearOperator((size, size), heat.forward, heat.backward, dtype=np.float64),
    )
    return _control_problem("heat_control", reduced, limit, shape)


class _HeatEquation:
    """All the backward Euler steps as one operator, and its inverse by time stepping in the sine basis."""

    def __init__(self, steps: int, grid: int) -> None:
        self._shape = (steps, grid, grid)
        self._rate = float(steps)
        self._h, (x1, x2) = interior_nodes(grid)
        eigenvalues = 4 * (np.sin(np.pi * x1 / 2) ** 2 + np.sin(np.pi * x2 / 2) ** 2) / self._h**2
        self._decay = 1 / (self._rate + eigenvalues)

    def apply(self, state: Vector) -> Vector:
        padded = np.pad(state.reshape(self._shape), ((1, 0), (1, 1), (1, 1)))
        now, before = padded[1:], padded[:-1, 1:-1, 1:-1]
        centre = now[:, 1:-1, 1:-1]
        around = now[:, 2:, 1:-1] + now[:, :-2, 1:-1] + now[:, 1:-1, 2:] + now[:, 1:-1, :-2]
        return (self._rate * (centre - before) + (4 * centre - around) / self._h**2).ravel()

    def forward(self, source: Vector) -> Vector:
        return self._march(source.reshape(self._shape)).ravel()

    def backward(self, source: Vector) -> Vector:
        """Apply the transpose of `forward`, which is the same equation run from the final time."""
        return self._march(source.reshape(self._shape)[::-1])[::-1].ravel()

    def _march(self, source: Vector) -> Vector:
        modes = dstn(source, type=1, axes=(1, 2), norm="ortho")
        modes[0] *= self._decay
        for step in range(1, len(modes)):
            modes[step] = self._decay * (modes[step] + self._rate * modes[step - 1])
        return dstn(modes, type=1, axes=(1, 2), norm="ortho", overwrite_x=True)


def _target(x1: Vector, x2: Vector) -> Vector:
    return np.sin(2 * np.pi * x1) * np.sin(2 * np.pi * x2) * np.exp(2 * x1) / 6


def _control_problem(name: str, reduced: ReducedProblem, limit: float, shape: tuple[int, ...]) -> Problem:
    require_positive("limit", limit)
    return Problem(
        name,
        reduced.fun,
        reduced.jac,
        flat(0, shape),
        box(-limit, limit, shape),
        hessp=reduced.hessp,
        metric=reduced.metric,
        shape=shape,
    )
