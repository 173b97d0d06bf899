"""What conjugate gradients asks of a preconditioner."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from sparsetr.arrays import Vector
from sparsetr.quasi_newton.model import HessianApproximation

# Returns a vector that the caller may read until the next call.
Inverse: TypeAlias = Callable[[Vector], Vector]


@dataclass(frozen=True)
class System:
    """H + diag(shift) at the point x, and what is at hand to approximate H.

    `d_squared` is the diagonal of D^2. `first_product` makes a Hessian product that the iteration has a use for anyway.
    """

    x: Vector
    approximation: HessianApproximation
    shift: Vector
    d_squared: Vector
    first_product: Callable[[], Vector]


class Preconditioner:
    """No preconditioning: conjugate gradients in the paper's scaled variables.

    Attributes
    ----------
    strong
        Whether a small preconditioned residual can be trusted to mean a small error.
    patience
        The iterations of one solve after which `improve` should be tried.
    """

    name = "none"
    strong = False
    patience = np.inf

    def prepare(self, system: System) -> Inverse:
        """A symmetric positive definite approximation to the inverse of the system's matrix."""
        d_squared = system.d_squared
        return lambda r: r / d_squared

    def record(self, iterations: int, digits: float) -> None:
        """Hear that a solve took `iterations` to cut the residual by `digits` powers of ten."""

    def spare_products(self) -> None:
        """Hear that products are dear, so that a more exact inverse is worth its cost from the next system on."""

    def improve(self, indefinite: bool) -> bool:
        """After a solve that was slow, or found this not positive definite: is there something else to try?"""
        return False


PLAIN = Preconditioner()


def positive_diagonal(diagonal: Vector) -> Vector:
    """The sizes of the entries, with the mean size for a zero."""
    sizes = np.abs(diagonal)
    if not sizes.all():
        sizes[sizes == 0] = sizes.mean() or 1.0
    return sizes
