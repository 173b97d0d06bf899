"""The reduced objective f(u) = J(y(u), u), where y(u) solves c(y, u) = 0, and its derivatives.

With the Lagrangian L = J + p'c, and subscripts for partial derivatives:

    adjoint     c_y' p = -J_y                      gradient   g = J_u + c_u' p
    tangent     c_y z = -c_u v
    its adjoint c_y' q = -(L_yy z + L_yu v)        product    H v = L_yu' z + L_uu v + c_u' q

Leaving the second derivatives of c out of L gives the Gauss-Newton product.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from numbers import Real
from typing import Any, Literal

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike
from scipy.linalg import norm
from scipy.optimize import NonlinearConstraint, OptimizeResult
from scipy.sparse.linalg import LinearOperator

from sparsetr.api.minimize import minimize
from sparsetr.arrays import Vector, same
from sparsetr.errors import EvaluationError
from sparsetr.inputs.vectors import as_bounds
from sparsetr.linalg.box import Box
from sparsetr.linalg.supernodal import SymbolicCholesky
from sparsetr.objectives.hessians import cheap_products, gauss_newton_products
from sparsetr.pde import blocks, defaults
from sparsetr.pde.blocks import Block, Matrix, Sizes, as_vector, finite_matrix, finite_vector, mass_matrix
from sparsetr.pde.blocks import transposed_product as transposed
from sparsetr.pde.equation import Jacobian, LinearSolver, SolveCounts, StateEquation
from sparsetr.pde.limits import SparseStateJacobian, broadcast, diagonal_of


@dataclass
class _Point:
    """A control, its state, and whatever else has been asked for there."""

    u: Vector
    y: Vector
    jacobian: Jacobian  # The last one of Newton's method until the adjoint is known, then the one at y.
    residual: Vector  # If c gives another, the user's data have changed.
    J_y: Vector | None = None
    adjoint: Vector | None = None
    c_u: Matrix = None  # None until the adjoint is known to be up to date.
    second: list[tuple[Block, Matrix]] | None = None


class ReducedProblem:
    """Minimise J(y, u) over the control u, where the state y solves c(y, u) = 0.

    Subscripts are plain partial derivatives. A *block* is a sparse matrix, a 2-D array or a
    `LinearOperator`, or a function that returns one. Give a block that never changes as a matrix.

    Parameters
    ----------
    c : callable
        ``c(y, u)``, the residual of the state equation, with as many entries as y.
    c_y, c_u : block
        The Jacobians of c, as functions of ``(y, u)``. `c_y` need not be symmetric. A constant `c_y` is
        factorised once, and each state then costs one solve.
    J : callable
        ``J(y, u)``, the objective.
    J_y, J_u : callable
        Its gradients, as functions of ``(y, u)``.
    J_yy, J_uu : block or None
        Its second derivatives, as functions of ``(y, u)``. None is zero.
    y0 : array_like
        The first guess of the state. Later solves start from the nearest recent state. With k columns, it
        asks for k *load cases* on one operator. Then y, p, c and `J_y` have a column for each case, c must be linear
        in y, and `c_y` is the matrix that they share. Any other block with rows for y is one for all cases, or a list
        with one for each.
    J_yu : block, optional
        The mixed second derivative, with a row for each state and a column for each control.
    c_yy, c_yu, c_uu : block, optional
        The second derivatives of the scalar ``p @ c(y, u)``, as functions of ``(y, u, p)``. With all those
        that are not zero, `hessp` is exact. With none, it is the Gauss-Newton product.
    metric : array_like or sparse matrix, optional
        The inner product of the controls, as positive weights or a mass matrix. `solve` passes it on.
    linear_solver : {"direct", "amg"} or callable
        How to solve with `c_y`: by a sparse LU factorisation, by algebraic multigrid, or by
        ``linear_solver(c_y)``, which returns its inverse as a `LinearOperator` with `matvec` and `rmatvec`.

    Attributes
    ----------
    metric
        As given.
    counts
        The work so far: ``state_solves``, ``linear_solves`` (with `c_y` or its transpose, for all load cases) and
        ``factorizations`` (or multigrid set-ups, or calls of `linear_solver`).

    Notes
    -----
    Where the state equation cannot be solved, the methods raise `sparsetr.EvaluationError`, which
    `sparsetr.minimize` takes as a rejected step. An instance remembers states: use one for each thread.
    """

    def __init__(
        self,
        *,
        c: Callable[[Vector, Vector], ArrayLike],
        c_y: Any,
        c_u: Any,
        J: Callable[[Vector, Vector], float],
        J_y: Callable[[Vector, Vector], ArrayLike],
        J_u: Callable[[Vector, Vector], ArrayLike],
        J_yy: Any,
        J_uu: Any,
        y0: ArrayLike,
        J_yu: Any = None,
        c_yy: Any = None,
        c_yu: Any = None,
        c_uu: Any = None,
        metric: Any = None,
        linear_solver: LinearSolver = "direct",
    ) -> None:
        blocks.require_functions("(y, u)", c=c, J=J, J_y=J_y, J_u=J_u)
        for name, given in {"c_yy": c_yy, "c_yu": c_yu, "c_uu": c_uu}.items():
            if given is not None and (not callable(given) or isinstance(given, LinearOperator)):
                raise TypeError(f"{name} must be a function of (y, u, p), since it is linear in the adjoint p")
        self.metric, self._factorising = metric, linear_solver == "direct"
        self._J, self._J_y, self._J_u = J, J_y, J_u
        cases = _cases(y0)
        self._y0 = finite_vector("y0", y0 if cases == 1 else np.ravel(y0, "F"))
        sizes = self._sizes = Sizes(self._y0.size // cases, cases=cases)
        self._c_y, self._c_u = Block("c_y", c_y, "yy", sizes, shared=True), Block("c_u", c_u, "yu", sizes)
        second = {"J_yy": J_yy, "J_yu": J_yu, "J_uu": J_uu, "c_yy": c_yy, "c_yu": c_yu, "c_uu": c_uu}
        self._second = [Block(name, given, name[2:], sizes) for name, given in second.items() if given is not None]
        self._equation = StateEquation(c, self._c_y, sizes, linear_solver)
        self._set_up = defaults.set_up_cost(self._c_y.constant is None, linear_solver, cases)
        # The last point of each kind. A rejected trial thus never displaces the iterate's factorisation.
        self._points: dict[Literal["state", "jac", "hessp"], _Point] = {}
        self._planned: list[SymbolicCholesky] = []

    @classmethod
    def linear_quadratic(
        cls,
        A: Any,
        B: Any,
        target: ArrayLike,
        *,
        alpha: float,
        state_mass: Any = None,
        control_mass: Any = None,
        source: ArrayLike | None = None,
        linear_solver: LinearSolver = "direct",
    ) -> "ReducedProblem":
        """Minimise ``|y - target|^2 / 2 + alpha |u|^2 / 2`` subject to ``A @ y = B @ u + source``.

        Parameters
        ----------
        A, B : sparse matrix, array or LinearOperator
            The state operator, which is square, and the control operator.
        target : array_like
            The desired state. If it or `source` has k columns, one control serves k load cases.
        alpha : float
            The cost of the control, at least zero.
        state_mass, control_mass : array_like or sparse matrix, optional
            The inner products of the two norms, as weights or symmetric matrices; by default the identity.
            `state_mass` may vanish where the state is not observed. `control_mass` is also the `metric`.
        source : array_like, optional
            The part of the right-hand side that is not controlled.
        linear_solver : {"direct", "amg"} or callable
            As for `ReducedProblem`.

        Returns
        -------
        ReducedProblem
        """
        A, B = finite_matrix("A", A), finite_matrix("B", B)
        states, controls = A.shape[0], B.shape[1]
        if A.shape[1] != states:
            raise ValueError(f"A has shape {A.shape}, but must be square")
        if B.shape[0] != states:
            raise ValueError(f"B has shape {B.shape}, but must have {states} rows, as A has")
        if not isinstance(alpha, Real) or not 0 <= float(alpha) < np.inf:
            raise ValueError(f"alpha must be a finite number, at least zero, not {alpha!r}")
        cases = max(_cases(target), _cases(source))
        desired = _columns("target", target, states, cases)
        forcing = 0.0 if source is None else _columns("source", source, states, cases)
        M, R = (
            mass_matrix("state_mass", state_mass, states),
            alpha * mass_matrix("control_mass", control_mass, controls),
        )
        return cls(
            c=lambda y, u: A @ y - (B @ u if cases == 1 else (B @ u)[:, None]) - forcing,
            c_y=A,
            c_u=-B,
            J=lambda y, u: (np.vdot(y - desired, M @ (y - desired)) + u @ (R @ u)) / 2,
            J_y=lambda y, u: M @ (y - desired),
            J_u=lambda y, u: R @ u,
            J_yy=M,
            J_uu=R,
            y0=np.zeros(desired.shape),
            metric=control_mass,
            linear_solver=linear_solver,
        )

    @property
    def counts(self) -> SolveCounts:
        """The work so far, as a snapshot."""
        return replace(self._equation.counts)

    def state(self, u: ArrayLike) -> Vector:
        """Return the state y that solves c(y, u) = 0."""
        return self._sizes.shaped(self._at(u).y)

    def fun(self, u: ArrayLike) -> float:
        """Return the reduced objective J(y(u), u)."""
        point = self._at(u)
        return blocks.as_number("J", self._J(*self._arguments(point)))

    def jac(self, u: ArrayLike) -> Vector:
        """Return the partial derivatives of `fun`, for one solve with the transpose of `c_y`."""
        point = self._points["jac"] = self._at(u)
        adjoint = self._adjoint(point)
        J_u = as_vector("the result of J_u", self._J_u(*self._arguments(point)), point.u.size)
        return J_u + transposed("c_u", point.c_u, adjoint)

    @cheap_products
    def hessp(self, u: ArrayLike, v: ArrayLike) -> Vector:
        """Return the Hessian of `fun` at `u`, or its Gauss-Newton part, times `v`, for two solves."""
        point = self._points["hessp"] = self._at(u, trusting=True)
        return _product(point, self._second_derivatives(point), as_vector("v", v, point.u.size))

    def state_limits(self, lower: ArrayLike = -np.inf, upper: ArrayLike = np.inf) -> NonlinearConstraint:
        """Return the constraint ``lower <= state(u) <= upper``, for `constraints` in `solve`.

        Each limit is one number, or has an entry for each state, which may be infinite. With load cases it may also
        have the shape of y, and the rows of the constraint are those of one case after another.
        """
        if (cases := self._sizes.cases) > 1:
            shape = cases, self._sizes.states
            lower, upper = (
                broadcast("lower", np.transpose(lower), shape),
                broadcast("upper", np.transpose(upper), shape),
            )
        return NonlinearConstraint(self._flat_state, lower, upper, jac=self._state_jacobian, hess=self._state_hessian)

    def solve(self, u0: ArrayLike, bounds: Any = None, **options: Any) -> OptimizeResult:
        """Minimise the reduced objective within bounds on the control.

        Parameters
        ----------
        u0 : array_like
            The first control.
        bounds : scipy.optimize.Bounds, sequence of pairs or one pair, optional
            As for `sparsetr.minimize`.
        **options
            Any option of `sparsetr.minimize`. `metric` defaults to the problem's own, and `hess_approx` to `J_uu`
            if that is a constant sparse regulariser with derivatives in it. ``hessp=None`` works from gradients alone.

        Returns
        -------
        scipy.optimize.OptimizeResult
            As from `sparsetr.minimize`. ``problem.state(result.x)`` is the optimal state.
        """
        own: dict[str, Any] = {"hessp": self.hessp, "metric": self.metric}
        second_given = any(block.name[0] == "c" for block in self._second)
        if defaults.is_left_to_us(options):
            exact = self._c_y.constant is not None or second_given
            own |= defaults.curvature(self.hessp, exact, self._set_up, self._regulariser(u0, bounds))
        if own["hessp"] and not second_given and (self._c_y.constant is None or self._c_u.constant is None):
            own["hessp"] = gauss_newton_products(own["hessp"])
        return minimize(self.fun, u0, jac=self.jac, bounds=bounds, **own | options)

    def _regulariser(self, u0: ArrayLike, bounds: Any) -> list[Matrix]:
        """Return `J_uu` if it is constant, and otherwise its values at the start and at a point near it."""
        block = next((block for block in self._second if block.name == "J_uu"), None)
        if block is None:
            return []
        if block.constant is not None:
            return [block.constant] if block.constant.shape == (np.size(u0),) * 2 else []
        u = finite_vector("u0", u0, self._sizes.controls if self._points else None)
        self._sizes.controls, size, box = u.size, np.maximum(np.abs(u), 1.0), Box.inside(*as_bounds(bounds, u.size))
        near = box.clip(u.copy()) + 1e-3 * size * np.random.default_rng(0).uniform(-1, 1, u.size)
        with suppress(EvaluationError), np.errstate(all="ignore"):
            return [block.at(self._sizes.shaped(self._y0), box.moved_inside(each, size)) for each in (u, near)]
        return []

    def _at(self, control: ArrayLike, trusting: bool = False) -> _Point:
        """Return the solved point for this control, from the recent ones if possible.

        The user's functions may have changed since a point was last seen, so its residual is checked again. Only a
        Hessian product is `trusting`, and skips that check.
        """
        recent = list(self._points.values())
        u = finite_vector("u", control, recent[0].u.size if recent else None)
        if (known := next((point for point in recent if np.array_equal(point.u, u)), None)) is not None:
            if trusting:
                return known
            known.c_u = known.second = None
            with suppress(EvaluationError):
                if np.array_equal(self._equation.residual(known.y, (u,)), known.residual):
                    return known
            self._points.clear()
        if recent:
            nearest = min(recent, key=lambda point: norm(point.u - u))
            y, jacobian = self._equation.solve((u,), nearest.y, nearest.jacobian)
        else:
            self._sizes.controls = u.size
            for block in (self._c_y, self._c_u, *self._second):
                if block.constant is not None:
                    block.check_shape(block.constant)
            y, jacobian = self._equation.solve((u,), self._y0, None)
        point = self._points["state"] = _Point(u, y, jacobian, self._equation.residual(y, (u,)))
        return point

    def _arguments(self, point: _Point, *adjoint: Vector) -> tuple[Vector, ...]:
        """Return y, u and any p, as new arrays for the user's functions."""
        return self._sizes.shaped(point.y), point.u.copy(), *map(self._sizes.shaped, adjoint)

    def _flat_state(self, u: Vector) -> Vector:
        return self._at(u).y.copy()

    def _adjoint(self, point: _Point) -> Vector:
        J_y = blocks.computed_vector("J_y", self._sizes.state("the result of J_y", self._J_y(*self._arguments(point))))
        c_u = self._c_u.at(*self._arguments(point))
        jacobian = self._equation.jacobian(point.y, (point.u,), point.jacobian)
        if point.adjoint is None or jacobian is not point.jacobian or not same(J_y, point.J_y):
            point.adjoint, point.jacobian, point.J_y = jacobian.solve(-J_y, transposed=True), jacobian, J_y
        point.c_u = c_u
        return point.adjoint

    def _second_derivatives(self, point: _Point) -> list[tuple[Block, Matrix]]:
        if point.second is None:
            adjoint = self._adjoint(point) if point.c_u is None or point.adjoint is None else point.adjoint
            given = {"J": self._arguments(point), "c": self._arguments(point, adjoint)}
            point.second = [(block, block.at(*given[block.name[0]])) for block in self._second]
        return point.second

    def _state_jacobian(self, u: Vector) -> LinearOperator:
        point = self._points["jac"] = self._at(u, trusting=True)
        second = {block.name: matrix for block, matrix in self._second_derivatives(point)}
        c_y, c_u = point.jacobian, point.c_u
        rows = LinearOperator(
            c_u.shape,
            lambda v: -c_y.solve(c_u @ v.ravel()),
            lambda w: -transposed("c_u", c_u, c_y.solve(w.ravel(), transposed=True)),
            dtype=float,
        )
        if not (self._factorising and sp.issparse(c_y.matrix) and sp.issparse(c_u)):
            return rows
        own = diagonal_of(second.get("J_yy"), point.y.size), diagonal_of(second.get("J_uu"), point.u.size)
        return SparseStateJacobian(rows, sp.block_diag([c_y.matrix] * self._sizes.cases), c_u, own, self._planned)

    def _state_hessian(self, u: Vector, v: Vector) -> LinearOperator:
        """Return the Hessian of v'y(u), which is the reduced objective of J = v'y."""
        point = self._at(u, trusting=True)
        of_c = [block for block, _ in self._second_derivatives(point) if block.name[0] == "c"]
        adjoint = point.jacobian.solve(-v, transposed=True) if of_c else v
        second = [(block, block.at(*self._arguments(point, adjoint))) for block in of_c]
        product = partial(_product, point, second) if of_c else np.zeros_like
        return LinearOperator((u.size, u.size), product, dtype=float)


def _product(point: _Point, second: list[tuple[Block, Matrix]], direction: Vector) -> Vector:
    response = blocks.responses(second, {"y": -point.jacobian.solve(point.c_u @ direction), "u": direction})
    return response["u"] - transposed("c_u", point.c_u, point.jacobian.solve(response["y"], transposed=True))


def _cases(state: Any) -> int:
    """Return the number of load cases that an array shows. A single row or column is one vector."""
    shape = np.shape(state)
    return shape[1] if len(shape) == 2 and min(shape) > 1 else 1


def _columns(name: str, given: Any, states: int, cases: int) -> Vector:
    """Return a vector if there is one load case, and otherwise a column for each."""
    if _cases(given) > 1:
        sizes = Sizes(states, cases=cases)
        return sizes.shaped(finite_vector(name, sizes.state(name, given)))
    vector = finite_vector(name, given, states)
    return vector if cases == 1 else np.repeat(vector[:, None], cases, axis=1)
