"""What the solver is given, and what it carries from one iteration to the next."""

from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from sparsetr.arrays import Vector

HISTORY = np.dtype(
    [
        ("nit", np.int64),
        ("fun", np.float64),
        ("optimality", np.float64),
        ("step", np.float64),
        ("radius", np.float64),
        ("ratio", np.float64),
        ("accepted", np.bool_),
        ("cg_niter", np.int64),
        ("nfev", np.int64),
    ]
)


@dataclass(frozen=True)
class Point:
    """x, f and g in the free variables, and the gradient in all of them."""

    x: Vector
    f: float
    g: Vector
    full_gradient: Vector


@dataclass
class Counts:
    """Calls of the user's functions."""

    nfev: int = 0
    njev: int = 0
    nhev: int = 0


class Objective(Protocol):
    """f on the free variables. Both methods agree across ranks on whether they failed."""

    counts: Counts

    def value(self, x: Vector) -> float:
        """f(x), which is not finite if the evaluation failed."""

    def point(self, x: Vector, f: float) -> Point | None:
        """Add the gradient to the value just computed, or return None if that fails."""


@dataclass(frozen=True)
class Options:
    tol: float
    gtol: float | None
    maxiter: int


@dataclass
class State:
    """An infinite radius means that the next step is to set it.

    Attributes
    ----------
    stiffness
        The diagonal of H, or an estimate of it, which tells an active bound from a nearby minimum.
    """

    point: Point
    radius: float = np.inf
    optimality: float = np.inf
    stiffness: Vector | None = None
    history: list[tuple[float, ...]] = field(default_factory=list)

    @property
    def nit(self) -> int:
        return len(self.history)
