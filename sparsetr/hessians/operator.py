"""The interface of a Hessian at one point, wherever it comes from."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from sparsetr.arrays import Vector
from sparsetr.linalg.space import Space

# A Hessian whose relative error is below this is accurate: where it disagrees with f, the cause is that f is nonlinear.
ACCURATE = 0.1


class BadHessian(Exception):
    """The Hessian, or a product with it, is not finite."""


class Hessian:
    """A symmetric operator H.

    Attributes
    ----------
    error
        The relative error to expect in a product. It is 0 for the user's own H, and 1 for a quasi-Newton matrix.
    noise
        The part of that error which varies from one product to the next, as it does with finite differences.
    round_off
        The curvature that rounding errors may give a null vector, as a fraction of the norm of H.
    """

    noise = 0.0
    round_off = 1e-14

    def __init__(self, space: Space, error: float = 0.0) -> None:
        self.space, self.error = space, error

    @property
    def accurate(self) -> bool:
        return self.error < ACCURATE

    @cached_property
    def diagonal(self) -> Vector:
        """The diagonal of H, with NaN where it is not known."""
        return self.space.copy(np.nan)

    @property
    def convex(self) -> bool:
        """Whether H is known to be positive semidefinite, at no cost."""
        return False

    @property
    def surrogate(self) -> "Hessian | None":
        """The best approximation to H whose products call none of the user's functions. It may be H itself."""
        return self

    def product(self, v: Vector) -> Vector:
        """Return Hv as a new vector."""
        raise NotImplementedError

    def slope_and_curvature(self, g: Vector, s: Vector) -> tuple[float, float]:
        """Return g's and s'Hs."""
        slope, curvature = self.space.dots((g, s), (s, self.product(s)))
        return slope, curvature

    def unrecorded(self) -> "Hessian":
        """Return the same H, but one whose products stay out of the curvature memory."""
        return self

    def shifted_inverse(self, shift: Vector) -> Callable[[Vector], Vector] | None:
        """Return (H + diag(shift))^-1 as a function, if it is positive definite and has a closed form."""
        return None

    def relax(self, g: Vector, low: Vector, high: Vector, s: Vector, blocked: bool) -> Vector | None:
        """Improve s as a minimiser of g's + s'Hs/2 within low <= s <= high, or return None if that is costly.

        A matrix does so by projected Gauss-Seidel sweeps.
        `blocked` says that a bound has cut s short, which makes the improvement worth one costly product.
        """
        return None
