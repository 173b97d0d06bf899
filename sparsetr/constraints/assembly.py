"""Puts the layer on the solver, and shows its results in the user's terms."""

import zlib
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import OptimizeResult

from sparsetr.arrays import Arrays, Vector
from sparsetr.constraints.correction import ConstraintCorrection
from sparsetr.constraints.curvature import ConstraintCurvature
from sparsetr.constraints.duals import Duals
from sparsetr.constraints.feasibility import Feasibility, typical_sizes
from sparsetr.constraints.iterates import typical_moves
from sparsetr.constraints.jacobian import ConstraintJacobian
from sparsetr.constraints.lagrangian import ConstrainedPoint, Lagrangian
from sparsetr.constraints.provider import AugmentedCurvature
from sparsetr.constraints.rows import Calls, ConstraintSet
from sparsetr.constraints.semismooth import SemismoothNewton
from sparsetr.constraints.sqp import SqpIterates
from sparsetr.constraints.updates import MultiplierUpdate
from sparsetr.constraints.woodbury import WoodburyChoice
from sparsetr.correctors.line_search import Backtracking
from sparsetr.evaluation import Point
from sparsetr.inputs.problem import UserProblem
from sparsetr.inputs.vectors import as_vector
from sparsetr.linalg.threads import ThreadPool
from sparsetr.objectives.caller import Caller
from sparsetr.options import Options
from sparsetr.runs.assembly import Assembly
from sparsetr.runs.curvature import Derivatives
from sparsetr.runs.records import Reader
from sparsetr.steps.selection import StepSelection
from sparsetr.termination.status import Ending
from sparsetr.trust_region.acceptance import StepAcceptance
from sparsetr.trust_region.loop import Solver
from sparsetr.trust_region.measures import StoppingTest
from sparsetr.trust_region.method import default_method
from sparsetr.trust_region.requested import RequestTest
from sparsetr.trust_region.sampling import NoiseSampler
from sparsetr.trust_region.state import State

# A resumed row must have its saved value to this share of its size.
SAME_ROW = 1e-6


@dataclass(slots=True)
class ConstrainedState(State):
    duals: Duals | None = None


class ConstrainedAssembly(Assembly):
    state_kind, choice_kind = ConstrainedState, WoodburyChoice
    tiny = 30  # Constraints make a solve by CG longer and less sure, so a larger Hessian is worth recovering.

    def __init__(self, problem: UserProblem, options: Options, caller: Caller, pool: ThreadPool) -> None:
        super().__init__(problem, options, caller, pool)
        calls = Calls(self.objective, self.free, self.space, caller, options.stateful)
        self._rows = ConstraintSet(problem.constraints, calls, problem.box, as_vector(problem.x0, "x0"))
        self._first: tuple[Vector, ConstraintJacobian] | None = None
        self._new_merit = True

    def start(self, x: Vector, saved: tuple[float, Vector] | None = None) -> Point:
        """The constraints go first if they can, so that a wrong shape is refused before f is paid for."""
        point = super().start(x, saved) if self.options.stateful else None
        self._first = self._rows.start(x)
        sides = self.space.ranks.gather(zlib.crc32(np.concatenate(self._rows.sides).tobytes()))
        if len(set(sides)) > 1:
            raise ValueError("constraints: their limits must be the same on all MPI ranks")
        return point or super().start(x, saved)

    def lasting_entries(self, state: State) -> Arrays:
        assert isinstance(state.point, ConstrainedPoint) and isinstance(state, ConstrainedState) and state.duals
        return {
            "constr": state.point.values,
            "limits": np.array(self._rows.sides),
            # Until the end, the first-order update y is spoilt by the violation, which the penalty magnifies.
            "multipliers": state.duals.multipliers if state.ending is None else state.point.y,
            "constr_noise": state.duals.noise,
        }

    def restart(self, state: State, lasting: Reader, x: Vector, saved: tuple[float, Vector] | None) -> Point:
        assert isinstance(state, ConstrainedState)
        if state.duals is not None:
            self._rows.resume(state.duals.columns)
        self._rows.afford(state.statistics.longest)
        point, values = self.start(x, saved), lasting.entry("constr")
        assert self._first is not None
        same = np.array_equal(lasting.entry("limits"), self._rows.sides)
        self._new_merit = state.duals is None
        if same and state.duals is None:
            y = lasting.entry("multipliers")
            duals = self._first_duals(point, state.typical.size)
            state.duals = replace(duals, multipliers=y, estimate=y, noise=lasting.entry("constr_noise"))
        if (
            not same
            or not state.duals
            or np.any(np.abs(self._first[0] - values) > SAME_ROW * state.duals.sizes + state.duals.noise)
        ):
            raise ValueError(
                f"resume: {self.options.resume} is from a problem with other constraints. "
                "To start from its point, pass that as x0"
            )
        self._first = values, self._first[1]
        return point

    def first_state(self) -> State:
        state = super().first_state()
        assert isinstance(state, ConstrainedState)
        return replace(state, duals=self._first_duals(state.point, state.typical.size))

    def solver(self, state: State) -> Solver:
        assert isinstance(state, ConstrainedState) and state.duals is not None and self._first is not None
        lagrangian = Lagrangian(self.objective, self._rows, state.duals)
        point, self._first = lagrangian.rated(state.point, *self._first), None
        if self._new_merit:
            state.change_objective(self.space, self.free.box, point)
        else:
            state.replace_point(point)
        lagrangian.accept(point)

        parts = self.curvature_parts(self._of_lagrangian(lagrangian, state), state)
        variables, newton_cg = parts.variables, parts.newton_cg
        provider = AugmentedCurvature(
            parts.provider(), lagrangian, variables.scaling, newton_cg, parts.exact, lambda: iterates.change()
        )
        iterates: SqpIterates = SqpIterates(
            lagrangian, variables, provider, state.active_set.model, newton_cg, self.tolerances, state
        )
        selection = SemismoothNewton(StepSelection(newton_cg, state.active_set), iterates)
        feasibility, sampler = Feasibility(iterates, self.options.tol), NoiseSampler(lagrangian, variables, state)
        # Where the constraints are curved, a poor step is corrected and not shortened.
        corrector = Backtracking(newton_cg) if self._rows.linear else ConstraintCorrection(selection, feasibility)
        method = default_method(selection.step, (corrector,), StepAcceptance(sampler, state))
        stopping = StoppingTest(RequestTest(self.tolerances, state, feasibility.met), sampler, state)
        return Solver(state, iterates, method, stopping, MultiplierUpdate(iterates, state, selection, feasibility))

    def _first_duals(self, point: Point, size: Vector) -> Duals:
        assert self._first is not None
        values, jacobian = self._first
        moves = typical_moves(self.space, self.free.box, size, np.where(size > 0, 0.0, 1.0))
        reach, violations, change = typical_sizes(self.space, moves, point, jacobian, self._rows.violations(values))
        return Duals.first(reach, violations, change or max(abs(point.f), 1.0), self._rows.linear)

    def _of_lagrangian(self, lagrangian: Lagrangian, state: State) -> Derivatives:
        """The derivatives of f + y'c, for the estimate y of the multipliers."""
        of_f, rows = self.derivatives(state), self._rows
        derivatives = replace(
            of_f, gradient=lambda x: lagrangian.gradient(x, lagrangian.duals.estimate), differences=None
        )
        if of_f.hessian is None or rows.linear:
            return derivatives
        curvature = ConstraintCurvature(of_f.hessian, lagrangian, self.variables(state), state.persistent.product_steps)
        partly = of_f.hess_approx is None and not all(block.linear or block.constraint.hess for block in rows.blocks)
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

    def result(self, state: State, ending: Ending, lagrangian_gradient: Vector | None = None) -> OptimizeResult:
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
