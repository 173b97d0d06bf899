"""The loops by which a constrained run measures x, its steps and its slopes in the sizes of the variables."""

from sparsetr.arrays import Vector
from sparsetr.kernels.jit import kernel, summing_kernel

# A narrow box limits a variable's size, but not to less than this fraction of |x|, or round-off would count as a move.
NARROWEST = 1e-6


@summing_kernel
def relative_square(start: int, stop: int, s: Vector, sizes: Vector) -> float:
    """Return the sum of (s_i / size_i)^2."""
    s, sizes = s[start:stop], sizes[start:stop]
    total = 0.0
    for i in range(s.size):
        ratio = s[i] / sizes[i]
        total += ratio * ratio
    return total


@summing_kernel
def step_terms(
    start: int,
    stop: int,
    x: Vector,
    g: Vector,
    new_x: Vector,
    new_g: Vector,
    sizes: Vector,
    lower: Vector,
    upper: Vector,
) -> tuple[float, float, float]:
    """Return s's, s'y and y'y in the scaled variables, for the step s and the change y of the gradient.

    Near a bound f may be singular, so there y counts only over the distance to it.
    """
    lower, upper = lower[start:stop], upper[start:stop]
    x, g, new_x, new_g, sizes = x[start:stop], g[start:stop], new_x[start:stop], new_g[start:stop], sizes[start:stop]
    ss, sy, yy = 0.0, 0.0, 0.0
    for i in range(x.size):
        room = min(sizes[i], 100 * max(min(new_x[i] - lower[i], upper[i] - new_x[i]), abs(new_x[i] - x[i])))
        s, y = (new_x[i] - x[i]) / sizes[i], (new_g[i] - g[i]) * room
        ss += s * s
        sy += s * y
        yy += y * y
    return ss, sy, yy


@kernel
def next_sizes(
    start: int,
    stop: int,
    x: Vector,
    g: Vector,
    earlier: Vector,
    shrinking: float,
    first: Vector,
    least: float,
    lower: Vector,
    upper: Vector,
    out: Vector,
) -> float:
    """Set `out` to the greatest of |x|, the shrunken earlier size and the least, within the box. Return |g|'out."""
    x, g, earlier, first = x[start:stop], g[start:stop], earlier[start:stop], first[start:stop]
    lower, upper, out = lower[start:stop], upper[start:stop], out[start:stop]
    total = 0.0
    for i in range(x.size):
        width = max(upper[i] - lower[i], NARROWEST * abs(x[i]))
        out[i] = min(max(abs(x[i]), shrinking * earlier[i], least * first[i]), width)
        total += abs(g[i]) * out[i]
    return total


@summing_kernel
def slope_terms(
    start: int, stop: int, x: Vector, g: Vector, plain_g: Vector, sizes: Vector, lower: Vector, upper: Vector
) -> tuple[float, float, float, float]:
    """Return four measures of a point, where g is the gradient of the Lagrangian and `plain_g` that of f.

    They are the most that g's can fall over a move within the sizes and the bounds; |plain_g|'sizes; |plain_g|'|x|;
    and the sum of the squares of x / size, each held between NARROWEST^2 and 1.
    """
    x, g, plain_g, sizes = x[start:stop], g[start:stop], plain_g[start:stop], sizes[start:stop]
    lower, upper = lower[start:stop], upper[start:stop]
    fall, change, terms, square = 0.0, 0.0, 0.0, 0.0
    for i in range(x.size):
        room = x[i] - lower[i] if g[i] >= 0.0 else upper[i] - x[i]
        fall += abs(g[i]) * min(room, sizes[i])
        change += abs(plain_g[i]) * sizes[i]
        terms += abs(plain_g[i] * x[i])
        ratio = min(max(abs(x[i]) / sizes[i], NARROWEST), 1.0)
        square += ratio * ratio
    return fall, change, terms, square


@summing_kernel
def free_squares(
    start: int, stop: int, x: Vector, g: Vector, plain_g: Vector, sizes: Vector, lower: Vector, upper: Vector
) -> tuple[float, float]:
    """Return the squares of g - plain_g and of plain_g, weighted by the room that each variable has on both sides."""
    x, g, plain_g, sizes = x[start:stop], g[start:stop], plain_g[start:stop], sizes[start:stop]
    lower, upper = lower[start:stop], upper[start:stop]
    pull, slope = 0.0, 0.0
    for i in range(x.size):
        room = min(sizes[i], x[i] - lower[i], upper[i] - x[i])
        pulled, sloped = room * (g[i] - plain_g[i]), room * plain_g[i]
        pull, slope = pull + pulled * pulled, slope + sloped * sloped
    return pull, slope
