"""The interface between conjugate gradients and a preconditioner."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from sparsetr.arrays import Vector
from sparsetr.quasi_newton.model import HessianApproximation

# A function that applies the inverse of a preconditioner. Its result is valid only until the next call.
Inverse: TypeAlias = Callable[[Vector], Vector]


@dataclass(frozen=True)
class System:
    """The matrix H + diag(shift) at the point x, with the available approximations to H.

    `d_squared` is the diagonal of D^2, for the affine scaling D. `first_product` computes a Hessian product that the
    iteration needs anyway.
    """

    x: Vector
    approximation: HessianApproximation
    shift: Vector
    d_squared: Vector
    first_product: Callable[[], Vector]


class Preconditioner:
    """The base class, whose preconditioner is D^2. That amounts to plain CG in the paper's scaled variables.

    Attributes
    ----------
    strong
        Whether a small preconditioned residual can be trusted to mean a small error.
    patience
        The number of CG iterations in one solve after which `improve` should be tried.
    """

    name = "none"
    strong = False
    patience = np.inf

    def prepare(self, system: System) -> Inverse:
        """Return a function that applies a symmetric positive definite approximation to (H + diag(shift))^-1."""
        d_squared = system.d_squared
        return lambda r: r / d_squared

    def record(self, iterations: int, digits: float) -> None:
        """Record that a solve took `iterations` to reduce the residual by `digits` powers of ten."""

    def spare_products(self) -> None:
        """Prefer a more exact inverse from the next system on, because Hessian products are expensive."""

    def improve(self, indefinite: bool) -> bool:
        """Try to strengthen the preconditioner, and return whether it has changed.

        This is called after a solve that was slow, or that found the preconditioner to be `indefinite`.
        """
        return False


PLAIN = Preconditioner()


def positive_diagonal(diagonal: Vector) -> Vector:
    """Return the absolute values of the entries, with each zero replaced by their mean, or by 1 if all are zero."""
    sizes = np.abs(diagonal)
    if not sizes.all():
        sizes[sizes == 0] = sizes.mean() or 1.0
    return sizes
