"""The trust-region step among many rows, by Levenberg and Marquardt's shift.

Beside a stiff penalty, the gradient and a direction of negative curvature span a poor plane: neither runs along the
rows. The solution of (H + C + J'RJ + lambda D^2)s = -g does, for any lambda.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from sparsetr.arrays import Vector
from sparsetr.steps.model import ScaledModel

# The search ends at a step within these shares of the radius, or after so many solves that gave a step, or in all.
SHORTEST, LONGEST, ENOUGH, MOST = 0.5, 1.2, 4, 20


def damped(model: ScaledModel, shift: float) -> ScaledModel:
    return replace(model, shift=model.shift + shift * model.region)


def damped_step(
    model: ScaledModel, radius: float, guess: float, solve: Callable[[ScaledModel, Vector], Vector | None]
) -> tuple[ScaledModel, Vector, float] | None:
    """The shifted model whose Newton step is about as long as the radius, that step, and lambda."""
    low, high, shift, best, steps = 0.0, np.inf, guess, None, 0
    for _ in range(MOST):
        shifted = damped(model, shift)
        if (s := solve(shifted, model.force)) is None:
            low, proposal = shift, 10 * shift
        else:
            steps, share = steps + 1, model.norm(s) / radius
            if share <= LONGEST or high == np.inf:
                best = shifted, s, shift
            if SHORTEST <= share <= LONGEST or not share > 0 or (steps >= ENOUGH and min(share, high) < np.inf > high):
                break
            low, high = (shift, high) if share > 1 else (low, shift)
            proposal = shift * min(max(share**steps, 1e-3), 1e3)
        if high <= 2 * low:
            break
        shift = proposal if 1.2 * low < proposal < high / 1.2 else np.sqrt(low * high) if low * high < np.inf else 2 * low
    return best
