"""What the solver is given, and what it carries from one iteration to the next."""

from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from sparsetr.arrays import Vector
from sparsetr.kernels.scaling import squared_sizes
from sparsetr.linalg.box import Box
from sparsetr.linalg.space import Space
from sparsetr.linalg.spans import Spans

# An x below the first multiple of its travel is on its way to zero, and one above the second is mostly an offset.
SHRUNK, OFFSET = 1e-3, 1e2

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
    """f on the free variables. `value` and `point` agree across ranks on whether they failed."""

    counts: Counts

    def value(self, x: Vector) -> float:
        """f(x), which is not finite if the evaluation failed."""

    def point(self, x: Vector, f: float) -> Point | None:
        """Add the gradient to the value just computed, or return None if that fails."""

    def gradient(self, x: Vector) -> Vector:
        """The gradient at a probe, which is not finite if the evaluation failed."""

    def sharpen(self, point: Point, wanting: bool) -> Point | None:
        """The point with a better gradient, if that is from differences and better steps can be found.

        `wanting` says that the gradient's error matters, which makes a costly search worth while.
        """


@dataclass(frozen=True)
class Options:
    tol: float
    gtol: float | None
    maxiter: int


@dataclass(frozen=True)
class Sizes:
    """Of the x of the latest model, in its units.

    Attributes
    ----------
    whole, capped, travel
        The norms of x, of x with each entry capped at its range, and of the way that x has come.
    length
        The typical entry that distances to the bounds are measured against.
    """

    whole: float = 0.0
    capped: float = 0.0
    travel: float = 0.0
    length: float = 1.0


@dataclass
class State:
    """An infinite radius means that the next step is to set it.

    Attributes
    ----------
    fall
        The decrease since the start, free of any constant in f.
    least_f
        The least f of any iterate. The current one is above it by no more than the noise.
    """

    point: Point
    spans: Spans
    least_f: float
    fall: float = 0.0
    radius: float = np.inf
    sizes: Sizes = Sizes()
    optimality: float = np.inf
    history: list[tuple[float, ...]] = field(default_factory=list)

    @property
    def nit(self) -> int:
        return len(self.history)

    def measure(self, space: Space, box: Box, stiffness: float) -> None:
        """Set `sizes` for these units."""
        x, spans = self.point.x, self.spans
        whole, capped, travel = np.sqrt(space.sum(squared_sizes, x, spans.travel, box.lower, box.upper, space.weights))
        length, longest = space.extents(x, spans.travel)
        if travel:
            length = np.clip(length, SHRUNK * longest, OFFSET * longest)
        elif not space.any(spans.size):
            length = space.extent(np.minimum(box.upper - box.lower, space.weights**-0.5))
        # A variable that has since grown very stiff counts for no more than f has shown.
        self.sizes = Sizes(whole, capped, np.fmin(travel, np.sqrt(self.fall / np.float64(stiffness))), length)

    def move(self, space: Space, point: Point, change: float) -> None:
        """Go to `point`, where f has changed by `change`."""
        self.spans.add(space, self.point.x, point.x)
        self.point, self.least_f, self.fall = point, min(self.least_f, point.f), self.fall - change
