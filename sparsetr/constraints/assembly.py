"""Puts the layer on the solver, and shows its results in the user's terms."""

import zlib
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import OptimizeResult

from sparsetr.arrays import Arrays, Vector
from sparsetr.constraints.curvature import ConstraintCurvature
from sparsetr.constraints.duals import Duals
from sparsetr.constraints.feasible_start import kept_rows
from sparsetr.constraints.forming import FormedOperator
from sparsetr.constraints.jacobian import ConstraintJacobian
from sparsetr.constraints.merit import ConstrainedPoint, Merit
from sparsetr.constraints.optimality import Optimality
from sparsetr.constraints.restarts import ConstrainedRestarts
from sparsetr.constraints.rows import Calls, ConstraintSet
from sparsetr.constraints.scales import Scales
from sparsetr.constraints.sqp import Sqp
from sparsetr.constraints.stopping import ConstrainedStopping
from sparsetr.constraints.systems import Systems
from sparsetr.evaluation import Point
from sparsetr.inputs.problem import UserProblem
from sparsetr.inputs.vectors import as_vector
from sparsetr.linalg.threads import ThreadPool
from sparsetr.objectives.caller import Caller
from sparsetr.objectives.differenced import DifferencedObjective
from sparsetr.objectives.hessians import Constant
from sparsetr.options import Options
from sparsetr.preconditioners.automatic import ALWAYS_FACTORISED
from sparsetr.runs.assembly import Assembly
from sparsetr.runs.curvature import Derivatives
from sparsetr.runs.records import Reader
from sparsetr.runs.result import AtBounds
from sparsetr.runs.run import run
from sparsetr.scaling.equilibration import log_spread
from sparsetr.sensitivity.minimiser import Minimiser, Rows
from sparsetr.termination.status import Ending, Status
from sparsetr.trust_region.loop import Solver
from sparsetr.trust_region.state import State
from sparsetr.workspace import Kept

# A resumed row must have its saved value to this share of its size.
SAME_ROW = 1e-6
# Sizes differ widely if their logarithms have this spread.
WIDE_SPREAD = 3.0


@dataclass(slots=True)
class ConstrainedState(State):
    """The state of a run with constraints."""

    duals: Duals | None = None


@dataclass(frozen=True)
class _Multipliers:
    """Those of the last success in a workspace."""

    y: Vector


class ConstrainedAssembly(Assembly):
    """The user's functions and rows, from which the loop's parts for constraints are made."""

    state_kind = ConstrainedState
    tiny = 30  # Constraints make a solve by CG longer and less sure, so a larger Hessian is worth recovering.

    def __init__(self, problem: UserProblem, options: Options, caller: Caller, pool: ThreadPool, kept: Kept) -> None:
        super().__init__(problem, options, caller, pool, kept)
        calls = Calls(self.objective, self.free, self.space, caller, options.stateful, options.maxfev)
        self._rows = ConstraintSet(problem.constraints, calls, problem.box, as_vector(problem.x0, "x0"))
        self._first: tuple[Vector, ConstraintJacobian] | None = None
        self._kept_rows = kept_rows(
            problem, self._rows, lambda nearest: run(nearest, Options(threads=1), caller.ranks, type(self))
        )
        if self._kept_rows is not None and isinstance(self.objective, DifferencedObjective):
            self.objective.confine(self._kept_rows.room_around)

    def start(self, x: Vector, saved: tuple[float, Vector] | None = None) -> Point:
        """The constraints go first if they can, so that a wrong shape is refused before f is paid for."""
        point = super().start(x, saved) if self.options.stateful else None
        self._first = self._rows.start(x)
        self._rows_at_start = self._first[0]
        sides = self.space.ranks.gather(zlib.crc32(np.concatenate(self._rows.sides).tobytes()))
        if len(set(sides)) > 1:
            raise ValueError("constraints: their limits must be the same on all MPI ranks")
        return point or super().start(x, saved)

    def lasting_entries(self, state: State) -> Arrays:
        assert isinstance(state.point, ConstrainedPoint) and isinstance(state, ConstrainedState) and state.duals
        return {
            "constr": state.point.values,
            "limits": np.array(self._rows.sides),
            "multipliers": state.point.y,
            "constr_noise": state.duals.noise,
        }

    def restart(self, state: State, lasting: Reader, x: Vector, saved: tuple[float, Vector] | None) -> Point:
        assert isinstance(state, ConstrainedState)
        if state.duals is not None:
            self._rows.resume(state.duals.columns)
        self._rows.afford(state.duals.products if state.duals else 0)
        point, values = self.start(x, saved), lasting.entry("constr")
        assert self._first is not None
        same = np.array_equal(lasting.entry("limits"), self._rows.sides)
        if same and state.duals is None:
            y = lasting.entry("multipliers")
            duals = self._first_duals(point, state.typical.size)
            state.duals = replace(duals, multipliers=y, noise=lasting.entry("constr_noise"))
        if (
            not same
            or not state.duals
            or np.any(np.abs(self._first[0] - values) > SAME_ROW * state.duals.scales.rows + state.duals.noise)
        ):
            raise ValueError(
                f"resume: {self.options.resume} is from a problem with other constraints. "
                "To start from its point, pass that as x0"
            )
        self._first = values, self._first[1]
        return point

    def first_state(self) -> State:
        if self._kept_rows is not None:
            self.problem = replace(self.problem, x0=self.free.point(self._kept_rows.anchor))
        state = super().first_state()
        assert isinstance(state, ConstrainedState)
        duals, last = self._first_duals(state.point, state.typical.size), self.kept.take(_Multipliers)
        if self.kept.lasts and not self.space.any(last is None or last.y.size != duals.multipliers.size) and last:
            duals.set_multipliers(self._plausible(last.y, state.point))
        return replace(state, duals=duals)

    def _plausible(self, y: Vector, point: Point) -> Vector:
        """Return the last multipliers if they cancel most of the gradient at this start, and otherwise zeros."""
        assert self._first is not None
        (lower, upper), box = self._rows.sides, self.free.box
        y = y * np.isfinite(np.where(y > 0, upper, lower))
        slopes = point.g, self._first[1].pulled(y, point.g)
        before, after = (
            self.space.dot(np.abs(g), np.minimum(box.room_downhill(point.x, g), np.abs(point.x))) for g in slopes
        )
        return y * (after < before / 2)

    def keep(self, state: State) -> None:
        super().keep(state)
        assert isinstance(state.point, ConstrainedPoint)
        if state.ending is not None and state.ending.status is Status.CONVERGED:
            self.kept.put(_Multipliers(state.point.y))

    def end_run(self) -> None:
        super().end_run()
        self._rows.end_run()

    def minimiser(self, state: State) -> Minimiser:
        """The user's own Hessians serve only if all are given, since the run takes the others to first order."""
        point, merit, rows = state.point, self._merit, self._rows
        assert isinstance(point, ConstrainedPoint)
        merit.duals.set_multipliers(point.y)
        merit.accept(point)
        plain, (lower, upper) = super().minimiser(state), rows.sides
        slack = np.minimum(point.values - lower, upper - point.values)
        return replace(
            plain,
            routes=plain.routes if rows.hessians_known else plain.routes[-1:],
            evaluate=lambda x: merit.evaluate(x).point(),
            constant=plain.constant and rows.linear,
            rows=Rows(slack, point.y, lower == upper, point.jacobian.norms, point.jacobian.formed),
        )

    def known_at(self, state: State) -> list[Vector]:
        assert isinstance(state, ConstrainedState) and state.duals is not None
        values = state.point.values if isinstance(state.point, ConstrainedPoint) else self._rows_at_start
        return [*super().known_at(state), values, state.duals.multipliers, *self._rows.sides]

    def values_at(self, x: Vector) -> Vector:
        if self._kept_rows is not None:
            x = self.free.box.clip(x + self._kept_rows.shift_inside(x))
        f = super().values_at(x)
        return np.r_[f, self._rows.values(x)] if np.isfinite(f[0]) else f

    def solver(self, state: State) -> Solver:
        assert isinstance(state, ConstrainedState) and state.duals is not None and self._first is not None
        problem, duals, rows = self.problem, state.duals, self._rows
        merit = self._merit = Merit(self.objective, rows, duals, self._kept_rows)
        state.replace_point(merit.point(state.point, *self._first, duals.multipliers))
        self._first = None
        parts = self.curvature_parts(self._of_lagrangian(merit, state), state)
        from_gradients = problem.hess is None and problem.hessp is None and problem.hess_approx is None
        if from_gradients and state.quasi_newton.active and not state.quasi_newton.steps:
            self._scale_first_matrix(state, duals.scales)

        systems = Systems(
            parts.newton_cg, self.options.preconditioner, FormedOperator(self.space), self.analyses.saddle
        )
        quadratic = isinstance(problem.hess, Constant) and rows.linear
        sqp = Sqp(merit, parts.variables, parts.provider(), systems, self.tolerances, state, quadratic)
        differenced = isinstance(problem.jac, str) or bool(rows.differenced)
        finish_by_newton = problem.hessp is not None or self.space.global_size > ALWAYS_FACTORISED
        restarts = ConstrainedRestarts(sqp, differenced, finish_by_newton)
        return Solver(state, sqp, sqp.method, ConstrainedStopping(sqp, differenced), restarts)

    def _scale_first_matrix(self, state: State, scales: Scales) -> None:
        """Take B_0 from the sizes of the variables, if they differ widely. A check by products would not pay."""
        space, memory = self.space, state.persistent.memory
        assert memory is not None
        weights = space.weights / scales.x**2 if log_spread(space, scales.x) > WIDE_SPREAD else space.weights
        memory.start_from(weights * (scales.f * space.global_size / space.dot(scales.x, scales.x, weights)))
        state.rescaling.postpone()

    def _first_duals(self, point: Point, size: Vector) -> Duals:
        assert self._first is not None
        (values, jacobian), rows = self._first, self._rows
        scales = Scales.at_start(self.free.box, point, jacobian, rows.violations(values), ~rows.curved, size)
        return Duals(np.zeros(values.size), np.zeros(values.size), scales)

    def _of_lagrangian(self, lagrangian: Merit, state: State) -> Derivatives:
        """The derivatives of f + y'c, for the estimate y of the multipliers."""
        of_f, rows = self.derivatives(state), self._rows
        derivatives = replace(of_f, gradient=lagrangian.gradient, differences=None)
        if of_f.hessian is None or rows.linear:
            return derivatives
        curvature = ConstraintCurvature(of_f.hessian, lagrangian, self.variables(state), state.persistent.product_steps)
        partly = of_f.hess_approx is None and not rows.hessians_known
        if partly and self.problem.hess is not None:
            derivatives = replace(derivatives, hess_approx=curvature.assembled_part)
        return replace(derivatives, hessian=curvature.whole)

    def snapshot(self, state: State) -> OptimizeResult:
        result, point = super().snapshot(state), state.point
        assert isinstance(point, ConstrainedPoint)
        result.update(
            constr=[point.values[rows].copy() for rows in self._rows.slices],
            constr_violation=float(np.abs(self._rows.violations(point.values)).max(initial=0.0)),
            v=[point.y[rows].copy() for rows in self._rows.slices],
            constr_nfev=[block.values_taken for block in self._rows.blocks],
            constr_njev=[block.jacobians_taken for block in self._rows.blocks],
        )
        return result

    def at_bounds(self, state: State) -> AtBounds:
        point = state.point
        assert isinstance(point, ConstrainedPoint) and isinstance(state, ConstrainedState) and state.duals is not None
        active = Optimality(point, self._rows, self.free.box, state.duals).active_mask()
        return AtBounds(active, self.free.extend(point.g, point.full_gradient))

    def result(self, state: State, ending: Ending) -> OptimizeResult:
        point, result = state.point, super().result(state, ending)
        assert isinstance(point, ConstrainedPoint) and isinstance(state, ConstrainedState) and state.duals is not None
        if self.problem.bounded:
            result.v.append(-result.multipliers)
        if ending in (Ending.INFEASIBLE, Ending.UNMET):
            violations = self._rows.violations(point.values)
            row = int(np.argmax(np.abs(violations) / state.duals.scales.rows))
            side = "above its upper" if violations[row] > 0 else "below its lower"
            result.message += f" The worst is {self._rows.name(row)}, which is {abs(violations[row]):.3g} {side} limit."
        return result
