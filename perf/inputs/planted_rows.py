"""Random convex programs with constraints, whose status is known by construction. The tests use them as well."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

from .planted import Planted, planted

STATUSES = ("CONVERGED", "INFEASIBLE", "UNBOUNDED")
ROUTES = ("hess", "sparse", "hessp", "gradient")


@dataclass(frozen=True)
class PlantedRows:
    """Minimise base.fun(x) + tilt'x with below <= Ax <= above, and within any balls |x - centres| <= radii.

    The solver sees x in `units`, each row times its weight, and f times `scale`.
    """

    base: Planted
    tilt: np.ndarray
    A: np.ndarray
    below: np.ndarray
    above: np.ndarray
    centres: np.ndarray
    radii: np.ndarray
    status: str
    units: np.ndarray
    weights: np.ndarray
    scale: float

    def keywords(self, route):
        """Return the arguments of `minimize`, with second derivatives by this route."""
        base, u, scale, w = self.base, self.units, self.scale, self.weights
        matrix = sparse.csr_array if route == "sparse" else np.asarray

        def hess(z):
            return matrix(scale * u[:, None] * base.hess(u * z) * u)

        constraints = [LinearConstraint(matrix(w[:, None] * self.A * u), w * self.below, w * self.above)]
        if self.radii.size:
            balls = lambda z: np.sum((u * z - self.centres) ** 2, axis=1), -np.inf, self.radii**2
            second = {} if route == "gradient" else {"hess": lambda z, v: matrix(np.diag(2 * v.sum() * u**2))}
            constraints.append(NonlinearConstraint(*balls, lambda z: 2 * (u * z - self.centres) * u, **second))
        second = {"hessp": {"hessp": lambda z, v: hess(z) @ v}, "gradient": {}}.get(route, {"hess": hess})
        return second | {
            "fun": lambda z: scale * self.value(u * z),
            "jac": lambda z: scale * u * (base.jac(u * z) + self.tilt),
            "x0": base.x0 / u,
            "bounds": Bounds(base.lower / u, base.upper / u),
            "constraints": constraints,
        }

    def value(self, x):
        return self.base.fun(x) + self.tilt @ x

    def verdict(self, result):
        """Return "right", "false" for a success that is none, or else the status."""
        if not result.success:
            return "right" if result.status.name == self.status else result.status.name
        x = self.units * result.x
        values, beyond = self.A @ x, np.linalg.norm(x - self.centres, axis=1) - self.radii
        violation = max(np.abs(values - np.clip(values, self.below, self.above)).max(), beyond.max(initial=0.0))
        gap = self.value(x) - self.value(self.base.centre)
        return "right" if self.status == "CONVERGED" and violation <= 1e-6 and gap <= 1e-5 else "false"


def planted_rows(seed: int, status: str) -> PlantedRows:
    """Return a program with whole numbers for data. Rows may repeat, vanish, or be active with no multiplier."""
    rng = np.random.default_rng([seed, STATUSES.index(status)])
    base = planted(seed, status != "UNBOUNDED", rng.choice(["square", "square", "hyperbola"]))
    x, n = base.centre, base.centre.size
    m = rng.integers(1, n + 4)
    A = rng.integers(-2, 3, (m, n)) * (rng.random((m, n)) < rng.choice([0.3, 1.0])) * 1.0
    A = np.where(rng.random((m, 1)) < 0.15, A[rng.integers(m, size=m)] - A[0], A)
    # Each side of each row is active at x, a little way off, or infinite.
    down, up = rng.choice([0.0, 1.5, np.inf], (2, m), p=[0.35, 0.25, 0.4])
    y = rng.integers(0, 4, m) * np.where((down == 0) & (up == 0), rng.choice([-1, 1], m), 1 * (up == 0) - (down == 0))
    offsets, radii = np.empty((0, n)), np.empty(0)
    tilt = np.zeros(n) if status == "UNBOUNDED" else -y @ A
    if status == "UNBOUNDED":
        A[:, 0] -= A @ base.ray * rng.integers(0, 2, m)
        up[A @ base.ray > 0], down[A @ base.ray < 0] = np.inf, np.inf
    elif rng.random() < 0.4:
        offsets = rng.choice([-2.0, -1.0, 1.0, 3.0], (rng.integers(1, 4), n))
        slack = rng.integers(0, 2, len(offsets))
        radii = np.linalg.norm(offsets, axis=1) + slack
        tilt += (slack == 0) * rng.integers(1, 4, len(offsets)) @ offsets / 2
    below, above = A @ x - down, A @ x + up
    if status == "INFEASIBLE":
        # A sum of rows and bounds, or else a ball, gives a limit that one more row lies beyond.
        shares, sides = rng.integers(0, 3, m) * (up < 2), rng.integers(0, 2, n) * (base.upper < 1e3)
        row, limit = shares @ A + sides, shares @ np.where(up < 2, above, 0) + sides @ np.minimum(base.upper, 1e3)
        if radii.size and rng.random() < 0.5:
            row = rng.choice([-1.0, 2.0], n)
            limit = row @ (x + offsets[0]) + radii[0] * np.linalg.norm(row)
        A, below, above = np.r_[A, [row]], np.r_[below, limit + rng.choice([2.0, 0.01])], np.r_[above, np.inf]
    spread = rng.choice([0, 0, 10])
    units, weights, scale = (2.0 ** rng.integers(-spread, spread + 1, size) for size in (n, len(A), None))
    return PlantedRows(base, tilt, A, below, above, x + offsets, radii, status, units, weights, scale**2)
