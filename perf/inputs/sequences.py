"""Sequences of bounded quadratics, each of which starts from the answer to the one before."""

import runpy
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import sparse

import sparsetr
from sparsetr import problems
from sparsetr.problems.stencils import diffusion_matrix


class Quadratic(NamedTuple):
    """Minimise c'x + x'Hx/2 within the bounds. The `answer` is accurate to round-off."""

    H: sparse.csr_array
    c: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    answer: np.ndarray


class Sequence(NamedTuple):
    x0: np.ndarray
    steps: list[Quadratic]


def solved(H, c, lower, upper, start):
    lower, upper = (np.broadcast_to(side, c.shape).astype(float) for side in (lower, upper))
    result = sparsetr.solve_qp(H, c, bounds=(lower, upper), x0=start, tol=1e-12, exact_bounds=True)
    assert result.success
    return Quadratic(H, c, lower, upper, result.x)


def marched(x0, count, step):
    """`step(k, x)` gives H, c and the bounds of step k, from the answer x to the step before."""
    steps = []
    for k in range(1, count + 1):
        x = steps[-1].answer if steps else x0
        steps.append(solved(*step(k, x), x))
    return Sequence(x0, steps)


def fracture(side, length=0.03):
    """The damage problems of examples/fracture.py, on side**2 nodes."""
    example = runpy.run_path(str(Path(__file__).resolve().parents[2] / "examples" / "fracture.py"))
    plate = example["Plate"](side, length)
    steps = [solved(sparse.csr_array(H), c, lower, 1, result.x) for H, c, lower, result in example["tear"](plate)]
    return Sequence(plate.notch, steps)


def parabolic_obstacle(side):
    """Backward Euler for the heat equation with a sink, above a bump that circles."""
    dt, (x, y) = 0.005, (np.mgrid[1 : side + 1, 1 : side + 1] / (side + 1)).reshape(2, -1)
    H = sparse.csr_array(sparse.eye_array(side**2) + dt * (side + 1) ** 2 * diffusion_matrix((side, side), (1.0, 1.0)))

    def step(k, u):
        distance = np.hypot(x - 0.5 - 0.2 * np.cos(0.05 * k), y - 0.5 - 0.2 * np.sin(0.05 * k))
        return H, 2 * dt - u, np.maximum(0.4 - 6 * distance**2, 0.0), np.inf

    return marched(np.sin(np.pi * x) * np.sin(np.pi * y) / 2, 40, step)


def american_put(nodes):
    """Backward Euler for Black and Scholes's equation in s = log(price / strike), made symmetric by a weight."""
    rate, volatility, dt = 0.05, 0.3, 1 / 200
    s, h = np.linspace(-2, 2, nodes, retstep=True)
    drift, payoff = 2 * rate / volatility**2 - 1, np.maximum(1 - np.exp(s), 0.0)
    weight, links = np.exp(drift * s), dt * volatility**2 / 2 / h**2 * np.exp(drift * (s[1:] - h / 2))
    diagonal = (1 + rate * dt) * weight + np.r_[0, links] + np.r_[links, 0]
    H = sparse.diags_array([-links, diagonal, -links], offsets=[-1, 0, 1], format="csr")
    return marched(payoff, 200, lambda k, u: (H, -weight * u, payoff, np.inf))


def indentation(cells):
    """A rough punch is pressed into an elastic cube in twenty equal steps."""
    problem = problems.get("contact_3d", grid=cells)
    H, lower = problem.quadratic[0], problem.bounds.lb
    zero, depth = np.zeros(lower.size), lower.max()
    return marched(zero, 20, lambda k, u: (H, zero, lower - depth * (1 - k / 20), np.inf))
