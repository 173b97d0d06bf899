"""Puts a solver together from a checked problem and its options."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import astuple, replace

import numpy as np
from scipy.optimize import OptimizeResult
from scipy.sparse import issparse

from sparsetr.arrays import Arrays, Vector
from sparsetr.correctors.extrapolation import Extrapolation
from sparsetr.correctors.line_search import Backtracking
from sparsetr.curvature.approximations import Approximations
from sparsetr.curvature.provider import Provider
from sparsetr.curvature.quasi_newton import QuasiNewtonPhase
from sparsetr.differences.gradient import first_steps
from sparsetr.evaluation import Point
from sparsetr.hessians.matrices import AssembledHessian, SparseHessian, assembled
from sparsetr.hessians.operator import BadHessian
from sparsetr.inputs.problem import UserProblem
from sparsetr.inputs.vectors import as_vector, positive_vector
from sparsetr.linalg.analyses import Analyses
from sparsetr.linalg.box import FreeVariables
from sparsetr.linalg.numbering import RenumberedVariables, is_scattered, reordering_of
from sparsetr.linalg.space import Space
from sparsetr.linalg.threads import ThreadPool
from sparsetr.objectives.base import BadStart, CallContext, CountedObjective
from sparsetr.objectives.caller import Caller
from sparsetr.objectives.differenced import DifferencedObjective, complex_step_gradient
from sparsetr.objectives.hessians import GAUSS_NEWTON, Constant, UserCurvature
from sparsetr.objectives.quadratic import QuadraticObjective
from sparsetr.objectives.user import IGNORES_X, with_gradient
from sparsetr.options import Options
from sparsetr.preconditioners.choice import Choice
from sparsetr.quasi_newton.known_part import Structure
from sparsetr.runs.curvature import CurvatureParts, CurvaturePlan, Derivatives, newton_cg_for
from sparsetr.runs.records import Reader
from sparsetr.runs.result import AtBounds, active_mask, final_result, snapshot
from sparsetr.runs.sequence import Sequence
from sparsetr.scaling.diagonal import DiagonalScaling
from sparsetr.scaling.typical import TypicalX
from sparsetr.scaling.variables import ScaledVariables
from sparsetr.sensitivity.minimiser import Minimiser, SecondDerivatives
from sparsetr.steps.selection import StepSelection
from sparsetr.subproblems.model import ScaledModel
from sparsetr.subproblems.statistics import SolveStatistics
from sparsetr.termination.backward_error import curvature_at_answer
from sparsetr.termination.drift import Drift
from sparsetr.termination.requests import Tolerances
from sparsetr.termination.stagnation import Stagnation
from sparsetr.termination.status import Ending, Stop
from sparsetr.trust_region.acceptance import StepAcceptance
from sparsetr.trust_region.iterates import Iterates
from sparsetr.trust_region.loop import Solver
from sparsetr.trust_region.measures import StoppingTest
from sparsetr.trust_region.method import Method, default_method, published_method
from sparsetr.trust_region.requested import RequestTest
from sparsetr.trust_region.restarts import Restarts
from sparsetr.trust_region.sampling import NoiseSampler
from sparsetr.trust_region.state import PersistentState, State
from sparsetr.workspace import Kept

# f still has its value at the answer if it repeats to this fraction of that value and of its decrease.
SAME_VALUE = 1e-6


class Assembly:
    """The user's functions on the free variables, from which a state and its solver are made.

    Least squares and constraints each have a subclass.
    """

    state_kind = State
    # Up to this size, the whole Hessian costs about as many products as one solve by CG.
    tiny = 10

    def __init__(self, problem: UserProblem, options: Options, caller: Caller, pool: ThreadPool, kept: Kept) -> None:
        self.problem, self.options, self.kept = problem, options, kept
        self.analyses = kept.get(Analyses) or kept.put(Analyses())
        self.free = FreeVariables(problem.box)
        if not caller.ranks.sum(self.free.full_size):
            raise ValueError("x0 is empty: there is nothing to minimise over")
        weights = problem.metric if problem.x_scale is None else problem.metric / problem.x_scale**2
        self.space = Space(self.free.restrict(weights), caller.ranks, pool)
        self.quadratic = self._quadratic_form()
        context = CallContext(self.free, self.space, caller, options.stateful, options.maxfev)
        self.objective = self.make_objective(context)
        self.user = UserCurvature(self.objective, problem.args, problem.needs_entries(options), self.analyses)
        self.plan = CurvaturePlan.of(problem, options, self.free, self.space, self.tiny)
        self.tolerances = Tolerances(options.tol, options.ftol, options.gtol, options.fatol, options.ftarget)
        plan, option = self.plan, options.preconditioner
        route = type(self), plan.has_entries, plan.capacity, plan.quasi_newton_steps > 0, callable(option) or option
        # A resumed run has a state of its own, and leaves the workspace as it is.
        usable = kept if options.resume is None else Kept()
        self.sequence = Sequence(usable, (*route, problem.hess_approx is None), self.free, self.space)

    def _quadratic_form(self) -> tuple[AssembledHessian, Vector] | None:
        """Return H and c if f is a sparse quadratic with no fixed variable.

        If H is scattered and is the problem's only matrix, the whole run takes the numbering that suits its products.
        """
        problem, hess = self.problem, self.problem.hess
        if not (isinstance(hess, Constant) and issparse(hess.matrix) and self.free.indices is None):
            return None
        if problem.constraints or problem.hess_approx is not None or not is_scattered(hess.matrix):
            return assembled(self.space, hess.matrix, planned=self.analyses.hessian), hess.linear
        numbering = reordering_of(self.space, hess.matrix, self.analyses.hessian)
        self.free = RenumberedVariables(problem.box, numbering)
        self.space = self.space.weighted(numbering.inward(self.space.weights))
        return SparseHessian(self.space, numbering.matrix(hess.matrix)), numbering.inward(hess.linear)

    def make_objective(self, context: CallContext) -> CountedObjective:
        """Return the objective that suits the way in which the user gives the gradient."""
        fun, jac, args = self.problem.fun, self.problem.jac, self.problem.args
        if self.quadratic is not None:
            return QuadraticObjective(*self.quadratic, context)
        if not isinstance(jac, str):
            return with_gradient(fun, jac, args, context)
        if jac == "cs":
            return with_gradient(fun, complex_step_gradient(fun, self.problem.mapper, context), args, context)
        return DifferencedObjective(fun, args, self.problem.mapper, context)

    def first_state(self) -> State:
        """Evaluate f at the start, moved inside the bounds, and return the state there."""
        problem, free, space, objective = self.problem, self.free, self.space, self.objective
        x0 = free.restrict(as_vector(problem.x0, "x0"))
        typical = TypicalX.at_start(free.box, x0, None if problem.x_scale is None else free.restrict(problem.x_scale))
        persistent = self.with_differences(self.first_persistent_state(), typical.size)
        inside = free.box.moved_inside(x0, typical.filled_in(space).size)
        try:
            point = self.start(inside)
        except BadStart as error:
            raise error.after_move(as_vector(problem.x0, "x0"), free.point(inside)) from error.__cause__
        objective.accept(point)
        with suppress(Stop):  # If a budget runs out here, the main loop will report it.
            typical = typical.without_negligible(
                space, free.box, point.x, point.f, point.g, lambda x: objective.evaluate(x).f
            )
        state = self.state_at(point, typical, persistent)
        state.note_start(space, free.box)
        return state

    def first_persistent_state(self) -> PersistentState:
        """Return the initial value of what a run learns about its problem, such as the scaling."""
        structure = Structure(has_sparse_part=self.plan.quasi_newton_steps > 0)
        return PersistentState(DiagonalScaling(self.space.weights), structure=structure)

    def state_at(self, point: Point, typical: TypicalX, persistent: PersistentState) -> State:
        """Return the state of a run that has yet to take a step from this point."""
        return self.state_kind(
            point,
            self.objective.counts,
            typical,
            point.f,
            Stagnation(point.f),
            Drift(point.x),
            QuasiNewtonPhase(active=self.plan.quasi_newton_steps > 0),
            persistent,
            radius=self.options.initial_radius or np.inf,
            statistics=self.first_statistics(),
        )

    def first_statistics(self) -> SolveStatistics:
        return SolveStatistics() if self.options.subproblem == "auto" else SolveStatistics(self.options.subproblem)

    def with_differences(self, persistent: PersistentState, size: Vector) -> PersistentState:
        """Give the objective its finite-difference steps, and return `persistent` with them.

        They are those of `persistent` if it has any, and otherwise a first guess from the typical `size` of x.
        """
        if not isinstance(self.objective, DifferencedObjective):
            return replace(persistent, gradient_steps=None)
        options, n, step = self.options, self.free.full_size, None
        if (absolute := positive_vector(options.eps, "eps", n)) is not None:
            step = self.free.restrict(absolute)
        if (relative := positive_vector(options.finite_diff_rel_step, "finite_diff_rel_step", n)) is not None:
            step = self.free.restrict(relative) * np.where(size > 0, size, 1.0)
        steps = persistent.gradient_steps or first_steps(size, step, central=self.problem.jac == "3-point")
        self.objective.use_steps(steps)
        return replace(persistent, gradient_steps=steps)

    def start(self, x: Vector, saved: tuple[float, Vector] | None = None) -> Point:
        """Return the first point, as `CountedObjective.start` does."""
        return self.objective.start(x, saved)

    def lasting_entries(self, state: State) -> Arrays:
        """Return what this kind of problem adds to the lasting part of a checkpoint."""
        return {}

    def restart(self, state: State, lasting: Reader, x: Vector, saved: tuple[float, Vector] | None) -> Point:
        """Return the first point of a run that resumes from this state.

        A subclass checks its `lasting_entries` here.
        """
        return self.start(x, saved)

    def solver(self, state: State) -> Solver:
        """Return the trust-region solver for this state: the paper's method for "dogleg", and otherwise the default."""
        parts = self.curvature_parts(self.derivatives(state), state)
        sampler = NoiseSampler(self.objective, parts.variables, state)
        if self.options.subproblem == "dogleg":
            scaled_model, method = ScaledModel.as_published, published_method(state)
        else:
            scaled_model = self.scaled_model(state)
            method = self.default_method(parts, StepAcceptance(sampler, state), state)
        provider = self.provider(parts, state)
        iterates = Iterates(
            self.objective, parts.variables, provider, scaled_model, parts.newton_cg, self.tolerances, state
        )
        stopping = StoppingTest(RequestTest(self.tolerances, state), sampler, state)
        return Solver(state, iterates, method, stopping, Restarts(iterates, state))

    def scaled_model(self, state: State) -> Callable[..., ScaledModel]:
        return state.active_set.model

    def derivatives(self, state: State) -> Derivatives:
        """Return the gradient and the user's second derivatives, as functions of the free variables."""
        problem, hessian = self.problem, None
        if problem.hess is not None:
            hessian = self.user.from_hess(problem.hess)
        elif problem.hessp is not None:
            hessian = self.user.from_hessp(problem.hessp)
        hess_approx = None if problem.hess_approx is None else self.user.from_hess_approx(problem.hess_approx)
        differences = self.objective.differences if isinstance(self.objective, DifferencedObjective) else None
        return Derivatives(self.objective.gradient, hessian, hess_approx, differences)

    def curvature_parts(self, derivatives: Derivatives, state: State) -> CurvatureParts:
        """Adapt the state to the plan, which may differ in a resumed run, and return the parts of the providers."""
        persistent, option = state.persistent, self.options.preconditioner
        self.sequence.hand_over(derivatives, state)
        persistent.resize_memory(self.plan.capacity)
        if not self.plan.quasi_newton_steps:
            state.quasi_newton.end()
        state.update_optimality(self.space, self.free.box)
        preconditioner = self.user.preconditioner(option) if callable(option) else option
        modes = None if self.problem.near_nullspace is None else self.free.restrict(self.problem.near_nullspace)
        approximate = derivatives.hess_approx is not None
        choice = Choice(preconditioner, persistent.preconditioner, approximate, self.analyses.cholesky, modes)
        self._curvature = derivatives, choice
        newton_cg = newton_cg_for(self.options, self.tolerances.step, choice, state)
        return CurvatureParts(self.plan, derivatives, self.variables(state), newton_cg, state)

    def look_at_start(self, state: State) -> None:
        """End a new run at once if its start is seen to be the answer, for fewer calls than a Newton step takes."""
        if self.confirms_cheaply or not self.options.maxiter:
            return
        with suppress(Stop, BadHessian):  # The main loop will meet either again, and report it.
            self.sequence.end_if_repeated(state, lambda: self.known_at(state), self.values_at)
            if state.ending is None and not self.problem.constraints and not isinstance(self.problem.jac, str):
                self._end_if_stationary(state)

    def keep(self, state: State) -> None:
        """Leave what the run has learnt in the workspace, if there is one."""
        self.sequence.keep(state)
        if not self.confirms_cheaply and state.ending is not Ending.AT_START:
            self.sequence.keep_answer(state, lambda: self.known_at(state), self.values_at)

    def end_run(self) -> None:
        """Lift the budgets, and let go of the workspace, which is about to hold this object."""
        self.objective.end_run()
        self.options = replace(self.options, workspace=None, callback=None)
        del self.kept, self.sequence

    def minimiser(self, state: State) -> Minimiser:
        """Return what the analysis of the answer needs. The run must have converged and ended."""
        (derivatives, choice), persistent, point = self._curvature, state.persistent, state.point
        scaled, problem = self.variables(state).at(point), self.problem
        approximations = Approximations(self.space, derivatives.hess_approx, persistent.memory, persistent.structure)
        colouring = None if problem.hess_sparsity is None else self.plan.colouring
        given = SecondDerivatives(derivatives.hessian, None, colouring)
        differenced = SecondDerivatives(None, lambda _: derivatives.gradient, colouring)
        approximate = getattr(problem.hessp, GAUSS_NEWTON, False)

        def unchanged() -> bool:
            noise = max(10 * state.noise_level, SAME_VALUE * (abs(point.user_f) + state.total_decrease))
            evaluation = self.objective.evaluate(point.x)
            if self.objective.stateful:
                evaluation.point()
            return bool(abs(evaluation.f - point.user_f) <= noise)

        return Minimiser(
            self.free,
            point,
            scaled,
            self.at_bounds(state).active,
            hessian_norm=state.hessian_norm if 0 < state.hessian_norm < np.inf else 0.0,
            size=max(state.norms.typical_entry, scaled.space.max_norm(point.x)),
            tol=self.options.tol,
            routes=(differenced,) if derivatives.hessian is None or approximate else (given, differenced),
            gauss_newton=given if approximate else None,
            evaluate=lambda x: self.objective.evaluate(x).point(),
            unchanged=unchanged,
            approximation=lambda: approximations.at(point),
            choice=choice,
            prior=lambda: None if problem.hess_approx is None else approximations.matrix(point),
            constant=isinstance(problem.hess, Constant),
        )

    @property
    def confirms_cheaply(self) -> bool:
        """Whether one Hessian and one value confirm an answer."""
        return self.problem.hess is not None and not self.problem.constraints

    def known_at(self, state: State) -> list[Vector]:
        """Return what identifies the problem and the point. A gradient from differences depends on the run too."""
        point, box = state.point, self.free.box
        gradient = [] if isinstance(self.problem.jac, str) else [point.full_gradient]
        tolerances = np.array(astuple(self.tolerances), float)
        return [self.free.point(point.x), np.array([point.user_f]), *gradient, box.lower, box.upper, tolerances]

    def values_at(self, x: Vector) -> Vector:
        """Return the values of the user's functions."""
        return np.array([self.objective.evaluate(x).f])

    def _end_if_stationary(self, state: State) -> None:
        point, scaled = state.point, self.variables(state).at(state.point)

        def product(v: Vector) -> Vector:
            return self.derivatives(state).true_hessian(None, state).operator(point, scaled).product(v)

        if (curvature := curvature_at_answer(scaled.space, scaled.box, point, product, self.options.tol)) is not None:
            state.persistent.scaling.note_norm(curvature)
            state.update_norms(scaled.space, scaled.box)
            state.end(Ending.AT_START)

    def variables(self, state: State) -> ScaledVariables:
        return ScaledVariables(self.space, self.free.box, state.typical, state.persistent.scaling)

    def provider(self, parts: CurvatureParts, state: State) -> Provider:
        return parts.provider()

    def default_method(self, parts: CurvatureParts, acceptance: StepAcceptance, state: State) -> Method:
        """Return the default step selection, with backtracking and Aitken extrapolation as its correctors."""
        correctors = Backtracking(parts.newton_cg), Extrapolation(lambda: state.persistent.scaling.last_step)
        return default_method(StepSelection(parts.newton_cg, state.active_set).step, correctors, acceptance)

    def snapshot(self, state: State) -> OptimizeResult:
        return snapshot(state, self.free)

    def at_bounds(self, state: State) -> AtBounds:
        return AtBounds(active_mask(state, self.free.box))

    def result(self, state: State, ending: Ending) -> OptimizeResult:
        result = final_result(self.snapshot(state), state, self.free, ending, self.at_bounds(state))
        if self.objective.stateful and not self.options.stateful:
            result.message += f" {IGNORES_X}"
        return result
