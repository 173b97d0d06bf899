"""Robust losses. With z = (r / f_scale)^2 for each residual r, the cost is f_scale^2 sum(rho(z)) / 2."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from sparsetr.arrays import EPS, Vector
from sparsetr.checks import number, one_of
from sparsetr.inputs.vectors import real_array

# At an outlier the loss has zero or negative curvature. That is raised to this fraction of rho', so that a start at
# which all residuals are outliers still has a Newton step.
LEAST_CURVATURE = 1e-3


def _soft_l1(z: Vector) -> list[Vector]:
    root = np.sqrt(1 + z)
    return [2 * z / (root + 1), 1 / root, -0.5 / root**3]


def _huber(z: Vector) -> list[Vector]:
    root = np.sqrt(np.maximum(z, 1.0))
    return [np.where(z <= 1, z, 2 * root - 1), 1 / root, np.where(z <= 1, 0.0, -0.5 / root**3)]


def _cauchy(z: Vector) -> list[Vector]:
    return [np.log1p(z), 1 / (1 + z), -1 / (1 + z) ** 2]


def _arctan(z: Vector) -> list[Vector]:
    return [np.arctan(z), 1 / (1 + z * z), -2 * z / (1 + z * z) ** 2]


LOSSES = {"soft_l1": _soft_l1, "huber": _huber, "cauchy": _cauchy, "arctan": _arctan}


@dataclass(frozen=True)
class LossTerms:
    """The cost of a vector of residuals, and its derivatives by each of them.

    `slopes` are the first derivatives, rho' r. `curvatures` are the second, rho' + 2 z rho'', or None if all are 1.
    `least` is the floor that the model puts on them.
    """

    cost: float
    slopes: Vector
    curvatures: Vector | None = None
    least: Vector | float = 0.0

    def row_factors(self, reported: bool = False) -> Vector | None:
        """Return the factors sqrt(curvatures) on the rows of J that make J'J the model of H, or None if all are 1.

        For the Jacobian that is `reported` to the user, the floor on the curvatures is SciPy's, which is eps.
        """
        if self.curvatures is None:
            return None
        return np.sqrt(np.maximum(self.curvatures, EPS if reported else self.least))


@dataclass(frozen=True)
class Loss:
    """A loss function. `rho(z)` gives its values and its first two derivatives, and is None for plain least squares."""

    rho: Callable[[Vector], Any] | None = None
    scale: float = 1.0

    @classmethod
    def read(cls, loss: Any, f_scale: Any) -> "Loss":
        """Return the loss that the options `loss` and `f_scale` describe, after checking them."""
        scale = number(f_scale, "f_scale")
        if not 0 < scale < np.inf:
            raise ValueError(f"f_scale must be positive and finite, not {f_scale}")
        return cls(loss if callable(loss) else LOSSES.get(one_of(loss, "loss", ("linear", *LOSSES))), scale)

    def terms(self, residuals: Vector) -> LossTerms:
        """Return the cost of these residuals, and its derivatives by them."""
        with np.errstate(all="ignore"):
            if self.rho is None or not np.isfinite(residuals).all():  # A bounded loss would hide an overflow.
                return LossTerms(float(np.square(residuals).sum()) / 2, residuals)
            z = (residuals / self.scale) ** 2
            rho = real_array(self.rho(z), "loss")
            if rho.shape != (3, z.size):
                raise ValueError(f"loss: expected shape {(3, z.size)}, for rho and two derivatives, got {rho.shape}")
            cost = self.scale**2 * float(rho[0].sum()) / 2
            return LossTerms(cost, rho[1] * residuals, rho[1] + 2 * z * rho[2], LEAST_CURVATURE * np.abs(rho[1]))
