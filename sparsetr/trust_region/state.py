"""All that a run carries from one iteration to the next, as plain data. Only a record's own file sets its fields."""

from dataclasses import dataclass, field
from itertools import islice

import numpy as np

from sparsetr.arrays import Vector
from sparsetr.curvature.quasi_newton import QuasiNewtonPhase
from sparsetr.curvature.rescaling import Schedule
from sparsetr.curvature.true_hessian import HessianState
from sparsetr.differences.hessian import ProductSteps
from sparsetr.differences.jacobian import JacobianSteps
from sparsetr.differences.steps import DifferenceSteps
from sparsetr.evaluation import Counts, Point
from sparsetr.kernels.affine import REMOTE, largest_projected
from sparsetr.linalg.box import Box
from sparsetr.linalg.space import Space
from sparsetr.noise.level import Noise
from sparsetr.preconditioners.automatic import Selection
from sparsetr.quasi_newton.known_part import Structure
from sparsetr.quasi_newton.memory import CurvatureMemory
from sparsetr.quasi_newton.residual_term import ResidualTerm
from sparsetr.scaling.diagonal import DiagonalScaling
from sparsetr.scaling.typical import Norms, TypicalX
from sparsetr.steps.active_set import ActiveSetEstimate
from sparsetr.subproblems.model import Direction
from sparsetr.subproblems.statistics import SolveStatistics
from sparsetr.subproblems.svd import Rank
from sparsetr.termination.drift import Drift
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


@dataclass(slots=True)
class PersistentState:
    """What a run learns that would also serve a neighbouring problem. None of it depends on the value of f.

    Attributes
    ----------
    memory, structure
        The curvature memory, if there is one, and the parts of H that its pairs leave out.
    preconditioner
        The choice of preconditioner, with the multigrid hierarchy.
    residual_term
        For a sum of squares, the secant approximation of what J'J lacks.
    product_steps, gradient_steps, jacobian_steps
        The steps of the finite differences, as far as the problem needs any.
    """

    scaling: DiagonalScaling
    memory: CurvatureMemory | None = None
    structure: Structure = field(default_factory=Structure)
    preconditioner: Selection = field(default_factory=Selection)
    residual_term: ResidualTerm = field(default_factory=ResidualTerm)
    product_steps: ProductSteps = field(default_factory=ProductSteps)
    gradient_steps: DifferenceSteps | None = None
    jacobian_steps: JacobianSteps | None = None

    def inherit_preconditioner(self, other: "PersistentState") -> None:
        self.preconditioner = other.preconditioner

    def inherit_curvature(self, other: "PersistentState") -> None:
        self.memory, self.structure = other.memory, other.structure
        self.scaling.inherit(other.scaling)

    def resize_memory(self, capacity: int) -> None:
        """Give the memory room for this many pairs. A resumed run may ask for another size, or for none."""
        if not capacity:
            self.memory = None
        elif self.memory is None:
            self.memory = CurvatureMemory.empty(self.scaling.weights, capacity)
        else:
            self.memory.resize(capacity)


@dataclass(frozen=True)
class Retry:
    """What the next step from the same point can use again.

    Attributes
    ----------
    direction, descent_products
        The solution of the subproblem, and the product of H with the scaled gradient, if they have cost products.
    rejected
        The last trial point. It is None if the direction is new, and leads down from a saddle.
    """

    direction: Direction | None = None
    descent_products: list[Vector] = field(default_factory=list)
    rejected: Vector | None = None


@dataclass(slots=True)
class State:
    """The progress of one run, and the `persistent` part that could outlive it.

    Attributes
    ----------
    least_f, total_decrease
        The least f of any iterate, which f exceeds by no more than the noise level; and the decrease since the start.
    radius
        The trust-region radius. It is infinite if the next subproblem is to set it.
    norms
        The sizes of x at the latest model.
    x_limit
        The |x_i| from which the problem counts as unbounded.
    decrease_at_saddle
        The total decrease when negative curvature was last found.
    calls_to_suggested
        The calls after which `ftol=1e-6` would have ended the run, or zero.
    ending
        Why the run is over, once it is. A spent budget does not count, since the run can go on.
    """

    point: Point
    counts: Counts
    typical: TypicalX
    least_f: float
    stagnation: Stagnation
    drift: Drift
    quasi_newton: QuasiNewtonPhase
    persistent: PersistentState
    total_decrease: float = 0.0
    radius: float = np.inf
    optimality: float = np.inf
    norms: Norms = field(default_factory=Norms)
    x_limit: float = REMOTE
    decrease_at_saddle: float = -np.inf
    calls_to_suggested: int = 0
    history: list[tuple[float, ...]] = field(default_factory=list)
    retry: Retry | None = None
    ending: Ending | None = None
    noise: Noise = field(default_factory=Noise)
    active_set: ActiveSetEstimate = field(default_factory=ActiveSetEstimate)
    hessian: HessianState = field(default_factory=HessianState)
    rescaling: Schedule = field(default_factory=Schedule)
    rank: Rank = field(default_factory=Rank)
    statistics: SolveStatistics = field(default_factory=SolveStatistics)

    @property
    def nit(self) -> int:
        return len(self.history)

    @property
    def noise_level(self) -> float:
        """The largest change of f that means nothing."""
        return self.noise.level(self.point.f, self.total_decrease)

    @property
    def hessian_norm(self) -> float:
        return self.persistent.scaling.hessian_norm

    def known_rounding(self, point: Point, near_minimum: bool) -> float:
        """Return the point's own noise level, held to two digits since a wild trial point may inflate it."""
        return min(point.known_rounding(near_minimum), 0.01 * max(abs(point.f), self.total_decrease))

    def update_norms(self, space: Space, box: Box) -> Norms:
        """Measure x under a new scaling. The path counts for no more than the decrease of f bears out."""
        longest_path = np.sqrt(self.total_decrease / np.float64(self.hessian_norm))
        self.norms = self.typical.norms(space, box, self.point.x, longest_path)
        return self.norms

    def update_optimality(self, space: Space, box: Box) -> None:
        self.optimality = space.max(largest_projected, self.point.x, self.point.g, box.lower, box.upper)

    def move(self, space: Space, box: Box, point: Point, reduction: float) -> None:
        """Make this point the iterate. f has fallen by `reduction` on the way."""
        self.typical.add_step(space, self.point.x, point.x)
        self.point, self.retry = point, None
        self.least_f = min(self.least_f, point.f)
        self.total_decrease += reduction
        self.update_optimality(space, box)

    def replace_point(self, point: Point) -> None:
        """Take another record of the present point, with the same f and g."""
        self.point = point

    def stay(self, retry: Retry | None) -> None:
        self.retry = retry

    def set_radius(self, radius: float) -> None:
        self.radius = radius

    def restart(self, radius: float = np.inf) -> None:
        """Forget the direction and the stagnation, and go on with this radius."""
        self.retry, self.ending, self.radius = None, None, radius
        self.stagnation.restart()

    def note_start(self, space: Space, box: Box) -> None:
        """Record the sizes of x and of the projected gradient at the point from which the run starts."""
        size = max(space.largest(self.point.x), space.largest(self.typical.size))
        self.note_plausible_size(size)
        self.update_optimality(space, box)
        self.drift.note_start(size, self.optimality)

    def complete(self, metric: Space, box: Box) -> None:
        """Derive the rest of a state of which only the lasting part of a checkpoint is known."""
        self.note_start(metric, box)
        self.drift.move_origin(self.point.x, self.total_decrease)
        self.update_norms(metric.weighted(self.persistent.scaling.weights), box)

    def note_plausible_size(self, size: float) -> None:
        """Record that entries of x this large are to be expected."""
        self.x_limit = max(self.x_limit, 1e6 * size)

    def note_saddle(self) -> None:
        self.decrease_at_saddle = self.total_decrease

    def note_suggested_met(self) -> None:
        self.calls_to_suggested = self.counts.calls

    def accepted_values(self, count: int) -> list[float]:
        """Return up to so many values of f after the latest accepted steps in the history, newest first."""
        names = HISTORY.names or ()
        fun, accepted = names.index("fun"), names.index("accepted")
        return list(islice((row[fun] for row in reversed(self.history) if row[accepted]), count))

    def record(self, relative_step: float, radius: float, ratio: float, accepted: bool) -> None:
        """Add a row to the history."""
        measures = self.point.user_f, self.optimality, relative_step, radius, ratio
        self.history.append((self.nit + 1, *measures, accepted, self.statistics.iterations, self.counts.nfev))

    def end(self, ending: Ending) -> None:
        self.ending, self.retry = ending, None
