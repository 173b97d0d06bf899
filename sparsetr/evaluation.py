"""What the solver knows of f at one point, and what it asks of an objective."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from sparsetr.arrays import Vector


@dataclass(frozen=True)
class Point:
    """A point at which both f and its gradient are known.

    `x` and `g` hold the free variables only, and `full_gradient` also holds those that the bounds fix.
    """

    x: Vector
    f: float
    g: Vector
    full_gradient: Vector

    @property
    def user_f(self) -> float:
        """The value of the user's own function. It differs from f if f is a merit function."""
        return self.f

    def known_rounding(self, near_minimum: bool) -> float:
        """Return the noise level of f if that is known without sampling, and otherwise zero."""
        return 0.0


class Evaluation:
    """The value of f at x, with its derivatives on demand.

    Evaluations are independent of each other, so they may be differentiated in any order.
    If the evaluation has failed, f is not finite, and all MPI ranks agree on that.
    """

    def __init__(self, x: Vector, f: float) -> None:
        self.x = x
        self.f = f
        self._point: Point | None = None
        self._differentiated = False

    @property
    def failed(self) -> bool:
        return not np.isfinite(self.f)

    def point(self) -> Point | None:
        """Return the point with its gradient, or None if f or the gradient has failed. It is computed once."""
        if not self._differentiated and not self.failed:
            self._point = self._differentiate()
            self._differentiated = True
        return self._point

    def retain(self) -> None:
        """Prepare for the gradient to be wanted after f has been evaluated elsewhere. This affects only the cost."""

    def _differentiate(self) -> Point | None:
        raise NotImplementedError


class Objective(Protocol):
    """A smooth function of the free variables: the user's own, a sum of squares or a merit function."""

    def evaluate(self, x: Vector) -> Evaluation:
        """Compute f(x), or raise `Stop` if the budget of calls or of time is spent."""

    def gradient(self, x: Vector) -> Vector:
        """Compute the gradient at a point where f is not wanted. It is not finite if the evaluation fails."""

    def accept(self, point: Point) -> None:
        """Record that this point has become the iterate."""

    def refine_gradient(self, point: Point, error_matters: bool, failed: bool) -> Point | None:
        """Return the point with a more accurate finite-difference gradient, or None if there is none to be had.

        Central differences are paid for if the `error_matters`, and a search for coarser noise if the run has `failed`.
        """


@dataclass(slots=True)
class Counts:
    """The numbers of calls for values, for gradients, and for Hessians or their products."""

    nfev: int = 0
    njev: int = 0
    nhev: int = 0

    @property
    def calls(self) -> int:
        """The total, in which a value and a gradient count as one call if they can be paired."""
        return max(self.nfev, self.njev) + self.nhev

    def add(self, values: int = 0, gradients: int = 0, hessians: int = 0) -> None:
        self.nfev += values
        self.njev += gradients
        self.nhev += hessians
