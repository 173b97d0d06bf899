"""The affine scaling of Definition 4.1, for the entries `start:stop`. `steps/model.py` has the formulas."""

from sparsetr.arrays import Vector
from sparsetr.kernels.jit import kernel, summing_kernel


@kernel
def scale_variables(
    start: int,
    stop: int,
    x: Vector,
    g: Vector,
    lower: Vector,
    upper: Vector,
    weights: Vector,
    length: float,
    slack: float,
    stiffness: Vector,
    region: Vector,
    shift: Vector,
    force: Vector,
    descent: Vector,
) -> None:
    """Fill `region` (D^2), `shift` (C), `force` (-g) and `descent` (-D^-2 g)."""
    x, g, lower, upper = x[start:stop], g[start:stop], lower[start:stop], upper[start:stop]
    weights, stiffness, region = weights[start:stop], stiffness[start:stop], region[start:stop]
    shift, force, descent = shift[start:stop], force[start:stop], descent[start:stop]
    for i in range(x.size):
        distance = x[i] - lower[i] if g[i] >= 0.0 else upper[i] - x[i]
        eased = max(distance, 1e-30 * min(length, upper[i] - lower[i]))
        if abs(g[i]) > distance * stiffness[i]:
            eased = max(eased, min(slack, 0.1 * (upper[i] - lower[i])))
        region[i] = weights[i] * max(length / eased, 1.0)
        shift[i] = abs(g[i]) / eased
        force[i] = -g[i] * (distance / eased) if eased > distance else -g[i]
        descent[i] = -g[i] * min(distance / length, 1.0) / weights[i]


@summing_kernel
def scaled_gradient_square(
    start: int, stop: int, x: Vector, g: Vector, lower: Vector, upper: Vector, weights: Vector, length: float
) -> float:
    """The squared dual norm of v g, the residual of the first-order conditions (4.2)."""
    x, g, weights = x[start:stop], g[start:stop], weights[start:stop]
    lower, upper = lower[start:stop], upper[start:stop]
    total = 0.0
    for i in range(x.size):
        distance = x[i] - lower[i] if g[i] >= 0.0 else upper[i] - x[i]
        residual = g[i] * min(distance / length, 1.0)
        total += residual * residual / weights[i]
    return total


@kernel
def largest_projected_gradient(start: int, stop: int, x: Vector, g: Vector, lower: Vector, upper: Vector) -> float:
    """max |x - P(x - g)|, with P the projection onto the box."""
    x, g, lower, upper = x[start:stop], g[start:stop], lower[start:stop], upper[start:stop]
    largest = 0.0
    for i in range(x.size):
        largest = max(largest, abs(min(max(g[i], x[i] - upper[i]), x[i] - lower[i])))
    return largest
