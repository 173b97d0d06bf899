"""Regularised problems whose weight is swept. Each function gives the keywords of `minimize` for step k."""

import numpy as np
from scipy.optimize import Bounds
from scipy.sparse.linalg import splu

from sparsetr import problems
from sparsetr.problems.stencils import diffusion_matrix


def _gallery(name, regulariser=False, **parameters):
    problem = problems.get(name, **parameters)
    names = ["fun", "jac", "hessp", "x0", "bounds", "metric"] + ["hess_approx"] * regulariser
    return {name: getattr(problem, name) for name in names}


def _tikhonov(forward, data, alpha, x0, bounds):
    """The operator `forward` is symmetric."""
    return {
        "fun": lambda x: np.sum((forward(x) - data) ** 2) / 2 + alpha * x @ x / 2,
        "jac": lambda x: forward(forward(x) - data) + alpha * x,
        "hessp": lambda x, v: forward(forward(v)) + alpha * v,
        "x0": x0,
        "bounds": bounds,
    }


def coefficient(k):
    return _gallery("coefficient_inversion", grid=31, alpha=1e-5 * 0.7**k)


def coefficient_with_hess_approx(k):
    return _gallery("coefficient_inversion", regulariser=True, grid=31, alpha=1e-5 * 0.7**k)


def deblurring(k):
    return _gallery("deblurring", grid=24, alpha=1e-3 * 0.7**k)


def tomography(k):
    return _gallery("emission_tomography", grid=16, beta=0.1 * 0.7**k)


def deconvolution(k):
    t = np.linspace(0, 1, 300)
    kernel = 13 / 300 * np.exp(-((t[:, None] - t) ** 2) / 2 / 0.03**2)
    data = kernel @ (np.maximum(np.sin(9 * t), 0) * (1 + t)) + 0.01 * np.random.default_rng(1).standard_normal(300)
    return _tikhonov(kernel.dot, data, 1e-2 * 0.7**k, np.full(300, 0.5), Bounds(0, np.inf))


def heat_source(k):
    solve = splu((31**2 * diffusion_matrix((30, 30), (1.0, 1.0))).tocsc()).solve
    x, y = (np.mgrid[1:31, 1:31] / 31).reshape(2, -1)
    data = solve(20.0 * (np.hypot(x - 0.4, y - 0.6) < 0.2)) + 0.002 * np.random.default_rng(0).standard_normal(900)
    return _tikhonov(solve, data, 1e-5 * 0.5**k, np.ones(900), Bounds(0, 25))


def logistic(k):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((400, 100)) @ (np.eye(100) + 0.3 * rng.standard_normal((100, 100)))
    X *= np.sign(X[:, :5].sum(axis=1) + 3 * rng.standard_normal(400))[:, None]
    alpha = 0.1 * 0.9**k
    return {
        "fun": lambda w: np.logaddexp(0, -X @ w).mean() + alpha * w @ w / 2,
        "jac": lambda w: alpha * w - 1 / (1 + np.exp(X @ w)) @ X / 400,
        "hessp": lambda w, v: alpha * v + X @ v / (2 + 2 * np.cosh(X @ w)) @ X / 400,
        "x0": np.zeros(100),
        "bounds": Bounds(),
    }


SWEEPS = coefficient, coefficient_with_hess_approx, deblurring, tomography, deconvolution, heat_source, logistic
