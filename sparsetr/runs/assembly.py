"""Puts a solver together from a checked problem and its options."""

from contextlib import suppress
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult
from scipy.sparse import issparse

from sparsetr.arrays import EPS, Arrays, Vector
from sparsetr.correctors.line_search import Backtracking
from sparsetr.correctors.second_order import SecondOrderCorrection
from sparsetr.curvature.newton import Given, HessianSource, HessianState
from sparsetr.differences.colouring import Colouring, full_colouring
from sparsetr.differences.gradient import GradientSteps
from sparsetr.hessians.matrices import assembled
from sparsetr.inputs.problem import UserProblem
from sparsetr.inputs.vectors import as_vector, positive_vector
from sparsetr.linalg.box import FreeVariables
from sparsetr.linalg.space import Space
from sparsetr.linalg.threads import ThreadPool
from sparsetr.objectives.calls import Caller
from sparsetr.objectives.evaluation import Counts, Point
from sparsetr.objectives.hessians import CHEAP, Constant, UserCurvature
from sparsetr.objectives.quadratic import QuadraticObjective
from sparsetr.objectives.user import IGNORES_X, FitGradient, UserObjective
from sparsetr.objectives.values import DifferencedObjective, complex_step_gradient
from sparsetr.options import Options
from sparsetr.preconditioners.choice import Choice
from sparsetr.runs.records import Reader
from sparsetr.runs.result import final_result, snapshot
from sparsetr.scaling.typical import TypicalX
from sparsetr.steps.selection import StepSelection
from sparsetr.subproblems.solvers import SubproblemSolver, Work
from sparsetr.termination.stagnation import Stagnation
from sparsetr.termination.status import Ending, Stop
from sparsetr.trust_region.acceptance import StepAcceptance
from sparsetr.trust_region.iterates import Iterates
from sparsetr.trust_region.loop import Solver
from sparsetr.trust_region.probe import Stall
from sparsetr.trust_region.restarts import Restarts
from sparsetr.trust_region.state import State
from sparsetr.trust_region.stopping import Stopping

# The curvature memory's default size in vectors: as many as fit in 512 MB, within these limits.
LEAST_MEMORY, MOST_MEMORY, MEMORY_ENTRIES = 40, 400, 2**26
# Iterations that are kept from secant steps, as enough for Newton's method.
KEPT_FOR_NEWTON = 200
# Up to this size, the products that give the whole matrix are about as many as one solve by CG takes.
FEW = 10


class Assembly:
    """The user's functions on the free variables, from which a state and its solver are made."""

    state_kind, choice_kind = State, Choice

    def __init__(self, problem: UserProblem, options: Options, caller: Caller, pool: ThreadPool) -> None:
        self.problem, self.options = problem, options
        self.free = free = FreeVariables(problem.box)
        if not caller.ranks.sum(free.full_size):
            raise ValueError("x0 is empty: there is nothing to minimise over")
        weights = problem.metric if problem.x_scale is None else problem.metric / problem.x_scale**2
        self.space = space = Space(free.restrict(weights), caller.ranks, pool)
        self.objective = self._objective(caller)
        self._user = UserCurvature(self.objective, problem.args, free, space, caller, problem.needs_entries(options))
        self._automatic = options.preconditioner == "auto" and problem.hess_approx is None
        self.given = self._given()

    @property
    def squares(self) -> FitGradient | None:
        """The sum of squares behind the gradient, if it is that of one."""
        return self.problem.jac if isinstance(self.problem.jac, FitGradient) else None

    def fresh_work(self) -> Work:
        return Work() if self.options.subproblem == "auto" else Work(self.options.subproblem)

    def start(self, x: Vector, *known: Any) -> Point:
        """The first point of a run. The arguments are those of `UserObjective.start`."""
        return self.objective.start(x, *known)

    def marks(self, state: State) -> Arrays:
        """What a checkpoint needs, besides f and the bounds, to tell this problem from another."""
        return {}

    def restart(self, state: State, saved: Reader, x: Vector, *known: Any) -> Point:
        """`start` for a run that takes up this state, with a check of its marks."""
        return self.start(x, *known)

    def first_state(self) -> State:
        problem, free, space = self.problem, self.free, self.space
        x0 = free.restrict(as_vector(problem.x0, "x0"))
        spans = TypicalX.at_start(free.box, x0, None if problem.x_scale is None else free.restrict(problem.x_scale))
        slope_steps = self.begin_differences(None, spans.size)
        point = self.start(free.box.moved_inside(x0, spans.cautious_sizes(space)))
        self.objective.keep(point.x)
        with suppress(Stop):  # The loop will meet a spent budget for itself.
            spans = spans.felt(space, free.box, point.x, point.f, point.g, self.objective.value)
        headway = Stagnation(point.f)
        headway.note_size(max(space.largest(point.x), space.largest(spans.size)))
        return State(
            point,
            self.objective.counts,
            spans,
            point.f,
            headway,
            HessianState.at_start(space.weights, self.given),
            radius=self.options.initial_radius or np.inf,
            work=self.fresh_work(),
            fit=self.squares.fit if self.squares else None,
            slope_steps=slope_steps,
        )

    def begin_differences(self, saved: GradientSteps | None, size: Vector) -> GradientSteps | None:
        """The steps for differences of f, if it needs any: the saved ones, or else a first guess from these sizes."""
        if not isinstance(self.objective, DifferencedObjective):
            return None
        options, n, step = self.options, self.free.full_size, None
        if (absolute := positive_vector(options.eps, "eps", n)) is not None:
            step = self.free.restrict(absolute)
        if (relative := positive_vector(options.finite_diff_rel_step, "finite_diff_rel_step", n)) is not None:
            step = self.free.restrict(relative) * np.where(size > 0, size, 1.0)
        self.objective.begin(steps := saved or GradientSteps.first(size, step, central=self.problem.jac == "3-point"))
        return steps

    def solver(self, state: State) -> Solver:
        source, planner = self.curvature_parts(state, self.given)
        return self.around(Iterates(self.objective, source, planner, self.options.ftol, state))

    def curvature_parts(self, state: State, given: Given) -> tuple[HessianSource, SubproblemSolver]:
        """Where H comes from, and what solves with it."""
        options, space, box = self.options, self.space, self.free.box
        state.knowledge.suit(given)
        state.rate(space, box)
        tol, option = max(options.tol, 4 * EPS), options.preconditioner
        own = self._user.preconditioner(option) if callable(option) else option
        choice = self.choice_kind(own, state.selection, stand_in=given.stand_in is not None)
        source = HessianSource(
            lambda: state.nit + state.work.iterations, space, box, state.spans, given, state.knowledge
        )
        return source, SubproblemSolver(options.subproblem, self._automatic, given.of_fit, tol, choice, state.work)

    def around(self, iterates: Iterates) -> Solver:
        """The solver that the other steps make with these."""
        objective, source, planner, state = iterates.objective, iterates.source, iterates.planner, iterates.state
        referee = StepAcceptance(objective, source, state)
        return Solver(
            state,
            iterates,
            StepSelection(planner, state.centring, state.stretch),
            Backtracking(objective, iterates, state, planner.shifted),
            SecondOrderCorrection(objective, iterates, state),
            referee,
            Stopping(self.space, self.free.box, self.options, planner.tol, Stall(planner.tol, referee, state), state),
            Restarts(objective, source, planner, iterates, state),
        )

    def snapshot(self, state: State) -> OptimizeResult:
        return snapshot(state, self.free)

    def result(self, state: State, ending: Ending, pressure: Vector | None = None) -> OptimizeResult:
        """`pressure` is the gradient that the bounds hold, if that is not the user's."""
        result = final_result(self.snapshot(state), state, self.free, ending, pressure)
        if self.objective.found_stateful:
            result.message += f" {IGNORES_X}"
        return result

    def _objective(self, caller: Caller) -> UserObjective:
        problem, options, counts = self.problem, self.options, Counts()
        rest = problem.args, self.free, self.space, caller, counts, options.stateful, options.maxfev
        if isinstance(given := problem.hess, Constant) and issparse(given.matrix) and self.free.indices is None:
            return QuadraticObjective(assembled(self.space, given.matrix), given.linear, problem.fun, None, *rest)
        if not isinstance(problem.jac, str):
            return UserObjective(problem.fun, problem.jac, *rest)
        if problem.jac == "cs":
            return UserObjective(problem.fun, complex_step_gradient(problem.fun, counts), *rest)
        return DifferencedObjective(problem.fun, *rest)

    def _given(self) -> Given:
        problem, options, user, counts = self.problem, self.options, self._user, self.objective.counts
        hessian = None
        if problem.hess is not None:
            hessian = user.from_hess(problem.hess)
        elif problem.hessp is not None:
            hessian = user.from_hessp(problem.hessp)
        colouring, capacity = self._colouring(), self._capacity()
        return Given(
            self.objective.gradient,
            hessian,
            None if problem.hess_approx is None else user.stand_in(problem.hess_approx),
            colouring,
            lambda: counts.njev + counts.nhev,
            capacity,
            always_memory=options.preconditioner == "lowrank",
            lead=self._lead(colouring is not None) if capacity else 0,
            of_fit=self.squares is not None,
        )

    def _colouring(self) -> Colouring | None:
        n, pattern = self.space.size, self.problem.hess_sparsity
        if pattern is not None and n:
            return Colouring(self.free.restrict_matrix(pattern))
        return full_colouring(n) if self._automatic and 0 < n <= FEW and self.space.ranks.count == 1 else None

    def _capacity(self) -> int:
        """The pairs that the curvature memory may hold."""
        option, n = self.options.preconditioner, self.space.global_size
        if option not in ("auto", "lowrank") and not callable(option):
            return 0
        vectors = self.options.memory or min(max(LEAST_MEMORY, MEMORY_ENTRIES // max(n, 1)), MOST_MEMORY)
        return max(2, min(vectors // 2, 2 * n + 2))

    def _lead(self, coloured: bool) -> float:
        """The most iterations that secant steps may take."""
        problem, options = self.problem, self.options
        most = 50 + 5 * self.space.global_size  # They would pay for several whole Hessians.
        if problem.hess is not None or problem.hess_sparsity is not None or callable(options.preconditioner):
            return 0
        if problem.hessp is None:
            return most
        if coloured or options.subproblem != "auto" or options.preconditioner != "auto":
            return 0
        if getattr(problem.hessp, CHEAP, False) and problem.hess_approx is None:
            return 0
        if options.checkpoint is not None or options.resume is not None:
            return most
        # Neither budget counts products, so in a run that cannot be resumed each keeps room for Newton steps.
        budget = min(options.maxiter, options.maxfev or options.maxiter)
        return min(most, max(budget // 4, budget - KEPT_FOR_NEWTON))
