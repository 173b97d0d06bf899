"""Random programs whose status is known by construction. This file needs only NumPy, so the tests use it as well."""

from dataclasses import dataclass

import numpy as np

# What is applied to each entry of Bx, with its first two derivatives. All are convex, and level at zero.
SHAPES = {
    "square": (lambda r: r * r / 2, lambda r: r, np.ones_like),
    "hyperbola": (lambda r: np.hypot(1, r), lambda r: r / np.hypot(1, r), lambda r: np.hypot(1, r) ** -3),
}


@dataclass(frozen=True)
class Planted:
    """f(x) = c'x + sum(shape(B(x - centre))). If `bounded`, the centre is a minimiser. Else f falls on `ray`."""

    name: str
    matrix: np.ndarray
    centre: np.ndarray
    linear: np.ndarray
    shape: str
    x0: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    bounded: bool
    ray: np.ndarray | None = None
    is_fit = False

    def fun(self, x):
        return self.linear @ x + SHAPES[self.shape][0](self.matrix @ (x - self.centre)).sum()

    def jac(self, x):
        return self.linear + SHAPES[self.shape][1](self.matrix @ (x - self.centre)) @ self.matrix

    def hess(self, x):
        return self.matrix.T * SHAPES[self.shape][2](self.matrix @ (x - self.centre)) @ self.matrix


def planted(seed: int, bounded: bool, shape: str = "square") -> Planted:
    """Return a program with small whole numbers for data, so that its null space is exact. B often has low rank."""
    rng = np.random.default_rng([seed, bounded])
    n = int(rng.choice([2, 3, 5, 8, 14, 25]))
    matrix = rng.integers(-3, 4, (int(rng.choice([1, (n + 1) // 2, n + 1])), n)).astype(float)
    centre = rng.integers(-6, 7, n) / 2
    # Each side of each variable is active, a little way off, 1e20 or infinite.
    below, above = rng.choice([0.0, 2.0, 1e20, np.inf], (2, n), p=[0.2, 0.2, 0.1, 0.5])
    above[(below == 0) & (above == 0)] = 1.0
    linear = rng.integers(0, 4, n) * ((below == 0) * 1.0 - (above == 0))
    ray = None
    if not bounded:
        ray = rng.integers(-1, 2, n).astype(float)
        ray[0] = 1.0
        matrix[:, 0] -= matrix @ ray
        linear[0] -= linear @ ray + rng.integers(1, 4)
        above[ray > 0], below[ray < 0] = np.inf, np.inf
    x0 = np.clip(rng.choice([0, 1, 30]) * rng.standard_normal(n), centre - below, centre + above)
    return Planted(f"{shape} {seed}", matrix, centre, linear, shape, x0, centre - below, centre + above, bounded, ray)
