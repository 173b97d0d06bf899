"""What the solver asks of f."""

from dataclasses import dataclass
from typing import Protocol

from sparsetr.arrays import Vector


@dataclass(frozen=True)
class Point:
    """x, f and g in the free variables, and the gradient in all of them."""

    x: Vector
    f: float
    g: Vector
    full_gradient: Vector

    @property
    def own(self) -> "Point":
        """The point with the user's own f and g, should the loop be minimising something else."""
        return self


@dataclass(slots=True)
class Counts:
    """Calls of the user's functions."""

    nfev: int = 0
    njev: int = 0
    nhev: int = 0

    def add(self, values: int = 0, gradients: int = 0, hessians: int = 0) -> None:
        self.nfev, self.njev, self.nhev = self.nfev + values, self.njev + gradients, self.nhev + hessians


class Objective(Protocol):
    """f on the free variables. `value` and `point` agree across ranks on whether they failed."""

    def value(self, x: Vector) -> float:
        """f(x), which is not finite if the evaluation failed."""

    def point(self, x: Vector, f: float) -> Point | None:
        """Add the gradient to the value just computed, or return None if that fails."""

    def gradient(self, x: Vector) -> Vector:
        """The gradient at a probe, which is not finite if the evaluation failed."""

    def remainder(self, x: Vector) -> Vector | None:
        """For a fit: J' times what the iterate's linear model misses of the residuals at x, the latest point."""

    def rounding(self) -> float:
        """For a fit whose residuals are in single precision: the error that this puts in f. Otherwise zero."""

    def keep(self, x: Vector) -> None:
        """Hear that x is now the iterate."""

    def sharpen(self, point: Point, wanting: bool, noise: float) -> Point | None:
        """The point with a better gradient, if that is from differences and better steps can be found.

        `wanting` says that the gradient's error matters, which makes a costly search worth while. `noise` is the
        deviation that has been measured in f, or zero.
        """
