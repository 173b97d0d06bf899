"""The true Hessian at a minimiser, with the active set that restricts it and the tests of whether it is regular."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
from numpy.linalg import LinAlgError

from sparsetr.arrays import EPS, Vector
from sparsetr.differences.extrapolated import ExtrapolatedDifferences
from sparsetr.evaluation import Point
from sparsetr.hessians.matrices import AssembledHessian, assembled
from sparsetr.hessians.operator import BadHessian, Hessian
from sparsetr.hessians.products import ProductHessian
from sparsetr.sensitivity.active_set import active_set
from sparsetr.sensitivity.minimiser import Minimiser, SecondDerivatives

# The curvature of a direction is round-off if it is below this fraction of what the diagonal of H gives it.
ROUND_OFF = 16 * EPS
# If the error that is left in x changes a curvature by this fraction, it may well vanish at the exact minimiser.
# For x^4, one Newton step takes away 5/9.
UNCERTAIN = 0.25

SINGULAR = (
    "the Hessian at the answer is singular on the free variables, to within its own accuracy, so it has no inverse. "
    "Some combination of the variables is not determined: fix one of them, or add a prior or a regulariser"
)
INDEFINITE = (
    "the Hessian at the answer is indefinite on the free variables, so the answer is no strict minimiser. "
    "Solve again from another start or to a smaller tol, and run sparsetr.check_derivatives"
)
UNSETTLED = (
    "the Hessian changes so much over the error that is left in x that it may be singular at the minimiser. "
    "Either some combination of the variables is not determined, or the solve needs a smaller tol"
)


class ReducedHessian:
    """H on the free variables. The `jacobian` of the active rows is left for each solver to impose.

    Attributes
    ----------
    free
        It is 1 for each free variable, and 0 for each that a bound holds.
    size
        The number of free variables on all ranks.
    diagonal
        A positive estimate of the diagonal of H.
    uncertainty
        The largest error of H so far, as a fraction of a curvature. The inverse may be wrong by as much.
    """

    def __init__(self, minimiser: Minimiser, routes: tuple[SecondDerivatives, ...]) -> None:
        self.minimiser, self.space = minimiser, minimiser.scaled.space
        self._step = self.uncertainty = 0.0
        for route in routes:
            self._route = route
            try:
                self.hessian, norm = self._first_hessian()
                break
            except BadHessian:
                if route is routes[-1]:
                    raise
        self.diagonal = norm * self.space.weights
        if isinstance(self.hessian, AssembledHessian):
            entries = np.abs(self.hessian.diagonal)
            self.diagonal = np.where(entries > 0, entries, self.diagonal)
        self.active = active_set(minimiser, norm)
        self.free, self.jacobian = (self.active.side == 0).astype(float), self.active.jacobian
        self.size = int(self.space.total(self.free)[0])
        self._settled = minimiser.constant

    @property
    def noise(self) -> float:
        """The relative error of a product."""
        return max(ROUND_OFF, 2 * self.minimiser.precision, self.hessian.error)

    @property
    def calls_user(self) -> bool:
        """Whether a product calls the user's functions."""
        return not isinstance(self.hessian, AssembledHessian)

    @property
    def moves_model(self) -> bool:
        """Whether those are called at other points than the minimiser."""
        return self._route.rest is not None

    def product(self, v: Vector) -> Vector:
        """Return Hv on the free variables, for a v that is zero on the others."""
        product = self.hessian.product(v)
        product *= self.free
        return product

    def random_force(self) -> Vector:
        """Return a gradient that would change f by about as much along each variable. Its mean is not zero."""
        return (self.space.random(seed=2) - 0.3) * self.free / self._lengths

    def require_curvature(self, w: Vector, curvature: float) -> float:
        """Raise an error unless the `curvature` w'Hw is clearly positive. Return its ratio to w'diag(H)w."""
        relative = curvature / self.space.dot(w, w, self.diagonal)
        self.require_clear(relative, self.noise)
        return relative

    def require_clear(self, curvature: float, error: float) -> None:
        """Raise an error unless this curvature, which is relative to the diagonal of H, exceeds its own error."""
        if not curvature > error:
            raise LinAlgError(INDEFINITE if curvature < -np.sqrt(max(error, self.noise)) else SINGULAR)
        self.uncertainty = max(self.uncertainty, error / curvature)

    def may_be_unsettled(self, relative_curvature: float) -> bool:
        """Return whether a curvature is so small that the gradient which is left could account for it.

        If f is invariant under x -> x + tAx, then HAx = -A'g, so H has an eigenvalue of at most |g| / |x|.
        """
        return not self._settled and relative_curvature < 100 * self._relative_gradient

    def require_settled(self, w: Vector, solve: Callable[[Vector], Vector]) -> None:
        """Raise an error unless the curvature along w is much the same after one more Newton step.

        That is the hypothesis of Kantorovich's theorem. `solve` applies the inverse of H.
        """
        if self._settled:
            return
        self._settled, minimiser = True, self.minimiser
        x, box = minimiser.point.x, minimiser.scaled.box
        step = np.clip(-solve(minimiser.point.g * self.free), (box.lower - x) / 2, (box.upper - x) / 2)
        here = self.space.dot(w, self.hessian.product(w))
        if not self.space.any(x + step != x) or (point := minimiser.evaluate(x + step)) is None:
            return
        there = self.space.dot(w, self._at(point).product(w))
        minimiser.unchanged()  # This takes a stateful model back to the minimiser.
        if not abs(there - here) <= UNCERTAIN * here:
            self._settled = False
            raise LinAlgError(UNSETTLED)

    @cached_property
    def _lengths(self) -> Vector:
        return self.minimiser.scaled.difference_lengths()

    @cached_property
    def _relative_gradient(self) -> float:
        point, space = self.minimiser.point, self.space.weighted(self.diagonal)
        return space.dual_norm(point.g * self.free) / space.norm(point.x * self.free)

    def _first_hessian(self) -> tuple[Hessian, float]:
        """Return H by the present route, and its norm in the scaled variables."""
        minimiser, route, space = self.minimiser, self._route, self.space
        hessian = None if route.given is None else route.given(minimiser.point)
        if isinstance(hessian, AssembledHessian) and route.rest is None and minimiser.hessian_norm:
            return hessian, minimiser.hessian_norm
        v = (0.5 + space.random(seed=4)) * minimiser.scaled.inward() * (minimiser.active == 0)
        known = np.zeros_like(v) if hessian is None else hessian.product(v)
        if route.rest is not None:
            differences = self._differences(minimiser.point)
            self._step, error = differences.best_step(v, known)
            if error or hessian is None:
                hessian = _sum(hessian, differences, self._step, error)
            else:
                self._route = replace(route, rest=None)
        assert hessian is not None
        norm = minimiser.hessian_norm or np.nan_to_num(space.dual_norm(hessian.product(v)) / space.norm(v)) or 1.0
        if route.colouring is not None and not isinstance(hessian, AssembledHessian):
            matrix = route.colouring.recover(hessian.product, minimiser.scaled.inward())
            hessian = assembled(space, matrix, hessian.error)
        return hessian, norm

    def _at(self, point: Point) -> Hessian:
        """Return H at a point near the minimiser."""
        given = None if self._route.given is None else self._route.given(point)
        if self._route.rest is None and given is not None:
            return given
        return _sum(given, self._differences(point), self._step, self.hessian.error)

    def _differences(self, point: Point) -> ExtrapolatedDifferences:
        assert self._route.rest is not None
        box = self.minimiser.scaled.box
        return ExtrapolatedDifferences(self.space, box, point.x, self._lengths, self._route.rest(point))


def _sum(given: Hessian | None, differences: ExtrapolatedDifferences, step: float, error: float) -> Hessian:
    rest = partial(differences.product, step)
    return ProductHessian(differences.space, rest if given is None else lambda v: given.product(v) + rest(v), error)
