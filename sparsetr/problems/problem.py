"""The record that describes a problem, and the two usual ways to fill it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.optimize import Bounds, OptimizeResult
from scipy.sparse import csr_array

from sparsetr.api.minimize import minimize
from sparsetr.api.qp import solve_quadratic

Vector = NDArray[np.float64]


@dataclass(frozen=True, eq=False, repr=False)
class Problem:
    """Minimise ``fun(x)`` within `bounds` and any `constraints`, starting from `x0`.

    Attributes
    ----------
    name : str
        The problem's name in the gallery.
    fun, jac : callable
        The value ``fun(x)`` and the gradient ``jac(x)``.
    x0 : ndarray
        The start. It may lie on a bound.
    bounds : scipy.optimize.Bounds
        With `lb` and `ub` as long as `x0`.
    hess, hessp, hess_approx, metric : optional
        As in `sparsetr.minimize`. In the gallery, a problem with `hess` has `hessp` too.
    shape : tuple of int, optional
        Where there is one unknown to each node of a grid, ``x.reshape(shape)`` lays them out on it.
    quadratic : (csr_array, ndarray), optional
        The pair ``(H, c)``, if ``fun(x)`` is ``c @ x + x @ H @ x / 2``.
    constraints : optional
        As in `sparsetr.minimize`.
    """

    name: str
    fun: Callable[[Vector], float]
    jac: Callable[[Vector], Vector]
    x0: Vector
    bounds: Bounds
    hess: Callable[[Vector], Any] | None = None
    hessp: Callable[[Vector, Vector], Vector] | None = None
    hess_approx: Any = None
    metric: Any = None
    shape: tuple[int, ...] | None = None
    quadratic: tuple[csr_array, Vector] | None = None
    constraints: Any = None

    def __repr__(self) -> str:
        return f"<Problem {self.name!r} in {self.x0.size} variables>"

    def solve(self, **options: Any) -> OptimizeResult:
        """Solve the problem: by `sparsetr.solve_qp` if it is quadratic, or else by `sparsetr.minimize`.

        Parameters
        ----------
        **options
            Keywords for the solver, which take the place of the problem's own. To choose the derivatives,
            name them: ``solve(hess=None)`` works from `hessp`, and ``solve(hess=None, hessp=None)`` from
            gradients alone. A quadratic then goes to `sparsetr.minimize` as well.

        Returns
        -------
        scipy.optimize.OptimizeResult
            The solver's result.
        """
        own = {name: getattr(self, name) for name in ("x0", "bounds", "hess_approx", "metric", "constraints")}
        keywords = {key: value for key, value in own.items() if value is not None} | options
        if self.quadratic is not None and not options.keys() & {"jac", "hess", "hessp", "hess_sparsity"}:
            return solve_quadratic(*self.quadratic, guessed="x0" in options, **keywords)
        keywords.setdefault("jac", self.jac)
        if keywords.get("hessp") is None and keywords.get("hess_sparsity") is None:
            keywords.setdefault("hess", self.hess)
        if keywords.get("hess") is None:
            keywords.setdefault("hessp", self.hessp)
        return minimize(self.fun, **keywords)


def box(lower: ArrayLike, upper: ArrayLike, shape: tuple[int, ...]) -> Bounds:
    """Flat, full-length bounds from anything that broadcasts to `shape`."""
    return Bounds(flat(lower, shape), flat(upper, shape))


def flat(values: ArrayLike, shape: tuple[int, ...]) -> Vector:
    """Return a new vector from anything that broadcasts to `shape`."""
    return np.broadcast_to(np.asarray(values, dtype=np.float64), shape).flatten()


def quadratic_problem(
    name: str, matrix: csr_array, linear: Vector, x0: Vector, bounds: Bounds, shape: tuple[int, ...] | None
) -> Problem:
    """Return the problem of minimising ``linear @ x + x @ matrix @ x / 2``."""
    return Problem(
        name,
        fun=lambda x: float(np.sum(x * (0.5 * (matrix @ x) + linear))),
        jac=lambda x: matrix @ x + linear,
        x0=x0,
        bounds=bounds,
        hess=lambda x: matrix,
        hessp=lambda x, v: matrix @ v,
        shape=shape,
        quadratic=(matrix, linear),
    )


def products_of(hess: Callable[[Vector], Any]) -> Callable[[Vector, Vector], Vector]:
    """Return a `hessp` that calls `hess` only when the point has changed."""
    latest: tuple[Vector, Any] | None = None

    def hessp(x: Vector, v: Vector) -> Vector:
        nonlocal latest
        held = latest  # Read once, in case another thread replaces it.
        if held is None or not np.array_equal(held[0], x):
            held = latest = (np.array(x), hess(x))
        return held[1] @ v

    return hessp
