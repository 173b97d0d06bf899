"""An objective over the time steps of a discretised evolution equation, reduced to a function of the controls."""

from collections.abc import Callable
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike
from scipy.optimize import NonlinearConstraint, OptimizeResult
from scipy.sparse.linalg import LinearOperator

from sparsetr.api.minimize import minimize
from sparsetr.arrays import Vector, same
from sparsetr.inputs.masks import unmasked
from sparsetr.linalg.supernodal import SymbolicCholesky
from sparsetr.objectives.hessians import cheap_products, gauss_newton_products
from sparsetr.pde import defaults
from sparsetr.pde.blocks import Sizes, finite_vector
from sparsetr.pde.equation import LinearSolver, SolveCounts
from sparsetr.pde.limits import broadcast
from sparsetr.pde.space_time import control_costs, preconditioned
from sparsetr.pde.sweeps import Layout, Sweeps
from sparsetr.pde.time_step import Step, TimeStep, end_cost, running_cost
from sparsetr.pde.trajectory import WORKING_STATES


class TransientProblem:
    """Minimise the sum of J(y, u, k) over the steps k = 0, 1, ..., where each new state y solves c(y, y_old, u, k) = 0.

    The u of a step is the `shared` controls, followed by the step's own `per_step` ones. All the controls together are
    one vector x, which `join` makes and `split` takes apart. If there are only those of each step, x may be an array
    with a row for each step. A *block* is as for `ReducedProblem`: give one that never changes as a matrix.

    Parameters
    ----------
    steps : int
        The number of time steps.
    y0 : array_like
        The initial state.
    c : callable
        ``c(y, y_old, u, k)``, the residual of step k, with as many entries as y.
    c_y, c_old, c_u : block
        Its Jacobians, as functions of ``(y, y_old, u, k)``. A constant `c_y` is factorised once. `c_u` is left out
        if the initial state is the only control.
    per_step, shared : int, optional
        The number of controls that each step has to itself, and of those that all steps share.
    control_y0 : bool, default False
        Whether the initial state is a control too.
    J, J_y, J_u : callable, optional
        The running cost and its gradients, as functions of ``(y, u, k)``. A gradient that is left out is zero.
    J_yy, J_yu, J_uu : block, optional
        Its second derivatives, as functions of ``(y, u, k)``.
    initial, final : tuple, optional
        A cost of the initial or of the last state: its value, its gradient and its Hessian, as functions of that
        state. The Hessian is a block.
    c_yy, c_y_old, c_old_old, c_yu, c_old_u, c_uu : callable, optional
        The second derivatives of the scalar ``p @ c``, as functions of ``(y, y_old, u, k, p)``. With all those that
        are not zero, `hessp` is exact. With none, it is the Gauss-Newton product.
    max_states : int, optional
        The most states to hold in memory, at least 3. The others are recomputed from snapshots, and no Jacobians are
        kept. By default all states are held, with the factorised Jacobians of all steps.
    metric, linear_solver : optional
        As for `ReducedProblem`.

    Attributes
    ----------
    metric
        As given.
    counts
        The work so far, as for `ReducedProblem`. Each step that is marched is one of the ``state_solves``.

    Notes
    -----
    Where a step cannot be solved, the methods raise `sparsetr.EvaluationError`, which `sparsetr.minimize` takes as a
    rejected trial. `fun` and `states` always march, so the data may change between solves. `jac` and `hessp` go by the
    last march for their x. An instance remembers states: use one for each thread.
    """

    def __init__(
        self,
        *,
        steps: int,
        y0: ArrayLike,
        c: Callable[[Vector, Vector, Vector, int], ArrayLike],
        c_y: Any,
        c_old: Any,
        c_u: Any = None,
        per_step: int = 0,
        shared: int = 0,
        control_y0: bool = False,
        J: Callable[[Vector, Vector, int], float] | None = None,
        J_y: Callable[[Vector, Vector, int], ArrayLike] | None = None,
        J_u: Callable[[Vector, Vector, int], ArrayLike] | None = None,
        J_yy: Any = None,
        J_yu: Any = None,
        J_uu: Any = None,
        initial: tuple[Any, Any, Any] | None = None,
        final: tuple[Any, Any, Any] | None = None,
        c_yy: Any = None,
        c_y_old: Any = None,
        c_old_old: Any = None,
        c_yu: Any = None,
        c_old_u: Any = None,
        c_uu: Any = None,
        max_states: int | None = None,
        metric: Any = None,
        linear_solver: LinearSolver = "direct",
    ) -> None:
        steps, per_step, shared = _count("steps", steps, 1), _count("per_step", per_step), _count("shared", shared)
        self._room = None if max_states is None else _count("max_states", max_states, WORKING_STATES + 1)
        self._y0 = finite_vector("y0", y0)
        self._layout = Layout(self._y0.size * bool(control_y0), shared, per_step, steps)
        if not self._layout.size:
            raise ValueError("there are no controls: give the number per_step or shared, or control_y0=True")
        sizes = Sizes(self._y0.size, shared + per_step)
        costs = running_cost({"J": J, "J_y": J_y, "J_u": J_u, "J_yy": J_yy, "J_yu": J_yu, "J_uu": J_uu}, sizes, steps)
        costs += end_cost("initial", initial, "o", 0, sizes) + end_cost("final", final, "y", steps - 1, sizes)
        if not costs:
            raise ValueError("there is no objective: give the running cost J, or a final cost")
        if c_u is None and sizes.controls:
            raise TypeError(f"c_u is needed, since each step has {sizes.controls} controls")
        derivatives = {"c_y": c_y, "c_old": c_old, "c_u": sp.csr_array((sizes.states, 0)) if c_u is None else c_u}
        derivatives |= {"c_yy": c_yy, "c_y_old": c_y_old, "c_old_old": c_old_old}
        derivatives |= {"c_yu": c_yu, "c_old_u": c_old_u, "c_uu": c_uu}
        self._model = TimeStep(c, derivatives, costs, sizes, linear_solver)
        self.metric, self._factorising, self._checked = metric, linear_solver == "direct", False
        self._set_up = defaults.set_up_cost(self._model.first[0].constant is None, linear_solver)
        # The latest march, and if there is room, that of the iterate, which a rejected trial should not displace.
        self._marches: dict[str, Sweeps] = {}
        self._for_limits: Vector = np.empty(0)  # The limits have just marched for this x, so `fun` need not.
        self._planned: list[SymbolicCholesky] = []

    @property
    def counts(self) -> SolveCounts:
        """The work so far, as a snapshot."""
        return replace(self._model.equation.counts)

    def join(self, y0: ArrayLike = 0.0, shared: ArrayLike = 0.0, per_step: ArrayLike = 0.0) -> Vector:
        """Return the vector x from its parts, each of which is broadcast. This also makes bounds."""
        parts = zip(("y0", "shared", "per_step"), (y0, shared, per_step), self._shapes, strict=True)
        return np.concatenate([broadcast(name, part, shape) for name, part, shape in parts if np.prod(shape)])

    def split(self, x: ArrayLike) -> tuple[Vector, Vector, Vector]:
        """Return the controlled initial state, the shared controls, and a row of controls for each step."""
        layout = self._layout
        y0, shared, own = np.split(self._sized("x", x).copy(), [layout.initial, layout.initial + layout.shared])
        return y0, shared, own.reshape(self._shapes[2])

    def states(self, x: ArrayLike) -> Vector:
        """Return the state after each step, as a row."""
        return self._at(x, anew=True).states()

    def fun(self, x: ArrayLike) -> float:
        """Return the objective, for one march."""
        anew, self._for_limits = not same(np.ravel(x), self._for_limits), np.empty(0)
        return self._at(x, anew).value()

    def jac(self, x: ArrayLike) -> Vector:
        """Return the partial derivatives of `fun`, in the shape of x, for one adjoint sweep."""
        return self._iterate(x).gradient().reshape(np.shape(x))

    @cheap_products
    def hessp(self, x: ArrayLike, v: ArrayLike) -> Vector:
        """Return the Hessian of `fun` at `x`, or its Gauss-Newton part, times `v`, for two linear sweeps."""
        return self._iterate(x).product(self._sized("v", v)).reshape(np.shape(v))

    def state_limits(self, lower: ArrayLike = -np.inf, upper: ArrayLike = np.inf) -> NonlinearConstraint:
        """Return the constraint ``lower <= states(x) <= upper``, for `constraints` in `solve`.

        Each limit is broadcast to the shape of the states, and may be infinite. The constraint has a row for each
        entry of each state, so its memory does not keep to `max_states`.
        """
        size, shape = self._layout.size, (self._layout.steps, self._y0.size)

        def jac(x: Vector) -> LinearOperator:
            sweeps = self._iterate(x)
            rows = LinearOperator((shape[0] * shape[1], size), sweeps.tangents, sweeps.transposed, dtype=float)
            if self._room is not None or not self._factorising:
                return rows
            return preconditioned(rows, sweeps, self._model, self._layout, self._planned)

        def hess(x: Vector, w: Vector) -> LinearOperator:
            return LinearOperator((size, size), self._iterate(x).curvature(w), dtype=float)

        def fun(x: Vector) -> Vector:
            self._for_limits = np.array(x).ravel()
            return self._at(x).states().ravel()

        sides = broadcast("lower", lower, shape), broadcast("upper", upper, shape)
        return NonlinearConstraint(fun, *sides, jac=jac, hess=hess)

    def solve(self, x0: ArrayLike, bounds: Any = None, **options: Any) -> OptimizeResult:
        """Minimise the objective within bounds on the controls.

        Parameters
        ----------
        x0 : array_like
            The first controls.
        bounds : optional
            As for `sparsetr.minimize`.
        **options
            Any option of `sparsetr.minimize`. The defaults are chosen as in `ReducedProblem.solve`.

        Returns
        -------
        scipy.optimize.OptimizeResult
            As from `sparsetr.minimize`. ``problem.states(result.x)`` are the optimal states.
        """
        self._sized("x0", x0)
        self._marches.clear()  # The data may have changed.
        own: dict[str, Any] = {"hessp": self.hessp, "metric": self.metric}
        if defaults.is_left_to_us(options):
            known = control_costs(self._model, self._layout)
            own |= defaults.curvature(self.hessp, True, self._set_up, [] if known is None else [known])
            if self._room is not None:  # A product then marches again, and costs more than a difference of gradients.
                own["hessp"] = None
        if own["hessp"] and not self._model.second and any(block.constant is None for block in self._model.first):
            own["hessp"] = gauss_newton_products(own["hessp"])
        return minimize(self.fun, x0, jac=self.jac, bounds=bounds, **own | options)

    @property
    def _shapes(self) -> tuple[tuple[int, ...], ...]:
        layout = self._layout
        return (layout.initial,), (layout.shared,), (layout.steps, layout.per_step)

    def _sized(self, name: str, given: Any) -> Vector:
        array, layout = np.asarray(unmasked(given, name)), self._layout
        if array.size != layout.size or (array.squeeze().ndim > 1 and array.shape != self._shapes[2]):
            parts = f"{layout.initial} initial states, {layout.shared} shared controls and {self._shapes[2]} per step"
            raise ValueError(f"{name} has shape {array.shape}, but must hold {parts}")
        return array.ravel()

    def _at(self, given: ArrayLike, anew: bool = False) -> Sweeps:
        """Return the sweeps for this x. They are recent ones if there are any, unless they are to be made `anew`."""
        x, marches = finite_vector("x", self._sized("x", given)), self._marches
        for role in [role for role, sweeps in marches.items() if np.array_equal(sweeps.x, x)]:
            if not anew:
                return marches[role]
            del marches[role]
        if not self._checked:
            y = x[: self._layout.initial] if self._layout.initial else self._y0
            for k in range(self._layout.steps):
                self._model.check(Step(y, y, x[self._layout.places(k)], k))
            self._checked = True
        marches["latest"] = Sweeps(self._model, self._layout, x, self._y0, self._room)
        return marches["latest"]

    def _iterate(self, x: ArrayLike) -> Sweeps:
        sweeps = self._marches["iterate" if self._room is None else "latest"] = self._at(x)
        return sweeps


def _count(name: str, given: Any, least: int = 0) -> int:
    if not isinstance(given, Integral) or isinstance(given, bool) or int(given) < least:
        raise ValueError(f"{name} must be a whole number, at least {least}, not {given!r}")
    return int(given)
