"""Puts the layer on the solver, and shows its results in the user's terms."""

import zlib
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from sparsetr.arrays import Arrays, Vector
from sparsetr.constraints.correction import Correction, Unsearched
from sparsetr.constraints.curvature import ConstraintCurvature, LagrangianSource
from sparsetr.constraints.duals import Duals
from sparsetr.constraints.feasibility import Feasibility, typical_sizes
from sparsetr.constraints.iterates import typical_moves
from sparsetr.constraints.jacobian import ConstraintJacobian
from sparsetr.constraints.lagrangian import ConstrainedPoint, Lagrangian
from sparsetr.constraints.rows import Calls, ConstraintSet
from sparsetr.constraints.semismooth import SemismoothNewton
from sparsetr.constraints.sqp import SqpIterates
from sparsetr.constraints.updates import MultiplierUpdate
from sparsetr.constraints.woodbury import WoodburyChoice
from sparsetr.differences.colouring import Colouring, full_colouring
from sparsetr.inputs.problem import UserProblem
from sparsetr.inputs.vectors import as_vector
from sparsetr.linalg.threads import ThreadPool
from sparsetr.objectives.calls import Caller
from sparsetr.objectives.evaluation import Point
from sparsetr.options import Options
from sparsetr.runs.assembly import Assembly
from sparsetr.runs.records import Reader
from sparsetr.termination.status import Ending
from sparsetr.trust_region.loop import Solver
from sparsetr.trust_region.state import State

# Up to this size the whole Hessian is recovered from products, since rows make a solve by CG longer and less sure.
RECOVERED = 30
# A resumed row must have its saved value to this share of its size.
SAME_ROW = 1e-6


@dataclass(slots=True)
class ConstrainedState(State):
    duals: Duals | None = None


class ConstrainedAssembly(Assembly):
    state_kind, choice_kind = ConstrainedState, WoodburyChoice

    def __init__(self, problem: UserProblem, options: Options, caller: Caller, pool: ThreadPool) -> None:
        super().__init__(problem, options, caller, pool)
        calls = Calls(self.objective, self.free, self.space, caller, options.stateful)
        self._rows = ConstraintSet(problem.constraints, calls, problem.box, as_vector(problem.x0, "x0"))
        self._first: tuple[Vector, ConstraintJacobian] | None = None

    def start(self, x: Vector, *known: Any) -> Point:
        """The constraints go first if they can, so that a wrong shape is refused before f is paid for."""
        point = super().start(x, *known) if self.options.stateful else None
        self._first = self._rows.start(x)
        sides = self.space.ranks.gather(zlib.crc32(np.concatenate(self._rows.sides).tobytes()))
        if len(set(sides)) > 1:
            raise ValueError("constraints: their limits must be the same on all MPI ranks")
        return point or super().start(x, *known)

    def marks(self, state: State) -> Arrays:
        assert isinstance(state.point, ConstrainedPoint)
        return {"constr": state.point.values, "limits": np.array(self._rows.sides)}

    def restart(self, state: State, saved: Reader, x: Vector, *known: Any) -> Point:
        assert isinstance(state, ConstrainedState) and state.duals is not None
        self._rows.resume(state.duals.columns)
        self._rows.afford(state.work.longest)
        point, duals = self.start(x, *known), state.duals
        assert self._first is not None
        same = np.array_equal(saved.entry("limits"), self._rows.sides)
        if not same or np.any(np.abs(self._first[0] - saved.entry("constr")) > SAME_ROW * duals.sizes + duals.noise):
            raise ValueError(
                f"resume: {self.options.resume} is from a problem with other constraints. "
                "To start from its point, pass that as x0"
            )
        self._first = saved.entry("constr"), self._first[1]
        return point

    def first_state(self) -> State:
        state = super().first_state()
        assert self._first is not None
        (values, jacobian), size = self._first, state.spans.size
        moves = typical_moves(self.space, self.free.box, size, np.where(size > 0, 0.0, 1.0))
        reach, violations, change = typical_sizes(
            self.space, moves, state.point, jacobian, self._rows.violations(values)
        )
        duals = Duals.first(reach, violations, change or max(abs(state.point.f), 1.0), self._rows.linear)
        return ConstrainedState(**{field.name: getattr(state, field.name) for field in fields(State)}, duals=duals)

    def solver(self, state: State) -> Solver:
        assert isinstance(state, ConstrainedState) and state.duals is not None and self._first is not None
        duals, given, rows, options = state.duals, self.given, self._rows, self.options
        lagrangian = Lagrangian(self.objective, rows, duals)
        point, self._first = lagrangian.rated(state.point, *self._first), None
        if state.nit:
            state.stand_at(point)
        else:
            state.change_objective(self.space, self.free.box, point)
        lagrangian.keep(point.x)
        given = replace(given, gradient=lambda x: lagrangian.gradient(x, duals.estimate))
        if given.hessian is not None and not rows.linear:
            curvature = ConstraintCurvature(given.hessian, lambda: source)
            partly = given.stand_in is None and not all(b.linear or b.constraint.hess for b in rows.blocks)
            given = replace(given, hessian=curvature.whole)
            if partly and self.problem.hess is not None:
                given = replace(given, stand_in=curvature.assembled_part)
        plain, planner = self.curvature_parts(state, given)
        source: LagrangianSource = LagrangianSource(**vars(plain), lagrangian=lagrangian, points=[point])
        iterates = SqpIterates(lagrangian, source, planner, options.ftol, state)
        stepper = SemismoothNewton(planner, state.centring, state.stretch, iterates)
        steering = MultiplierUpdate(
            lagrangian, source, planner, iterates, state, stepper, Feasibility(iterates, options.tol)
        )
        solver = self.around(iterates)
        if not rows.linear:
            solver = replace(solver, backtracking=Unsearched(**vars(solver.backtracking)))
        return replace(
            solver,
            stepper=stepper,
            bending=Correction(lagrangian, iterates, state, stepper, steering.feasibility),
            remedies=steering,
        )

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

    def result(self, state: State, ending: Ending, pressure: Vector | None = None) -> OptimizeResult:
        point = state.point
        assert isinstance(point, ConstrainedPoint) and isinstance(state, ConstrainedState) and state.duals is not None
        result = super().result(state, ending, self.free.extend(point.g, point.full_gradient))
        if self.problem.bounded:
            result.v.append(-result.multipliers)
        if ending in (Ending.INFEASIBLE, Ending.UNMET):
            violations = self._rows.violations(point.values)
            row = int(np.argmax(np.abs(violations) / state.duals.sizes))
            side = "above its upper" if violations[row] > 0 else "below its lower"
            result.message += f" The worst is {self._rows.name(row)}, which is {abs(violations[row]):.3g} {side} limit."
        return result

    def _colouring(self) -> Colouring | None:
        n = self.space.size
        if (
            self._automatic
            and self.problem.hess_sparsity is None
            and 0 < n <= RECOVERED
            and self.space.ranks.count == 1
        ):
            return full_colouring(n)
        return super()._colouring()
