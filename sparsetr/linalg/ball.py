"""The trust-region subproblem for a dense matrix, after Moré and Sorensen (1983).

Nocedal and Wright (2006, section 4.3) describe the method. It uses Cholesky factors alone. Unlike eigenvalues, they
stay accurate when the variables are badly scaled.
"""

from typing import Any

import numpy as np

from sparsetr.arrays import EPS, Vector
from sparsetr.linalg.dense import cholesky, cholesky_solve

# The step's length, or in the hard case its model value, is right to this relative accuracy.
ACCURACY = 1e-6
# A limit on the iterations for the multiplier. Its bracket shrinks so fast that this is not reached in practice.
MOST_ITERATIONS = 200


def minimise_in_ball(matrix: Vector, g: Vector, radius: float) -> Vector:
    """Return the global minimiser of g's + s'(matrix)s/2 subject to |s| <= radius, hard case included."""
    factor = unshifted_factor = cholesky(matrix)
    if factor is not None:
        step = -cholesky_solve(factor, g)
        if _norm(step) <= radius:
            return step
    # The solution is -(matrix + multiplier I)^-1 g, with the multiplier in [low, high].
    low = max(0.0, -matrix.diagonal().min())
    high = 1.01 * (_norm(g) / radius + np.abs(matrix).sum(axis=1).max())
    best, best_value = np.zeros_like(g), 0.0
    multiplier = 0.0 if factor is not None else high
    # The start of inverse iteration is irregular, so that it is unlikely to be orthogonal to the lowest eigenvector.
    eigenvector = np.cos(np.arange(1.0, g.size + 1) ** 2)
    for _ in range(MOST_ITERATIONS):
        factor = cholesky(matrix, multiplier) if multiplier else unshifted_factor
        proposal = -np.inf
        if factor is None:
            low = multiplier
        else:
            step = -cholesky_solve(factor, g)
            length = _norm(step)
            if abs(length - radius) <= ACCURACY * radius:
                return step * min(1.0, radius / length)
            if length > radius:
                low, candidate = multiplier, step * (radius / length)
            else:
                high = multiplier
                eigenvector, curvature = _inverse_iteration(factor, eigenvector)
                low = max(low, multiplier - curvature)
                candidate = step + _step_to_boundary(step, eigenvector, radius) * eigenvector
            # A point must be better by more than round-off, or the step would drift along a null vector.
            for point in (step, candidate) if length < radius else (candidate,):
                value = np.dot(g + matrix @ point / 2, point)
                if value < (1 + 1e-10) * best_value:
                    best, best_value = point, value
            # By duality, no point of the ball has a value below this bound.
            if best_value <= (1 - ACCURACY) * (g @ step - multiplier * radius**2) / 2:
                break
            # Newton's method on 1/|s| - 1/radius, which is nearly linear in the multiplier.
            proposal = multiplier + length**2 / (step @ cholesky_solve(factor, step)) * (length / radius - 1)
        if high - low <= 4 * EPS * high:
            break
        if low < proposal < high:
            multiplier = proposal
        elif factor is None:
            multiplier = max(np.sqrt(low) * np.sqrt(high), 1e-3 * high)
        else:
            multiplier = low + 0.01 * (high - low)
    return best


def ball_multiplier(values: Vector, g: Vector, radius: float) -> float:
    """Return the least m >= 0 for which s = -g / (values + m) has |s| <= radius. The `values` must be positive.

    This is the Lagrange multiplier of the subproblem for diag(values). Newton's method on the secular equation 1/|s| -
    1/radius = 0 rises to it without overshooting, from any point below.
    """
    multiplier = max(0.0, (np.abs(g) / radius - values).max())
    for _ in range(MOST_ITERATIONS):
        shifted = values + multiplier
        step = g / shifted / radius
        square = step @ step
        if not square > 1 + 2 * ACCURACY:
            break
        multiplier += square / (step @ (step / shifted)) * (square**0.5 - 1)
    return multiplier


def _norm(vector: Vector) -> Any:
    return np.sqrt(vector.dot(vector))


def _inverse_iteration(factor: Vector, vector: Vector) -> tuple[Vector, float]:
    """Estimate the lowest eigenvector and eigenvalue of LL' by three steps of inverse iteration from `vector`."""
    for _ in range(3):
        previous, vector = vector, cholesky_solve(factor, vector)
        growth = _norm(vector)
        vector = vector / growth
    return vector, np.dot(vector, previous) / growth


def _step_to_boundary(step: Vector, direction: Vector, radius: float) -> float:
    """Return the t of least magnitude with |step + t direction| = radius, for a unit direction."""
    along, slack = np.dot(step, direction), radius**2 - np.dot(step, step)
    return slack / (along + np.copysign(np.sqrt(along**2 + slack), along))
