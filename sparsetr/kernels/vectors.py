"""Loops over vectors. Each works on the entries `start:stop`, so that threads can share a vector.

Slicing first, and then counting from zero, spares the loop the test for negative indices.
"""

from sparsetr.arrays import Vector
from sparsetr.kernels.jit import kernel, summing_kernel

# Two loops take this many entries in turns, so that the second finds them in the cache.
STRIP = 4096


@summing_kernel
def dot(start: int, stop: int, a: Vector, b: Vector) -> float:
    a, b = a[start:stop], b[start:stop]
    total = 0.0
    for i in range(a.size):
        total += a[i] * b[i]
    return total


@summing_kernel
def weighted_dot(start: int, stop: int, a: Vector, b: Vector, weights: Vector) -> float:
    a, b, weights = a[start:stop], b[start:stop], weights[start:stop]
    total = 0.0
    for i in range(a.size):
        total += a[i] * weights[i] * b[i]
    return total


@summing_kernel
def two_squares(start: int, stop: int, a: Vector, first: Vector, second: Vector) -> tuple[float, float]:
    """Return a'Ma for each of two diagonal matrices M."""
    a, first, second = a[start:stop], first[start:stop], second[start:stop]
    one = other = 0.0
    for i in range(a.size):
        one += a[i] * first[i] * a[i]
        other += a[i] * second[i] * a[i]
    return one, other


@summing_kernel
def move_terms(start: int, stop: int, old: Vector, new: Vector, g: Vector, weights: Vector) -> tuple[float, float]:
    """Return g's and s'Ws for the move s from `old` to `new`."""
    old, new, g, weights = old[start:stop], new[start:stop], g[start:stop], weights[start:stop]
    slope = square = 0.0
    for i in range(old.size):
        s = new[i] - old[i]
        slope += g[i] * s
        square += s * weights[i] * s
    return slope, square


@kernel
def largest_square(start: int, stop: int, a: Vector, weights: Vector) -> float:
    a, weights = a[start:stop], weights[start:stop]
    most = 0.0
    for i in range(a.size):
        square = a[i] * weights[i] * a[i]
        most = square if square > most else most
    return most


@kernel
def combine(start: int, stop: int, alpha: float, a: Vector, beta: float, b: Vector, out: Vector) -> None:
    """Set out = alpha a + beta b. It may be `a` or `b`."""
    a, b, out = a[start:stop], b[start:stop], out[start:stop]
    for i in range(a.size):
        out[i] = alpha * a[i] + beta * b[i]


@summing_kernel
def shift_product(
    start: int, stop: int, p: Vector, product: Vector, c: Vector, s: Vector, d_squared: Vector
) -> tuple[float, float, float]:
    """Turn `product` from Hp into (H + C)p. Return p'(H + C)p, p'D^2 p and s'D^2 p."""
    curvature = pp = sp = 0.0
    for first in range(start, stop, STRIP):
        last = min(first + STRIP, stop)
        d, image, shift = p[first:last], product[first:last], c[first:last]
        step, weights = s[first:last], d_squared[first:last]
        for i in range(d.size):
            image[i] += shift[i] * d[i]
        for i in range(d.size):
            curvature += d[i] * image[i]
            pp += d[i] * weights[i] * d[i]
            sp += step[i] * weights[i] * d[i]
    return curvature, pp, sp


@summing_kernel
def finish_quadratic(start: int, stop: int, x: Vector, linear: Vector, image: Vector) -> float:
    """Turn `image` from Hx into the gradient Hx + c. Return x'Hx + 2 c'x."""
    total = 0.0
    for first in range(start, stop, STRIP):
        last = min(first + STRIP, stop)
        point, c, g = x[first:last], linear[first:last], image[first:last]
        for i in range(g.size):
            g[i] += c[i]
        for i in range(g.size):
            total += point[i] * (g[i] + c[i])
    return total


@kernel
def advance(start: int, stop: int, alpha: float, p: Vector, product: Vector, s: Vector, r: Vector) -> None:
    """Make the update of CG: add alpha p to s, and turn `product` into the residual r - alpha product."""
    p, product, s, r = p[start:stop], product[start:stop], s[start:stop], r[start:stop]
    for i in range(p.size):
        s[i] += alpha * p[i]
        product[i] = r[i] - alpha * product[i]


@summing_kernel
def direction_terms(
    start: int, stop: int, p: Vector, g: Vector, rhs: Vector, c: Vector, d_squared: Vector, weights: Vector
) -> tuple[float, float, float, float, float]:
    """Return g'p, rhs'p, p'Cp, p'D^2 p and p'Wp."""
    p, g, rhs = p[start:stop], g[start:stop], rhs[start:stop]
    c, d_squared, weights = c[start:stop], d_squared[start:stop], weights[start:stop]
    slope = rhs_slope = bound_term = scaled = plain = 0.0
    for i in range(p.size):
        slope += g[i] * p[i]
        rhs_slope += rhs[i] * p[i]
        bound_term += p[i] * c[i] * p[i]
        scaled += p[i] * d_squared[i] * p[i]
        plain += p[i] * weights[i] * p[i]
    return slope, rhs_slope, bound_term, scaled, plain
