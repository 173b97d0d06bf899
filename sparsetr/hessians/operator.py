"""What the solver may ask about the curvature at one point, wherever it comes from."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from sparsetr.arrays import Vector
from sparsetr.linalg.space import Space

# An H with a smaller error than this is reliable: where it and f disagree, the fault is not its own.
RELIABLE = 0.1


class BadHessian(Exception):
    """The Hessian, or a product with it, is not finite."""


class Hessian:
    """A symmetric operator H. A matrix, products and secants differ only in how they answer.

    `error` is the relative error to expect in a product: 0 for the user's own, and 1 for a quasi-Newton model.
    `jitter` is the part of that which changes from one product to the next, as with differences.
    """

    jitter = 0.0

    def __init__(self, space: Space, error: float = 0.0) -> None:
        self.space, self.error = space, error

    @cached_property
    def diagonal(self) -> Vector:
        """That of H, with NaN where it is not known."""
        return self.space.copy(np.nan)

    def product(self, v: Vector) -> Vector:
        """Hv, as a new vector."""
        raise NotImplementedError

    def terms(self, g: Vector, s: Vector) -> tuple[float, float]:
        """g's and s'Hs."""
        slope, curvature = self.space.dots((g, s), (s, self.product(s)))
        return slope, curvature

    def unrecorded(self) -> "Hessian":
        """The same H, for probes whose directions should teach the steps nothing."""
        return self

    @property
    def cheap(self) -> "Hessian | None":
        """The best model of H whose products call none of the user's functions, if there is one."""
        return self

    @property
    def convex(self) -> bool:
        """Whether it is known, at no cost, that there is no negative curvature."""
        return False

    def dense(self) -> Vector | None:
        """The entries, if they are at hand."""
        return None

    def root(self) -> Vector | None:
        """A dense R with H = R'R, if that holds more digits than the entries do."""
        return None

    def root_errors(self) -> Vector:
        """If there is a root: a row with the norm of each column's error, and one with the error in the gradient."""
        raise NotImplementedError

    def shifted_inverse(self, shift: Vector) -> Callable[[Vector], Vector] | None:
        """(H + diag(shift))^-1, if that is positive definite and has a closed form."""
        return None

    def least_in_box(
        self, g: Vector, limits: Callable[[], tuple[Vector, Vector]]
    ) -> tuple[Vector, float, float] | None:
        """The s within `limits()` that about minimises g's + s'Hs/2, with its g's and s'Hs, if that is cheap."""
        return None

    def relax(self, g: Vector, low: Vector, high: Vector, s: Vector, blocked: bool) -> Vector | None:
        """A point of low <= s <= high that should lower g's + s'Hs/2, if one comes cheaply.

        `blocked` says that a bound has bent s, which makes it worth a product.
        """
        return None
