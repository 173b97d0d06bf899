"""Puts the solver together for a sum of squares."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from sparsetr.arrays import Vector
from sparsetr.correctors.search import Search
from sparsetr.curvature.provider import Provider
from sparsetr.differences.hessian import Gradient
from sparsetr.differences.jacobian import DifferencedJacobian
from sparsetr.evaluation import Point
from sparsetr.fitting.gauss_newton import GaussNewton, GeodesicAcceleration, LevenbergMarquardtCG
from sparsetr.fitting.losses import Loss
from sparsetr.fitting.normal_matrix import NormalMatrix, dense_rows
from sparsetr.fitting.objective import FitPoint, LeastSquaresObjective
from sparsetr.inputs.problem import UserProblem
from sparsetr.linalg.threads import ThreadPool
from sparsetr.objectives.base import CallContext
from sparsetr.objectives.caller import Caller
from sparsetr.objectives.hessians import remembering_last
from sparsetr.objectives.workers import Map
from sparsetr.options import NEED_ENTRIES, Options
from sparsetr.quasi_newton.residual_term import ResidualTerm
from sparsetr.runs.assembly import Assembly
from sparsetr.runs.curvature import CurvatureParts, Derivatives
from sparsetr.scaling.typical import NEARLY_ZERO
from sparsetr.sensitivity.minimiser import Minimiser, SecondDerivatives
from sparsetr.subproblems.model import ScaledModel
from sparsetr.subproblems.svd import SvdSolver
from sparsetr.trust_region.acceptance import Outcome, StepAcceptance
from sparsetr.trust_region.method import Method
from sparsetr.trust_region.state import PersistentState, State
from sparsetr.workspace import Kept


@dataclass(frozen=True)
class Fit:
    """The user's residuals, a function that makes their Jacobian, the loss, and the `map` for finite differences."""

    fun: Callable[[Vector], Any]
    make_jac: Callable[[], Callable[[Vector], Any] | DifferencedJacobian]
    loss: Loss
    mapper: Map


class FitAssembly(Assembly):
    """The assembly for least squares. The functions of the `fit` replace the problem's `fun`, `jac` and `hess`."""

    objective: LeastSquaresObjective

    def __init__(
        self, fit: Fit, problem: UserProblem, options: Options, caller: Caller, pool: ThreadPool, kept: Kept
    ) -> None:
        self._fit = fit
        super().__init__(problem, options, caller, pool, kept)

    def make_objective(self, context: CallContext) -> LeastSquaresObjective:
        fit = self._fit
        return LeastSquaresObjective(fit.fun, fit.make_jac(), fit.loss, fit.mapper, context)

    def with_differences(self, persistent: PersistentState, size: Vector) -> PersistentState:
        differences = self.objective.differences
        if differences is not None and persistent.jacobian_steps is not None:
            differences.resume(persistent.jacobian_steps)
        return replace(persistent, jacobian_steps=None if differences is None else differences.steps)

    def derivatives(self, state: State) -> Derivatives:
        """Return the derivatives, with J'J as the Hessian.

        If the first Jacobian has dense rows, the other rows give the preconditioning matrix.
        """
        assert isinstance(state.point, FitPoint)
        normal = NormalMatrix(self.objective, self.user, state.persistent.residual_term)
        derivatives = replace(super().derivatives(state), hessian=remembering_last(normal.at, key=lambda point: point))
        wants_matrix = derivatives.hess_approx is None and self.options.preconditioner in ("auto", *NEED_ENTRIES)
        if wants_matrix and dense_rows(state.point).size:
            return replace(derivatives, hess_approx=remembering_last(normal.of_sparse_rows))
        return derivatives

    def minimiser(self, state: State) -> Minimiser:
        """The true Hessian is J'J, plus a term that is small with the residuals. Only that term is differenced."""
        plain, objective = super().minimiser(state), self.objective
        normal = NormalMatrix(objective, self.user, ResidualTerm(), reported=True)
        objective.refine_gradient(state.point, error_matters=True, failed=False)
        point = plain.evaluate(state.point.x) or state.point

        def rest(base: Point) -> Gradient:
            return partial(objective.beyond_gauss_newton, base)

        gauss_newton = SecondDerivatives(normal.at, None)
        return replace(plain, point=point, routes=(SecondDerivatives(normal.at, rest),), gauss_newton=gauss_newton)

    def scaled_model(self, state: State) -> Callable[..., ScaledModel]:
        """A parameter of little effect has its whole range short beside x, and D would freeze it for its far bounds."""
        return partial(state.active_set.model, steps=10.0 if self.plan.exact else np.inf)

    def provider(self, parts: CurvatureParts, state: State) -> Provider:
        # J'J cannot tell a parameter whose effect has died away from one that starts far too small.
        # So a starting size is trusted to limit the steps, unless it is nearly zero.
        assembled = replace(parts.assembled(LevenbergMarquardtCG(parts.newton_cg)), trusted_size=NEARLY_ZERO)
        svd = None if parts.exact is None else SvdSolver(parts.exact.tol, state.statistics, state.rank)
        return GaussNewton(assembled, svd, state.persistent.residual_term)

    def default_method(self, parts: CurvatureParts, acceptance: StepAcceptance, state: State) -> Method:
        method = super().default_method(parts, acceptance, state)

        def next_radius(search: Search, outcome: Outcome) -> float:
            """Update the radius. Until f has decreased, the size of x also limits it, as in MINPACK."""
            radius = method.next_radius(search, outcome)
            return radius if state.total_decrease else min(radius, 10 * search.model.typical_radius())

        return replace(
            method, correctors=(GeodesicAcceleration(self.free), *method.correctors), next_radius=next_radius
        )

    def snapshot(self, state: State) -> OptimizeResult:
        """Add the `residuals` and their `jacobian` to the result."""
        result, point = super().snapshot(state), state.point
        assert isinstance(point, FitPoint)
        result.update(residuals=point.residuals.copy(), jacobian=point.weighted_jacobian(reported=True))
        return result
