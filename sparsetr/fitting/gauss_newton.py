"""The Gauss-Newton provider of curvature, with its solver for large problems and its second-order correction."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from sparsetr.arrays import Vector
from sparsetr.correctors.search import Search, Trial
from sparsetr.correctors.second_order import second_order_corrections
from sparsetr.curvature.assembled import Assembled
from sparsetr.evaluation import Point
from sparsetr.fitting.normal_matrix import LARGEST_FACTORED
from sparsetr.fitting.objective import FitEvaluation, FitPoint
from sparsetr.hessians.matrices import FactoredHessian
from sparsetr.linalg.box import FreeVariables
from sparsetr.quasi_newton.model import HessianApproximation
from sparsetr.quasi_newton.residual_term import ResidualTerm
from sparsetr.steps.step import Step, cauchy_step
from sparsetr.subproblems.model import MARGIN, Curvature, Direction, ScaledModel, Subproblem
from sparsetr.subproblems.newton_cg import NewtonCG
from sparsetr.subproblems.svd import ExactBySvd, SvdSolver


@dataclass(frozen=True)
class GaussNewton:
    """The provider `assembled`, whose Hessian is J'J. With an `svd`, a small problem is solved from J itself."""

    assembled: Assembled
    svd: SvdSolver | None
    term: ResidualTerm

    def at(self, point: Point, retry: bool) -> Curvature:
        curvature = self.assembled.at(point, retry)
        if self.svd is not None and isinstance(curvature.hessian, FactoredHessian):
            return replace(curvature, solver=self.svd)
        return curvature

    def accept(self, approximation: HessianApproximation, step: Vector, old: Point, new: Point) -> None:
        """Record an accepted step. For a small dense J, also update the secant approximation of H - J'J."""
        assert isinstance(old, FitPoint) and isinstance(new, FitPoint)
        self.assembled.accept(approximation, step, old, new)
        dense = isinstance(old.jacobian, np.ndarray) and isinstance(new.jacobian, np.ndarray)
        if dense and new.full_x.size <= LARGEST_FACTORED:
            s, y = new.full_x - old.full_x, new.full_gradient - old.full_gradient
            predicted = old.full_gradient @ s + np.square(old.weighted_jacobian() @ s).sum() / 2
            y_sharp = new.loss_terms.slopes @ (new.jacobian - old.jacobian)
            self.term.update(s, y, y_sharp, old.f, new.f - old.f, predicted)

    def refine(self, point: Point) -> bool:
        return self.assembled.refine(point)


@dataclass(frozen=True)
class LevenbergMarquardtCG:
    """Newton-CG, with a second solve for H + C + lambda D^2 if Newton's step is longer than the radius.

    If J has low rank, that step is far too long in directions that do not reduce f, so shortening it is useless.
    """

    newton_cg: NewtonCG

    def solve(self, model: ScaledModel, radius: float) -> Subproblem:
        subproblem = self.newton_cg.solve(model, radius)
        if subproblem.keeps_direction and subproblem.length > radius:
            # With this lambda, the damping term at the radius is about the Cauchy step's predicted reduction.
            multiplier = cauchy_step(model, radius, MARGIN).predicted / radius**2
            if 0 < multiplier < np.inf:
                s = self.newton_cg.shifted_step(model, model.c + multiplier * model.d_squared)
                curvature = model.hessian.slope_and_curvature(model.g, s)[1] + model.space.dot(s, s, model.c)
                damped = Direction(s, curvature, newton=False, iterations=subproblem.first.iterations)
                subproblem = self.newton_cg.along(model, damped)
        subproblem.tie_to_radius()
        return subproblem

    def negative_curvature(self, model: ScaledModel) -> Vector | None:
        return self.newton_cg.negative_curvature(model)


@dataclass(frozen=True)
class GeodesicAcceleration:
    """The second-order correction for a fit that is solved by the SVD (Transtrum and Sethna, 2012).

    It is -(H + C + lambda D^2)^-1 J'e, where e = r(x + s) - r(x) - Js for a trial step s.
    """

    free: FreeVariables

    def __call__(self, search: Search, subproblem: Subproblem) -> Iterator[Step]:
        if not isinstance(subproblem, ExactBySvd):
            return
        model, start, s = search.model, search.start, search.first.step.vector
        inverse, length = subproblem.inverse(search.radius), model.norm(s)
        assert isinstance(start, FitPoint)

        def correction(trial: Trial) -> Vector:
            assert isinstance(trial.evaluation, FitEvaluation)
            move = self.free.extend(trial.evaluation.x - start.x)
            missed = trial.evaluation.residuals - start.residuals - start.jacobian @ move
            factors = start.loss_terms.row_factors()
            return -inverse(self.free.restrict((missed if factors is None else factors**2 * missed) @ start.jacobian))

        def corrected(trial: Trial) -> Vector | None:
            c = correction(trial)
            return model.path_step(s + c) if model.norm(c) <= length else None

        # A step that is longer than x itself may lower f by luck, and leave a parameter without any effect.
        # As in Transtrum and Sethna's test, it is trusted only if its correction is small.
        if search.first.step.length > model.typical_radius():
            damped_length = model.norm(inverse(model.hessian.product(s)))
            if not model.norm(correction(search.first)) <= 0.2 * damped_length:
                search.distrust()
                return
        yield from second_order_corrections(search, corrected)
