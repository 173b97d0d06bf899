"""All that a run carries from one iteration to the next. A checkpoint is this value, field by field."""

from dataclasses import dataclass, field

import numpy as np

from sparsetr.arrays import Vector
from sparsetr.curvature.newton import HessianState
from sparsetr.differences.gradient import GradientSteps
from sparsetr.kernels.scaling import largest_projected
from sparsetr.linalg.box import Box
from sparsetr.linalg.space import Space
from sparsetr.noise.level import Noise
from sparsetr.objectives.evaluation import Counts, Point
from sparsetr.preconditioners.automatic import Selection
from sparsetr.quasi_newton.residual_term import Fit
from sparsetr.scaling.typical import Norms, TypicalX
from sparsetr.steps.active_set import ActiveSetEstimate
from sparsetr.steps.extrapolation import AitkenExtrapolation
from sparsetr.subproblems.model import Direction
from sparsetr.subproblems.solvers import Work
from sparsetr.termination.stagnation import Stagnation
from sparsetr.termination.status import Ending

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
class Retry:
    """What the next step from the same point can use again.

    Attributes
    ----------
    direction, products
        The direction, and the product of H with the scaled gradient, as far as they have cost products.
    rejected
        The last trial point. There is none if the direction is new, and leads down from a saddle.
    """

    direction: Direction | None = None
    products: list[Vector] = field(default_factory=list)
    rejected: Vector | None = None


@dataclass(slots=True)
class State:
    """Each part is plain data, which only its own file changes.

    Attributes
    ----------
    least_fun, fall
        The least f of any iterate, which f exceeds by no more than the noise; and the decrease since the start.
    radius
        Infinite if the next step is to set it.
    sizes
        Those of x at the latest model.
    ending
        Why the run is over, once it is. A spent budget does not count, since the run can go on.
    """

    point: Point
    counts: Counts
    spans: TypicalX
    least_fun: float
    headway: Stagnation
    knowledge: HessianState
    fall: float = 0.0
    radius: float = np.inf
    optimality: float = np.inf
    sizes: Norms = field(default_factory=Norms)
    history: list[tuple[float, ...]] = field(default_factory=list)
    retry: Retry | None = None
    ending: Ending | None = None
    noise: Noise = field(default_factory=Noise)
    centring: ActiveSetEstimate = field(default_factory=ActiveSetEstimate)
    stretch: AitkenExtrapolation = field(default_factory=AitkenExtrapolation)
    work: Work = field(default_factory=Work)
    selection: Selection = field(default_factory=Selection)
    fit: Fit | None = None
    slope_steps: GradientSteps | None = None

    @property
    def nit(self) -> int:
        return len(self.history)

    @property
    def rejected(self) -> Vector | None:
        """The last trial point, if the step to it was rejected."""
        return self.retry.rejected if self.retry else None

    @property
    def allowance(self) -> float:
        """The change of f that means nothing."""
        return self.noise.allowance(self.point.f, self.fall)

    def within(self, ftol: float) -> float:
        """The gain that a run with this `ftol` may leave."""
        return ftol * min(abs(self.point.f), self.fall)

    def measure(self, space: Space, box: Box) -> Norms:
        """The sizes of x in new units. A variable that has grown very stiff counts for no more than f has shown."""
        most_travel = np.sqrt(self.fall / np.float64(self.knowledge.units.stiffness))
        self.sizes = self.spans.sizes(space, box, self.point.x, most_travel)
        return self.sizes

    def move(self, space: Space, box: Box, point: Point, change: float) -> None:
        """Go to `point`, where f has changed by `change`."""
        self.spans.add(space, self.point.x, point.x)
        self.point, self.least_fun, self.fall = point, min(self.least_fun, point.f), self.fall - change
        self.retry = None
        self.rate(space, box)

    def stand_at(self, point: Point) -> None:
        """Take another form of the present point."""
        self.point = point

    def change_objective(self, space: Space, box: Box, point: Point) -> None:
        """Another function is to be minimised from here on, which has this value and gradient at the same x."""
        self.point, self.least_fun, self.retry = point, point.f, None
        self.headway.start_from(point.f)
        self.rate(space, box)

    def rate(self, space: Space, box: Box) -> None:
        self.optimality = space.max(largest_projected, self.point.x, self.point.g, box.lower, box.upper)

    def stay(self, retry: Retry | None) -> None:
        self.retry = retry

    def resize(self, radius: float) -> None:
        self.radius = radius

    def record(self, share: float, radius: float, ratio: float, accepted: bool) -> None:
        """Add a row to the history."""
        measures = self.point.own.f, self.optimality, share, radius, ratio
        self.history.append((self.nit + 1, *measures, accepted, self.work.iterations, self.counts.nfev))

    def end(self, ending: Ending) -> None:
        self.ending, self.retry = ending, None
