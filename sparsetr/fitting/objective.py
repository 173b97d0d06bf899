"""A sum of squares r'r/2 as an objective. Its evaluations hold the residuals r, and its points the Jacobian J."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy.sparse import csr_array, diags_array, issparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from sparsetr.arrays import EPS, SINGLE_EPS, Matrix, Vector, is_single
from sparsetr.differences.jacobian import DifferencedJacobian
from sparsetr.evaluation import Point
from sparsetr.fitting.losses import Loss, LossTerms
from sparsetr.inputs.residuals import ResidualReader
from sparsetr.inputs.vectors import as_vector
from sparsetr.noise.estimation import DEVIATIONS
from sparsetr.objectives.base import CallContext, CountedEvaluation, CountedObjective
from sparsetr.objectives.workers import Map


@dataclass(frozen=True)
class FitPoint(Point):
    """A point with its residuals and their Jacobian, which has a column for each variable of `full_x`."""

    full_x: Vector
    residuals: Vector
    loss_terms: LossTerms
    jacobian: Matrix | LinearOperator
    differences: DifferencedJacobian | None = None

    def weighted_jacobian(self, reported: bool = False) -> Matrix | LinearOperator:
        """Return the Jacobian with the factors that a robust loss puts on its rows."""
        if (factors := self.loss_terms.row_factors(reported)) is None:
            return self.jacobian
        if isinstance(self.jacobian, LinearOperator):
            return aslinearoperator(diags_array(factors)) @ self.jacobian
        if issparse(self.jacobian):
            return csr_array(diags_array(factors) @ self.jacobian)
        return factors[:, None] * self.jacobian

    def magnitudes(self) -> Vector:
        """Return |r| + |J| |x|, an estimate of the size of the terms from which each residual is computed."""
        return np.abs(self.residuals) + abs(self.jacobian) @ np.abs(self.full_x)

    def known_rounding(self, near_minimum: bool) -> float:
        """Return the noise level of f if that of the residuals has been measured or is known, or else zero."""
        if not near_minimum:  # Elsewhere the terms of the residuals may be far larger than they will be.
            return 0.0
        if self.differences is not None:
            deviations = self.differences.noise(self.magnitudes())
        elif is_single(self.residuals) and not isinstance(self.jacobian, LinearOperator):
            deviations = SINGLE_EPS / 3 * self.magnitudes()
        else:
            return 0.0
        return DEVIATIONS * float(np.linalg.norm(self.loss_terms.slopes * deviations))


class FitEvaluation(CountedEvaluation):
    """The cost at x, with the residuals that it comes from."""

    def __init__(self, objective: CountedObjective, x: Vector, residuals: Vector, loss_terms: LossTerms) -> None:
        super().__init__(objective, x, np.float64(loss_terms.cost))
        self.residuals, self.loss_terms = residuals, loss_terms


class LeastSquaresObjective(CountedObjective):
    """The user's residuals under a loss. `mapper` evaluates them at the probes of a differenced Jacobian."""

    def __init__(
        self,
        fun: Callable[[Vector], Any],
        jac: Callable[[Vector], Any] | DifferencedJacobian,
        loss: Loss,
        mapper: Map,
        context: CallContext,
    ) -> None:
        super().__init__(context)
        self._fun, self._jac, self._loss, self._map = fun, jac, loss, mapper
        self.differences = jac if isinstance(jac, DifferencedJacobian) else None
        self._reader = ResidualReader()

    def call(self, x: Vector) -> CountedEvaluation:
        self.counts.add(values=1)
        answer = self.caller.call(self._residuals_and_loss, (self.free.point(x),), lambda answer: answer)
        return CountedEvaluation(self, x, np.nan) if answer is None else FitEvaluation(self, x, *answer)

    def differentiate(self, evaluation: CountedEvaluation) -> Point:
        assert isinstance(evaluation, FitEvaluation)
        if self.differences is None:
            self.restore(evaluation.x)
        self.counts.add(gradients=1)
        point = self.caller.call(self._linearised, (evaluation,), lambda answer: answer)
        return point or self.point_from(evaluation, None)

    def accept(self, point: Point) -> None:
        if self.differences is not None:
            self.differences.set_iterate(self.free.point(point.x))

    def refine_gradient(self, point: Point, error_matters: bool, failed: bool) -> Point | None:
        assert isinstance(point, FitPoint)
        if self.differences is None:
            return None
        self.caller.check_time()
        # The search for a step may well overflow in the user's code, so that is not reported.
        refine = np.errstate(all="ignore")(self.differences.refine)
        if not self.caller.call(refine, (self._probed, point.full_x, point.residuals, error_matters, failed), bool):
            return None
        return FitEvaluation(self, point.x, point.residuals, point.loss_terms).point()

    def beyond_gauss_newton(self, base: Point, x: Vector) -> Vector:
        """Return a function of x whose derivative at the `base` is the true Hessian less the reported J'J.

        That is (J(x) - J)'r for plain least squares. A robust loss adds the negative curvature that J'J leaves out.
        """
        assert isinstance(base, FitPoint)
        if not isinstance(point := self.evaluate(x).point(), FitPoint):
            return np.full_like(x, np.nan)
        terms = base.loss_terms
        change = point.jacobian.T @ terms.slopes - base.jacobian.T @ terms.slopes
        if terms.curvatures is not None:
            change += base.jacobian.T @ (np.minimum(terms.curvatures, 0.0) * (point.residuals - base.residuals))
        return self.free.restrict(change)

    def jacobian_errors(self, point: FitPoint) -> Vector:
        """Return two rows: the norm of the error in each column of J, and the error in each entry of the gradient."""
        sizes, factors = abs(point.jacobian), point.loss_terms.row_factors()
        sizes = sizes.toarray() if issparse(sizes) else sizes
        errors = EPS * sizes
        if self.differences is not None:
            rounding = 2 * self.differences.noise(point.magnitudes())
            magnification, truncation = self.differences.errors(point.full_x)
            errors = errors + (np.outer(rounding, magnification) * (sizes > 0) + sizes * truncation)
        weights = np.stack([np.ones(len(sizes)) if factors is None else factors, point.loss_terms.slopes])
        return self.free.restrict(np.sqrt(weights**2 @ errors**2).T).T

    def _residuals_and_loss(self, x: Vector) -> tuple[Vector, LossTerms]:
        residuals = self._reader.residuals(self._fun(x))
        return residuals, self._loss.terms(residuals)

    def _linearised(self, evaluation: FitEvaluation) -> FitPoint:
        """Compute J and the gradient J'r. This runs under the user's floating-point settings."""
        x, residuals, loss_terms = self.free.point(evaluation.x), evaluation.residuals, evaluation.loss_terms
        if isinstance(self._jac, DifferencedJacobian):
            probed = partial(self._probed, errors=np.geterr())
            with np.errstate(all="ignore"):
                jacobian = self._jac.at(probed, x, residuals)
        else:
            jacobian = self._reader.jacobian(self._jac(x.copy()), (residuals.size, x.size))
        if isinstance(jacobian, LinearOperator):
            try:
                gradient = jacobian.rmatvec(loss_terms.slopes.copy())
            except NotImplementedError as error:
                raise TypeError("jac: its LinearOperator needs rmatvec, the product with J'") from error
        else:
            with np.errstate(all="ignore"):
                gradient = jacobian.T @ loss_terms.slopes
        gradient = as_vector(gradient, "jac", x.size)
        g = self.free.restrict(gradient)
        return FitPoint(evaluation.x, evaluation.f, g, gradient, x, residuals, loss_terms, jacobian, self.differences)

    def _probed(self, points: Iterable[Vector], errors: Mapping[str, Any] | None = None) -> Iterator[Vector]:
        """Yield the residuals at each point. The user's code runs under these floating-point settings."""
        answers = None
        while True:
            with np.errstate(**errors or {}):
                answers = answers or iter(self._map(self._fun, points))
                answer = next(answers, answers)
            if answer is answers:
                return
            yield self._reader.residuals(answer)
