"""Problems with known solutions, and a way to solve them that watches every call."""

import os
import subprocess
import sys
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import Bounds
from scipy.sparse import csr_array, diags_array

import sparsetr

ROOT = Path(__file__).resolve().parent.parent
KINDS = ("dense", "sparse", "hessp", "gradient")
# One size on either side of the limit for the exact subproblem.
SMALL, LARGE = 8, 320
every_kind = pytest.mark.parametrize("kind", KINDS)
both_sizes = pytest.mark.parametrize("n", [SMALL, LARGE])


@dataclass(frozen=True)
class Case:
    """A problem whose `hess` returns a sparse matrix. Scalars stand for constant vectors."""

    fun: Callable
    jac: Callable
    hess: Callable
    x0: np.ndarray
    lower: np.ndarray | float = -np.inf
    upper: np.ndarray | float = np.inf
    solution: np.ndarray | None = None

    def but(self, **changes):
        return replace(self, **changes)

    def rescaled(self, f=1.0, x=1.0, constant=0.0):
        """The same problem in other units. `x` may hold a factor for each variable."""
        inverse = diagonal(np.ones(self.x0.size) / x)
        return Case(
            lambda y: f * self.fun(y / x) + constant,
            lambda y: f * self.jac(y / x) / x,
            lambda y: f * (inverse @ self.hess(y / x) @ inverse),
            *(x * vector for vector in (self.x0, self.lower, self.upper, self.solution)),
        )

    def keywords(self, kind):
        """The arguments of `minimize` for one kind of curvature."""
        held = {}

        def hessp(x, v):
            if not np.array_equal(held.get("x"), x):
                held.update(x=x.copy(), matrix=self.hess(x))
            return held["matrix"] @ v

        curvature = {
            "dense": {"hess": lambda x: self.hess(x).toarray()},
            "sparse": {"hess": self.hess},
            "hessp": {"hessp": hessp},
            "gradient": {},
        }[kind]
        bounds = Bounds(self.lower, self.upper)
        return {"fun": self.fun, "x0": self.x0, "jac": self.jac, "bounds": bounds, **curvature}


class Watch:
    """Records the calls of the callbacks, and fails on a point that is not strictly inside the bounds."""

    def __init__(self, keywords):
        self.calls = []
        self._lower, self._upper = keywords["bounds"].lb, keywords["bounds"].ub
        with np.errstate(under="ignore"):
            self._no_room = np.nextafter(self._lower, np.inf) >= self._upper
        names = [name for name in ("fun", "jac", "hess", "hessp") if callable(keywords.get(name))]
        self.keywords = keywords | {name: self._watched(name, keywords[name]) for name in names}

    def _watched(self, name, function):
        def call(x, *others):
            inside = (self._lower < x) & (x < self._upper)
            inside |= self._no_room & (self._lower <= x) & (x <= self._upper)
            assert inside.all(), f"{name} was given x[{np.argmin(inside)}] = {x[np.argmin(inside)]!r}"
            self.calls.append((name, x.tobytes()))
            return function(x, *others)

        return call

    def points(self, *names):
        return [point for name, point in self.calls if name in names]

    @property
    def counts(self):
        tally = Counter(name for name, _ in self.calls)
        return tally["fun"], tally["jac"], tally["hess"] + tally["hessp"]


def solve(case, kind, **options):
    """Minimise under a `Watch`, which the result then holds as `watch`."""
    watch = Watch({"maxiter": 1000} | case.keywords(kind) | options)
    result = sparsetr.minimize(**watch.keywords)
    result.watch = watch
    return result


def assert_solved(result, solution, accuracy=1e-6):
    """Success, with an error that is at most the fraction `accuracy` of the largest entry."""
    assert result.success, result.message
    error = np.abs(result.x - solution).max() / (np.abs(solution).max() or 1.0)
    assert error <= accuracy, f"error {error:.1e} after {result.nit} iterations. {result.message}"


def diagonal(entries):
    return csr_array(diags_array(np.asarray(entries, dtype=float)))


def chain(n, middle=2.5):
    """The tridiagonal matrix with rows (-1, middle, -1)."""
    return csr_array(diags_array([-1.0, middle, -1.0], offsets=[-1, 0, 1], shape=(n, n)))


def quadratic(matrix, linear, x0, *bounds_and_solution):
    matrix = csr_array(matrix)
    return Case(
        lambda x: x @ (matrix @ x / 2 + linear),
        lambda x: matrix @ x + linear,
        lambda x: matrix,
        x0,
        *bounds_and_solution,
    )


def separable(f, slope, curvature, x0, *bounds_and_solution):
    """The sum of f over the entries of x."""
    return Case(lambda x: f(x).sum(), slope, lambda x: diagonal(curvature(x)), x0, *bounds_and_solution)


def planted(n, multiplier=1.0, quartic=1.0, matrix=None, seed=0):
    """A convex problem on [-1, 2], built around a solution that has a quarter of x on each bound."""
    rng = np.random.default_rng(seed)
    side = np.resize([0, -1, 0, 1], n)
    solution = np.select([side < 0, side > 0], [-1.0, 2.0], rng.uniform(-0.5, 1.5, n))
    slope = -side * multiplier * rng.uniform(0.5, 1.5, n)
    matrix = chain(n) if matrix is None else matrix

    def fun(x):
        e = x - solution
        return e @ (slope + matrix @ e / 2 + quartic * e**3 / 4)

    return Case(
        fun,
        lambda x: slope + matrix @ (x - solution) + quartic * (x - solution) ** 3,
        lambda x: matrix + diagonal(3 * quartic * (x - solution) ** 2),
        np.full(n, 0.5),
        np.full(n, -1.0),
        np.full(n, 2.0),
        solution,
    )


def valleys(n):
    """Rosenbrock's function in each pair of variables. Its steps are often rejected."""

    def fun(x):
        return np.sum(100 * (x[1::2] - x[::2] ** 2) ** 2 + (1 - x[::2]) ** 2)

    def jac(x):
        a, b = x[::2], x[1::2]
        return np.column_stack([-400 * a * (b - a**2) - 2 * (1 - a), 200 * (b - a**2)]).ravel()

    def hess(x):
        a, b = x[::2], x[1::2]
        middle = np.column_stack([1200 * a**2 - 400 * b + 2, np.full(a.size, 200.0)]).ravel()
        beside = np.column_stack([-400 * a, np.zeros(a.size)]).ravel()[:-1]
        return csr_array(diags_array([beside, middle, beside], offsets=[-1, 0, 1]))

    x0 = np.resize([-1.2, 1.0], n) + np.linspace(0, 0.02, n)
    return Case(fun, jac, hess, x0, -2.0, 3.0, np.ones(n))


def projected_gradient(x, g, bounds):
    """max |x - P(x - g)|."""
    return np.abs(x - np.clip(x - g, bounds.lb, bounds.ub)).max()


def threaded_multigrid_run(name):
    """A job for a process pool, which cannot import the test modules."""
    return sparsetr.problems.get(name, grid=45).solve(threads=2, preconditioner="amg")


def double_precision_jax():
    """The context for it, which older releases keep among their experiments."""
    import jax.experimental

    return (jax if hasattr(jax, "enable_x64") else jax.experimental).enable_x64()


def run_python(code, *arguments, folder=ROOT, **environment):
    """Run code in a new interpreter that can import this module, and the package in `folder`."""
    path = os.pathsep.join([str(folder), str(ROOT / "tests")])
    return subprocess.run(
        [sys.executable, "-c", code, *map(str, arguments)],
        env=os.environ | {"PYTHONPATH": path} | environment,
        cwd=folder,
        capture_output=True,
        text=True,
        timeout=600,
    )
