"""The Hessian of f itself: the user's own, or else finite differences of the gradient."""

from collections.abc import Callable
from dataclasses import dataclass

from sparsetr.arrays import Matrix
from sparsetr.differences.colouring import Colouring
from sparsetr.differences.hessian import Gradient, MixedDifferences, ProductSteps
from sparsetr.evaluation import Point
from sparsetr.hessians.matrices import assembled
from sparsetr.hessians.operator import Hessian
from sparsetr.hessians.products import ProductHessian
from sparsetr.scaling.point import ScaledPoint


@dataclass(slots=True)
class HessianState:
    """What is known of the Hessian at the present iterate.

    Attributes
    ----------
    recovered
        The matrix that colouring has given there.
    failed
        Whether the user's Hessian has failed there, so that finite differences take its place.
    """

    recovered: Matrix | None = None
    failed: bool = False

    def leave_point(self) -> None:
        self.recovered, self.failed = None, False

    def fall_back(self) -> bool:
        """Change to finite differences at this point. Return False if those are what has failed."""
        already, self.failed = self.failed, True
        return not already


@dataclass(frozen=True)
class TrueHessian:
    """`given` is the user's Hessian, if there is one. `colouring` turns products into a matrix of known pattern."""

    given: Callable[[Point], Hessian] | None
    gradient: Gradient
    colouring: Colouring | None
    steps: ProductSteps | MixedDifferences
    state: HessianState

    @property
    def differenced(self) -> bool:
        return self.given is None or self.state.failed

    def operator(self, point: Point, scaled: ScaledPoint) -> Hessian:
        """Return H as it is given. Finite differences take their lengths from the scaling of `scaled`."""
        if self.given is not None and not self.state.failed:
            return self.given(point)
        return ProductHessian(scaled.space, self.steps.product(scaled, self.gradient), self.steps.error)

    def at(self, point: Point, scaled: ScaledPoint, retry: bool) -> Hessian:
        """Return H, as a matrix if that can be had."""
        state = self.state
        if not retry or state.recovered is None:
            if self.differenced:
                self.steps.calibrate(scaled, self.gradient)
            hessian, state.recovered = self.operator(point, scaled), None
            if self.colouring is None or not isinstance(hessian, ProductHessian):
                return hessian
            probe = scaled.inward() if self.differenced else scaled.space.weights**-0.5
            state.recovered = self.colouring.recover(hessian.product, probe)
        return assembled(scaled.space, state.recovered, self.steps.error if self.differenced else 0.0)
