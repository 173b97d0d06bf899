"""A problem in other units, with offsets or with noise; and a check of the answer that knows none of that.

A problem has `name`, `x0`, `lower`, `upper`, `fun`, `jac` and a dense `hess`. A fit has `residuals` and `jacobian` too.
This file needs only NumPy and SciPy, so the tests use it as well.
"""

import warnings
import zlib
from contextlib import suppress

import numpy as np
import scipy.optimize

import sparsetr

KINDS = ("plain", "units", "offsets", "float32", "noise")
ROUTES = ("hess", "hessp", "gradient")
FIT_ROUTES = ("jacobian", "differences")
# These kinds print f, or the residuals, to so many digits. They are for the routes that have no derivatives.
DIGITS = {"5 digits": 5, "7 digits": 7}
DECADES = 12
OFFSET = 1e4  # Times a variable's size at the start, and outright for f.
NOISE = 1e-8  # Of each variable, as the model sees it; and a hundred times as much of f.
ITERATIONS = 1000


class Disguise:
    """The variables y = unit (x + offset), and what the model makes of them. Every kind but "plain" has units."""

    def __init__(self, problem, kind: str, seed: int = 0):
        rng, n = np.random.default_rng([seed, zlib.crc32(problem.name.encode())]), problem.x0.size
        self.problem, self.kind = problem, kind
        self.unit = 10 ** rng.uniform(-DECADES / 2, DECADES / 2, n) if kind != "plain" else np.ones(n)
        self.offset = OFFSET * (kind == "offsets") * rng.uniform(-1, 1, n) * np.where(problem.x0, abs(problem.x0), 1)
        self.x0, self.lower, self.upper = (
            self.unit * (x + self.offset) for x in (problem.x0, problem.lower, problem.upper)
        )
        self._held = None

    def original(self, y):
        return np.clip(y / self.unit - self.offset, self.problem.lower, self.problem.upper)

    def _seen(self, y):
        """The point at which the model is really evaluated."""
        if self.kind == "float32":
            y = y.astype(np.float32).astype(float)
        return self.original(y * (1 + NOISE * _erratic(y, y.size)) if self.kind == "noise" else y)

    def _rounded(self, value):
        if self.kind in DIGITS:
            printed = [float(f"{entry:.{DIGITS[self.kind] - 1}e}") for entry in np.ravel(value)]
            return np.reshape(printed, np.shape(value))
        return np.asarray(value).astype(np.float32) if self.kind == "float32" else value

    def fun(self, y):
        f = self.problem.fun(self._seen(y)) + OFFSET * (self.kind == "offsets")
        return self._rounded(f * (1 + 100 * NOISE * _erratic(y, 1)[0]) if self.kind == "noise" else f)

    def jac(self, y):
        return self._rounded(self.problem.jac(self._seen(y))) / self.unit

    def hess(self, y):
        return self.problem.hess(self._seen(y)) / self.unit / self.unit[:, None]

    def hessp(self, y, v):
        if self._held is None or not np.array_equal(self._held[0], y):
            self._held = y.copy(), self.hess(y)
        return self._held[1] @ v

    def residuals(self, y):
        return self._rounded(self.problem.residuals(self._seen(y)))

    def jacobian(self, y):
        return self._rounded(self.problem.jacobian(self._seen(y))) / self.unit

    def solve(self, route: str, **options):
        options = {"maxiter": ITERATIONS} | options
        with np.errstate(all="ignore"):
            if route in FIT_ROUTES:
                jac = self.jacobian if route == "jacobian" else "2-point"
                return sparsetr.least_squares(self.residuals, self.x0, jac, (self.lower, self.upper), **options)
            options |= {} if route == "values" else {"jac": self.jac}
            options |= {route: getattr(self, route)} if route in ("hess", "hessp") else {}
            bounds = scipy.optimize.Bounds(self.lower, self.upper)
            return sparsetr.minimize(self.fun, self.x0, bounds=bounds, **options)

    def blur(self, y) -> float:
        """How far the disguised f strays from the true one at y, and how much a rounding of y changes the true one."""
        rounding = {"float32": 1e-7, "noise": NOISE}.get(self.kind, 2e-16)
        nearby = [np.clip(y * (1 + rounding * _erratic(y + k, y.size)), self.lower, self.upper) for k in range(8)]
        true = self.problem.fun(self.original(y)) + OFFSET * (self.kind == "offsets")
        last_digit = 10.0 ** -DIGITS[self.kind] * abs(true) if self.kind in DIGITS else 0.0
        with np.errstate(all="ignore"):
            stray = np.nanmax([abs(float(self.fun(point)) - true) for point in nearby])
        return float(max(stray, last_digit) + 10 * np.spacing(abs(true)))


def _erratic(y, size: int):
    """Numbers in [-1, 1] that change with every bit of y."""
    return np.random.default_rng(zlib.crc32(y.tobytes())).uniform(-1, 1, size)


def second_opinion(problem, x) -> float:
    """The least f that SciPy's solvers find from x: L-BFGS-B, and then Newton's method on the variables with room."""
    lower, upper, best = problem.lower, problem.upper, [problem.fun(x), x]

    def fun(point):
        f = problem.fun(point) if np.all((lower <= point) & (point <= upper)) else np.inf
        if f < best[0]:
            best[:] = f, point.copy()
        return f if np.isfinite(f) else 1e300

    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        # A first step of length 1 would leap to another valley, so each variable starts in a small box.
        near = 0.01 * np.maximum(np.abs(x), 1e-3 * np.abs(problem.x0).max() or 1e-3)
        box = scipy.optimize.Bounds(np.maximum(lower, x - near), np.minimum(upper, x + near))
        exact = {"ftol": 0, "gtol": 0, "maxfun": 100}
        scipy.optimize.minimize(fun, x, jac=problem.jac, bounds=box, method="L-BFGS-B", options=exact)
        x = best[1]
        free = np.minimum(x - lower, upper - x) > 1e-6 * np.minimum(near, upper - lower)
        free &= np.abs(problem.hess(x).diagonal()) > 0
        if free.any():
            unit = np.abs(problem.hess(x).diagonal()[free]) ** -0.5

            def full(z):
                point = x.copy()
                point[free] += unit * z
                return point

            radius = min(np.min(near[free] / unit), 1e2)
            with suppress(ValueError, UnboundLocalError, np.linalg.LinAlgError):  # From a Hessian that is not finite.
                scipy.optimize.minimize(
                    lambda z: fun(full(z)),
                    np.zeros(unit.size),
                    jac=lambda z: unit * problem.jac(full(z))[free],
                    hess=lambda z: unit * problem.hess(full(z))[np.ix_(free, free)] * unit[:, None],
                    method="trust-exact",
                    options={"gtol": 0, "maxiter": 40, "initial_trust_radius": radius},
                )
    return best[0]


def judged(disguise: Disguise, result, opinion=second_opinion) -> dict:
    """The row for a result. It is at a minimum unless the second opinion gains more than `allowed`."""
    problem, x = disguise.problem, disguise.original(result.x)
    f, start = problem.fun(x), problem.fun(problem.x0)
    # The middle term is for a minimum of zero, where no relative accuracy can be had.
    allowed = 1e-6 * abs(f) + 1e-12 * min(1.0, abs(start - f)) + 10 * disguise.blur(result.x)
    gain = f - opinion(problem, x)
    return {
        "success": bool(result.success),
        "minimum": bool(gain <= allowed),
        "uphill": bool(f > start + allowed),
        "status": result.get("solver_status", result.status).name,
        "calls": int(max(result.nfev, result.njev + result.nhev * (result.subproblem != "exact"))),
        "f": float(f),
        "gain": float(gain),
        "allowed": float(allowed),
    }
