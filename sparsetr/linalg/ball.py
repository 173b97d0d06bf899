"""The minimum of a dense quadratic over a ball, after Moré and Sorensen (1983).

It uses Cholesky factors alone. Unlike eigenvalues, they stay accurate when the variables are badly scaled.
"""

from typing import Any

import numpy as np

from sparsetr.arrays import EPS, Vector
from sparsetr.linalg.dense import cholesky, cholesky_solve

# The step's length, or in the hard case its model value, is right to this relative accuracy.
ACCURACY = 1e-6
# The bracket of the multiplier at least halves every other round, so this is never the limit in practice.
MOST_ROUNDS = 200


def minimise_in_ball(matrix: Vector, g: Vector, radius: float) -> Vector:
    """The global minimiser of g's + s'(matrix)s/2 subject to |s| <= radius, hard case included."""
    factor = plain = cholesky(matrix)
    if factor is not None and _norm(step := -cholesky_solve(factor, g)) <= radius:
        return step
    # The solution is -(matrix + multiplier I)^-1 g, with the multiplier in [low, high].
    low = max(0.0, -matrix.diagonal().min())
    high = 1.01 * (_norm(g) / radius + np.abs(matrix).sum(axis=1).max())
    best, best_value = np.zeros_like(g), 0.0
    multiplier = 0.0 if factor is not None else high
    flattest = np.cos(np.arange(1.0, g.size + 1) ** 2)
    for _ in range(MOST_ROUNDS):
        factor = cholesky(matrix, multiplier) if multiplier else plain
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
                flattest, curvature = _inverse_iteration(factor, flattest)
                low = max(low, multiplier - curvature)
                candidate = step + _reach(step, flattest, radius) * flattest
            # Going out to the sphere must gain more than round-off, or a singular matrix would drift.
            for point in (step, candidate) if length < radius else (candidate,):
                if (value := np.dot(g + matrix @ point / 2, point)) < (1 + 1e-10) * best_value:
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
    """The multiplier for a diagonal matrix of these positive values.

    Newton's method on 1/|s| - 1/radius rises to it without overshooting, from any point below.
    """
    multiplier = max(0.0, (np.abs(g) / radius - values).max())
    for _ in range(MOST_ROUNDS):
        shifted = values + multiplier
        step = g / shifted / radius
        if not (square := step @ step) > 1 + 2 * ACCURACY:
            break
        multiplier += square / (step @ (step / shifted)) * (square**0.5 - 1)
    return multiplier


def _norm(vector: Vector) -> Any:
    return np.sqrt(vector.dot(vector))


def _inverse_iteration(factor: Vector, vector: Vector) -> tuple[Vector, float]:
    """A unit vector of low curvature for the factorised matrix, and that curvature."""
    for _ in range(3):
        previous, vector = vector, cholesky_solve(factor, vector)
        growth = _norm(vector)
        vector = vector / growth
    return vector, np.dot(vector, previous) / growth


def _reach(step: Vector, direction: Vector, radius: float) -> float:
    """The smallest move along a unit direction, forward or back, that takes `step` to the sphere."""
    along, room = np.dot(step, direction), radius**2 - np.dot(step, step)
    return room / (along + np.copysign(np.sqrt(along**2 + room), along))
