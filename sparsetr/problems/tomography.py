"""Reconstruction of a picture from its sums along straight lines."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse import csr_array

from sparsetr.arrays import index_type
from sparsetr.problems.checks import require_at_least, require_positive
from sparsetr.problems.problem import Problem, Vector, box, flat
from sparsetr.problems.stencils import forward_differences, interior_nodes

STRAY_COUNTS = 0.1  # Stray counts in each detector, which keep the logarithm finite.


def emission_tomography(
    *, grid: int = 64, views: int = 60, activity: float = 3.0, beta: float = 0.03, seed: int = 0
) -> Problem:
    """Emission tomography: the most likely activity, which cannot be negative, given photon counts.

    The counts are Poisson variables whose means are the projections in `views` directions, plus a background.
    `activity` is the peak of the true picture. The penalty is `beta` / 2 times the squared differences of
    neighbouring pixels. The Hessian is given by products only.
    """
    require_at_least("views", views, 1)
    require_positive("activity", activity)
    require_at_least("beta", beta, 0)
    require_at_least("seed", seed, 0)
    shape, truth = (grid, grid), activity * organ(grid)
    project = projections(grid, views)
    back, slope = csr_array(project.T), sp.vstack(forward_differences(grid))
    penalty = csr_array(beta * slope.T @ slope)
    counts = np.random.default_rng(seed).poisson(project @ truth + STRAY_COUNTS)

    def fun(x: Vector) -> float:
        means = project @ x + STRAY_COUNTS
        return float(np.sum(means - counts * np.log(means)) + np.sum(x * (penalty @ x)) / 2)

    return Problem(
        "emission_tomography",
        fun,
        jac=lambda x: back @ (1 - counts / (project @ x + STRAY_COUNTS)) + penalty @ x,
        x0=flat(1, shape),
        bounds=box(0, np.inf, shape),
        hessp=lambda x, v: back @ (counts / (project @ x + STRAY_COUNTS) ** 2 * (project @ v)) + penalty @ v,
        shape=shape,
    )


def organ(grid: int) -> Vector:
    """Grey levels in [0, 1]: an ellipse that holds a bright disc and a fainter bar, on black."""
    _, (x, y) = interior_nodes(grid)
    body = np.hypot((x - 0.5) / 0.45, (y - 0.5) / 0.35) < 1
    disc = np.hypot(x - 0.35, y - 0.6) < 0.1
    bar = (np.abs(x - 0.5) < 0.2) & (np.abs(y - 0.35) < 0.05)
    return (0.4 * body + 0.6 * disc + 0.3 * bar).ravel()


def projections(grid: int, views: int) -> csr_array:
    """Parallel beams. Each pixel is fractiond between the two detectors that are nearest to its centre."""
    across, along = np.indices((grid, grid)).reshape(2, -1) - (grid - 1) / 2
    detectors = int(np.sqrt(2) * grid) + 3
    angles = np.pi * np.arange(views)[:, None] / views
    nearer, fraction = np.divmod(across * np.cos(angles) + along * np.sin(angles) + (detectors - 1) / 2, 1)
    index = index_type(max(views * detectors, grid**2))
    rows = (nearer + detectors * np.arange(views)[:, None]).astype(index).ravel()
    pixels = np.tile(np.arange(grid**2, dtype=index), 2 * views)
    entries = np.r_[1 - fraction.ravel(), fraction.ravel()], (np.r_[rows, rows + 1], pixels)
    return csr_array(entries, shape=(views * detectors, grid**2))
