"""Restoration of a blurred picture."""

import numpy as np

from sparsetr.problems.checks import require_at_least, require_positive
from sparsetr.problems.problem import Problem, Vector, box, flat
from sparsetr.problems.stencils import interior_nodes

NOISE_SEED = 0  # Fixed, so that the same parameters always give the same noise.


def deblurring(*, grid: int = 64, blur: float = 0.03, noise: float = 1e-3, alpha: float = 1e-5) -> Problem:
    """Recover grey levels in [0, 1] from a blurred, noisy picture: a dense, ill-conditioned Hessian.

    Minimises ``|K x - data|**2 / 2 + alpha * |x|**2 / 2``, where K is a Gaussian blur of standard deviation
    `blur` on the unit square, and the data carry white noise of standard deviation `noise`. The condition
    number is about ``1 / alpha``. The Hessian is given by products only.
    """
    require_positive("blur", blur)
    require_at_least("noise", noise, 0)
    require_at_least("alpha", alpha, 0)
    _, (x, y) = interior_nodes(grid)
    shape = (grid, grid)
    with np.errstate(under="ignore", over="ignore"):
        line_blur = np.exp(-(((x - y) / blur) ** 2) / 2)
    line_blur[line_blur < np.finfo(float).eps] = 0  # Denormal numbers would slow every product.
    line_blur /= line_blur.sum(axis=1).max()

    def blurred(picture: Vector) -> Vector:
        return (line_blur @ np.reshape(picture, shape) @ line_blur).ravel()

    data = blurred(_scene(x, y)) + noise * np.random.default_rng(NOISE_SEED).standard_normal(grid**2)
    return Problem(
        "deblurring",
        fun=lambda v: float(np.sum((blurred(v) - data) ** 2 + alpha * np.square(v)) / 2),
        jac=lambda v: blurred(blurred(v) - data) + alpha * v,
        x0=flat(0.5, shape),
        bounds=box(0, 1, shape),
        hessp=lambda _, v: blurred(blurred(v)) + alpha * v,
        shape=shape,
    )


def _scene(x: Vector, y: Vector) -> Vector:
    """Return a white ring, a grey ramp and white bars, on black."""
    ring = np.abs(np.hypot(x - 0.32, y - 0.66) - 0.16) < 0.06
    ramp = (np.abs(x - 0.74) < 0.14) & (np.abs(y - 0.5) < 0.38)
    bars = (np.abs(x - 0.3) < 0.2) & (np.abs(y - 0.23) < 0.12) & (np.sin(14 * np.pi * x) > 0)
    return np.where(ring | bars, 1.0, ramp * y)
