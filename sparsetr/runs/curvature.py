"""Chooses the provider of curvature and the solver of the subproblem, from what the user has given."""

from collections.abc import Callable
from dataclasses import dataclass

from sparsetr.curvature.approximations import Approximations
from sparsetr.curvature.assembled import Assembled
from sparsetr.curvature.hybrid import Hybrid
from sparsetr.curvature.products import Products
from sparsetr.curvature.provider import Provider
from sparsetr.curvature.quasi_newton import QuasiNewton
from sparsetr.curvature.rescaling import Rescaling
from sparsetr.curvature.true_hessian import TrueHessian
from sparsetr.differences.colouring import Colouring, full_colouring
from sparsetr.differences.gradient import DifferencedGradient
from sparsetr.differences.hessian import Gradient, MixedDifferences
from sparsetr.evaluation import Point
from sparsetr.hessians.matrices import AssembledHessian
from sparsetr.hessians.operator import Hessian
from sparsetr.inputs.problem import UserProblem
from sparsetr.linalg.box import FreeVariables
from sparsetr.linalg.space import Space
from sparsetr.objectives.hessians import CHEAP
from sparsetr.options import DENSE_SUBPROBLEMS, Options
from sparsetr.preconditioners.choice import Choice
from sparsetr.scaling.variables import ScaledVariables
from sparsetr.subproblems.exact import ExactSolver
from sparsetr.subproblems.model import SubproblemSolver
from sparsetr.subproblems.newton_cg import NewtonCG
from sparsetr.trust_region.state import State

# Up to this size, the few dense factorisations of an exact step take milliseconds.
LARGEST_EXACT = 300
# So many iterations of a budget are reserved for Newton's method, and cannot go to quasi-Newton steps.
KEPT_FOR_NEWTON = 200


@dataclass(frozen=True)
class Derivatives:
    """The gradient, and the user's Hessian and `hess_approx` if there are any, on the free variables.

    `differences` is the source of the gradient, if that is finite differences of f and nothing else.
    """

    gradient: Gradient
    hessian: Callable[[Point], Hessian] | None
    hess_approx: Callable[[Point], AssembledHessian | None] | None
    differences: DifferencedGradient | None = None

    def true_hessian(self, colouring: Colouring | None, state: State) -> TrueHessian:
        """Return the user's Hessian, or else differences of whichever of the gradient and f the user gives."""
        steps = state.persistent.product_steps if self.differences is None else MixedDifferences(self.differences)
        return TrueHessian(self.hessian, self.gradient, colouring, steps, state.hessian)


@dataclass(frozen=True)
class CurvaturePlan:
    """The decisions about second derivatives that follow from the problem and the options, before the run.

    Attributes
    ----------
    colouring
        Recovers H from a few products, if its pattern is known or it is tiny.
    has_entries, exact
        Whether H is expected as a matrix, and whether the subproblem is then solved exactly.
    capacity, by_memory
        The number of pairs that the curvature memory may hold, and whether it preconditions a matrix too.
    quasi_newton_steps
        The most iterations that quasi-Newton steps may take.
    """

    colouring: Colouring | None
    has_entries: bool
    exact: bool
    capacity: int
    by_memory: bool
    quasi_newton_steps: int

    @classmethod
    def of(
        cls, problem: UserProblem, options: Options, free: FreeVariables, space: Space, tiny: int
    ) -> "CurvaturePlan":
        """Make the plan. Up to the size `tiny`, the whole of H is recovered from products."""
        n, colouring = space.global_size, None
        automatic = options.preconditioner == "auto" and problem.hess_approx is None
        if problem.hess_sparsity is not None and n:
            colouring = Colouring(free.restrict_matrix(problem.hess_sparsity))
        elif automatic and 0 < n <= tiny and space.ranks.count == 1:
            colouring = full_colouring(n)
        small = options.subproblem == "auto" and automatic and n <= LARGEST_EXACT
        capacity = _capacity(options, n)
        return cls(
            colouring,
            has_entries=problem.hess is not None or colouring is not None,
            exact=small or options.subproblem in DENSE_SUBPROBLEMS,
            capacity=capacity,
            by_memory=options.preconditioner == "lowrank" and options.subproblem != "dogleg",
            quasi_newton_steps=_quasi_newton_steps(problem, options, n, colouring is not None) if capacity else 0,
        )


class CurvatureParts:
    """The pieces from which the providers of one run are made. They hold parts of its state."""

    def __init__(
        self,
        plan: CurvaturePlan,
        derivatives: Derivatives,
        variables: ScaledVariables,
        newton_cg: NewtonCG,
        state: State,
    ) -> None:
        persistent = state.persistent
        self._plan, self._state, self.variables, self.newton_cg = plan, state, variables, newton_cg
        self.exact = ExactSolver(newton_cg.tol, state.statistics) if plan.exact else None
        self._hessian = derivatives.true_hessian(plan.colouring, state)
        self._rescaling = Rescaling(
            variables, self._hessian, state.counts, lambda: state.nit + state.statistics.iterations, state.rescaling
        )
        self._approximations = Approximations(
            variables.metric, derivatives.hess_approx, persistent.memory, persistent.structure
        )

    def provider(self) -> Provider:
        """Return Newton's method on a matrix or on products, after quasi-Newton steps if the plan has any."""
        plan, state = self._plan, self._state
        newton = self.assembled(self.newton_cg) if plan.has_entries else self.products(self.newton_cg)
        if not plan.quasi_newton_steps:
            return newton
        first = QuasiNewton(
            self.variables, self._hessian, self._rescaling, self._approximations, self.newton_cg, state.quasi_newton
        )
        return Hybrid(first, newton, lambda: state.nit >= plan.quasi_newton_steps)

    def products(self, iterative: SubproblemSolver) -> Products:
        """Return the provider that knows H by its products with vectors."""
        return Products(self.variables, self._hessian, self._rescaling, self._approximations, iterative)

    def assembled(self, iterative: SubproblemSolver) -> Assembled:
        """Return the provider that knows H as a matrix. It solves the subproblem exactly if the plan says so."""
        return Assembled(self.products(iterative), self.exact or iterative, self._plan.by_memory)


def newton_cg_for(options: Options, tol: float, choice: Choice, state: State) -> NewtonCG:
    return NewtonCG(options.subproblem, tol, choice, state.statistics, lambda: state.quasi_newton.steps)


def _capacity(options: Options, n: int) -> int:
    """Return the most L-BFGS pairs to store. By default their vectors fill 512 MB, but number from 40 to 400."""
    if options.preconditioner not in ("auto", "lowrank") and not callable(options.preconditioner):
        return 0
    vectors = options.memory or min(max(40, 2**26 // max(n, 1)), 400)
    return max(2, min(vectors // 2, 2 * n + 2))


def _quasi_newton_steps(problem: UserProblem, options: Options, n: int, coloured: bool) -> int:
    """Return the most iterations that quasi-Newton steps may take, which is zero if Newton's method is cheaper."""
    most = 50 + 5 * n  # These would have paid for several whole Hessians.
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
