"""The curvature of the augmented Lagrangian, as a provider that wraps the one for the plain Lagrangian."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from sparsetr.arrays import Vector
from sparsetr.constraints.lagrangian import ConstrainedPoint, Lagrangian
from sparsetr.constraints.penalty import Penalty, PenaltyApproximation, penalised
from sparsetr.curvature.provider import Provider
from sparsetr.evaluation import Point
from sparsetr.hessians.matrices import AssembledHessian
from sparsetr.hessians.operator import Hessian
from sparsetr.quasi_newton.model import HessianApproximation
from sparsetr.quasi_newton.operators import LowRankHessian
from sparsetr.scaling.diagonal import DiagonalScaling
from sparsetr.subproblems.box_qp import BoxQPSolver
from sparsetr.subproblems.exact import ExactSolver
from sparsetr.subproblems.model import Curvature, SubproblemSolver
from sparsetr.subproblems.newton_cg import NewtonCG


@dataclass(frozen=True)
class AugmentedCurvature:
    """The `plain` provider sees only the gradients of f + y'c, for the present estimate y of the multipliers.

    So the scaling, the memory and the finite differences never see the penalty, which is added here.
    `change_of_f` gives the change of f over a typical move.
    """

    plain: Provider
    lagrangian: Lagrangian
    scaling: DiagonalScaling
    newton_cg: NewtonCG
    exact: ExactSolver | None
    change_of_f: Callable[[], float]

    def at(self, point: Point, retry: bool) -> Curvature:
        assert isinstance(point, ConstrainedPoint)
        plain = self.plain.at(self._plain(point), retry)
        return self.penalised(point, plain.hessian, plain.approximation, self.lagrangian.active_penalties(point.y))

    def penalised(
        self, point: ConstrainedPoint, hessian: Hessian, approximation: HessianApproximation, weights: Vector
    ) -> Curvature:
        """Add J' diag(weights) J to the Hessian, and choose the solver that suits the sum."""
        penalty, lbfgs = Penalty(point.jacobian, weights), approximation.lbfgs

        def diagonal() -> Vector:
            if lbfgs is not None and lbfgs.memory.scaled:
                return lbfgs.diagonal()
            return np.nan_to_num(self.scaling.hessian_norm) * self.scaling.weights + 1e-9 * penalty.diagonal

        whole, own = penalised(hessian, approximation, penalty, self.exact is not None, diagonal)
        if not penalty.jacobian.preconditioned and weights[penalty.jacobian.implicit].any():
            # CG takes the penalty's part of the gradient first, and must not stop before it has come to that of f.
            factor = min(1.0, float(np.sqrt(self.change_of_f() / self.lagrangian.duals.level)))
            own = replace(own, tolerance_factor=factor)
        return Curvature(whole, own, self._solver(whole))

    def accept(self, approximation: HessianApproximation, step: Vector, old: Point, new: Point) -> None:
        assert isinstance(approximation, PenaltyApproximation)
        self.plain.accept(approximation.plain, step, self._plain(old), self._plain(new))

    def refine(self, point: Point) -> bool:
        return self.plain.refine(self._plain(point))

    def _plain(self, point: Point) -> Point:
        assert isinstance(point, ConstrainedPoint)
        return replace(point, g=point.gradient(self.lagrangian.duals.estimate))

    def _solver(self, hessian: Hessian) -> SubproblemSolver:
        if isinstance(hessian, LowRankHessian):
            return BoxQPSolver(self.newton_cg)
        return self.exact if self.exact is not None and isinstance(hessian, AssembledHessian) else self.newton_cg
