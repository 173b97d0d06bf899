"""The one place that decides whether a run is over. docs/method.md gives the reasons for each test."""

from dataclasses import asdict, dataclass, fields

import numpy as np

from sparsetr.arrays import EPS, Arrays, Vector
from sparsetr.kernels.scaling import first_order_residuals
from sparsetr.linalg.box import Box
from sparsetr.linalg.space import Space
from sparsetr.solver import floor
from sparsetr.solver.radius import POOR, ROUND_OFF, Trial
from sparsetr.solver.state import Options, Point, State
from sparsetr.solver.status import Ending
from sparsetr.steps.model import ZERO, Direction, Step, Subproblem
from sparsetr.steps.newton import Accuracy

# An x this much smaller than it has been counts as zero, where no relative accuracy can be had.
VANISHED = 1e-13
# Newton's method cuts the gradient at least this much, even at a singular minimum (1/e at worst).
CONTRACTION = 0.4
# In a curved valley the gradient rises and falls by turns, so it has to beat its recent best, not just its last.
FORGETTING = 1.2
# A stagnant run is at a stationary point if its Newton step is this short against x.
FLOOR = 1e-7
# Iterations without progress after which round-off is suspected, and after which the run is given up.
SUSPECT, HOPELESS = 2, 50
# After this many shrinkings in a row, a step too short for f to judge means that the radius has collapsed.
COLLAPSE = 6
# Failures, or one and the same poor ratio, this close to x will not end with a still shorter step.
WALL = 1e-9
# Beyond this size a bound is commonly taken to be no bound.
HUGE = 1e19


@dataclass
class Progress:
    """The scalars that the tests keep between iterations.

    Attributes
    ----------
    start_size, length, reference
        A typical |x_i| at the start; the largest since; and the largest norm of x so far.
    decrease
        The fall of f since the start, free of any constant in f.
    marked_f, unmarked_decrease
        f at the last progress, and the part of `decrease` since then.
    residual, least_residual, recent_residual
        The norm of (4.2) now; its least earlier value; and the same with old values slowly forgotten.
    step
        The latest Newton step as a share of x, or infinity if there was none.
    warm
        Whether every Newton step so far was within the tolerance.
    idle, setbacks, disputes
        Iterations since the last progress; shrinkings in a row; and rejections by f while idle.
    failures
        Trial points at which f or g failed, since that last limited the steps.
    saddle_decrease
        `decrease` where negative curvature was last found.
    """

    start_size: float
    start_f: float
    marked_f: float
    length: float
    reference: float = 0.0
    decrease: float = 0.0
    residual: float = np.inf
    least_residual: float = np.inf
    recent_residual: float = np.inf
    unmarked_decrease: float = 0.0
    step: float = np.inf
    warm: bool = True
    idle: int = 0
    setbacks: int = 0
    disputes: int = 0
    failures: int = 0
    saddle_decrease: float = -np.inf


class Stopping:
    """Hears of every step, and says when the run is over and why. `size` is a typical |x_i| at the start."""

    def __init__(self, space: Space, box: Box, options: Options, state: State, size: float) -> None:
        self._space, self._box, self._options, self._state = space, box, options, state
        self._tol = max(options.tol, 4 * EPS)
        self.progress = Progress(start_size=size, start_f=state.point.f, marked_f=state.point.f, length=size)
        self.verdict: Ending | None = None if space.global_size else Ending.ALL_FIXED
        self._ratios: list[float] = []
        self._arrive()

    def check(self) -> Ending | None:
        if self.verdict is None and self._state.nit >= self._options.maxiter:
            return Ending.ITERATIONS
        return self.verdict

    @property
    def accuracy(self) -> Accuracy:
        return Accuracy(self._scale, self._tol * self._scale)

    @property
    def length(self) -> float:
        """A typical |x_i|. It follows x down only so far, or a solution at zero would never come closer."""
        return max(self._largest, 1e-3 * self.progress.length) if self.progress.decrease else self.progress.length

    @property
    def remaining(self) -> float:
        """The Newton step as a share of the largest x so far."""
        return self.progress.step * self._scale / self.progress.reference if self._scale else 1.0

    @property
    def final(self) -> bool:
        """Whether the Newton step is within the tolerance."""
        return bool(self.progress.step <= self._tol)

    @property
    def below_last_saddle(self) -> bool:
        """False if the last direction of negative curvature led nowhere, as when it was round-off."""
        return self.progress.decrease > (1 + 1e-9) * self.progress.saddle_decrease

    def consider(self, first: Direction) -> None:
        """Measure the Newton step of a new model."""
        size = self._space.norm(first.vector) if first.newton else np.inf
        self.progress.step = size / self._scale if size else 0.0
        self.progress.warm &= self.final

    def note_saddle(self) -> None:
        """The point is stationary, but a direction of negative curvature is to be tried."""
        self.progress.saddle_decrease, self.progress.step = self.progress.decrease, np.inf

    def observe(self, before: Point, subproblem: Subproblem, step: Step, trial: Trial) -> None:
        """Hear the outcome of a step from `before`. The state has already moved if it was accepted."""
        progress, setbacks = self.progress, self.progress.setbacks
        self._tally(before, step, trial)
        if self.verdict is not None:
            return
        unresolved = -step.value <= ROUND_OFF * abs(before.f)
        stagnant = (progress.idle >= SUSPECT and self.below_last_saddle) or progress.step <= 4 * EPS
        if trial.point is not None and self.final and self._confirms(subproblem, step):
            self.verdict = Ending.TOLERANCE if progress.step <= self._options.tol else Ending.ROUND_OFF
        elif stagnant and self._at_floor(subproblem):
            self.verdict = Ending.ROUND_OFF
        elif (setbacks >= COLLAPSE and unresolved) or self._hopeless(step, trial):
            self.give_up(subproblem)

    def _tally(self, before: Point, step: Step, trial: Trial) -> None:
        progress, resolution = self.progress, ROUND_OFF * abs(before.f)
        progress.setbacks = progress.setbacks + 1 if trial.ratio < POOR else 0
        if progress.setbacks:
            self._ratios = [*self._ratios[-3:], trial.ratio] if progress.setbacks > 1 else [trial.ratio]
        progress.idle += 1
        progress.failures += bool(np.isnan(trial.change))
        if trial.point is None:
            progress.disputes += bool(abs(trial.change) > resolution)
            return
        progress.decrease -= trial.change
        progress.unmarked_decrease -= trial.change
        progress.least_residual = min(progress.least_residual, progress.residual)
        progress.recent_residual = min(FORGETTING * progress.recent_residual, progress.residual)
        self._arrive()
        # Both f and the gradients must show a fall, so that noise in either is not taken for progress.
        fell = min(progress.marked_f - trial.point.f, progress.unmarked_decrease) > resolution
        if fell or progress.residual < 0.5 * progress.least_residual:
            progress.idle = progress.disputes = 0
            progress.marked_f, progress.unmarked_decrease = min(progress.marked_f, trial.point.f), 0.0
            self._ratios = self._ratios if progress.setbacks else []
        if trial.ratio >= POOR and step.length < self._state.radius / 20:
            progress.failures = 0  # The failures no longer hold the steps back.

    def _hopeless(self, step: Step, trial: Trial) -> bool:
        progress = self.progress
        if progress.idle >= HOPELESS or progress.disputes >= HOPELESS // 2 > progress.setbacks:
            return True
        if np.isnan(trial.change) and progress.failures >= COLLAPSE:
            return self._vanishing(step.vector, WALL)
        if progress.setbacks < COLLAPSE:
            return False
        steady = np.ptp(self._ratios) <= 0.01 * abs(trial.ratio)
        return self._vanishing(step.vector, WALL if steady else 4 * EPS)

    def is_futile(self, subproblem: Subproblem, step: Step) -> bool:
        """Whether the step promises nothing: it is an estimate's last word, or round-off alone suggests it."""
        progress, model = self.progress, subproblem.model
        if not step.value < 0 or (self.final and model.hessian.estimated):
            return True
        suspect = progress.step > 100 * FLOOR and (-step.value <= 1e-10 * progress.decrease or not progress.decrease)
        return suspect and floor.decrease_is_rounding(model, step) and floor.gradient_is_rounding(model)

    def give_up(self, subproblem: Subproblem) -> None:
        """No step is left to try: say whether that is because the point is stationary."""
        ratios = np.array(self._ratios)
        failing = self.progress.failures >= COLLAPSE or np.isinf(ratios[-1:]).any()
        # Negative curvature that gave no descent was round-off, unless f could not be evaluated along it.
        if self._at_floor(subproblem) if self.below_last_saddle else not failing:
            self.verdict = Ending.ROUND_OFF
        elif failing:
            self.verdict = Ending.FAILED_TRIALS
        elif ratios.size < 3:
            self.verdict = Ending.NO_PROGRESS
        else:
            # A wrong slope gives the same ratio for every short step, and noise an ever larger one.
            self.verdict = Ending.NOISE if np.abs(ratios).max() > 1e3 else Ending.WRONG_GRADIENT

    def reopen(self) -> None:
        """Withdraw the verdict, because there is something else to try."""
        self.verdict = None
        self.progress.idle = self.progress.setbacks = self.progress.disputes = 0

    def _arrive(self) -> None:
        """Measure a new iterate."""
        space, progress, point, gtol = self._space, self.progress, self._state.point, self._options.gtol
        at = point.x, point.g, self._box.lower, self._box.upper
        self._largest, projected = space.largest(point.x), space.vector()
        progress.length = max(progress.length, self._largest)
        squares = space.sum(first_order_residuals, *at, space.weights, progress.length, projected)
        progress.residual, size = np.sqrt(squares)
        progress.reference = max(progress.reference, size)
        self._scale = max(size, VANISHED * progress.reference)
        self._state.optimality = space.largest(projected)
        if self._largest >= max(HUGE, 1e6 * progress.start_size) or point.f < -1e100 * max(1, abs(progress.start_f)):
            self.verdict = Ending.UNBOUNDED
        elif gtol is not None and self._state.optimality <= gtol and self.verdict is None:
            self.verdict = Ending.GRADIENT

    def _vanishing(self, step: Vector, share: float) -> bool:
        return self._space.largest(step / (np.abs(self._state.point.x) + ZERO * self.progress.length)) <= share

    def _confirms(self, subproblem: Subproblem, step: Step) -> bool:
        """Whether a Newton step within the tolerance has behaved as one near a minimum does."""
        progress, model = self.progress, subproblem.model
        contracted = progress.residual <= CONTRACTION * progress.recent_residual
        if not (contracted and (progress.warm or self._settled(subproblem))):
            return False
        self._space.release()  # The run is about to end, and the temporaries below would set its peak memory.
        # The plain norm overlooks a variable that is small but stiff, so measure in the energy of H too.
        energy = floor.energy(model)
        if energy > 0 and abs(step.curvature) > (10 * self._tol) ** 2 * energy:
            return False
        # It also overlooks a slope on a variable that is huge and has no curvature.
        x, g = self._state.point.x, self._state.point.g
        room = np.minimum(np.abs(x), np.where(g > 0, x - self._box.lower, self._box.upper - x))
        return self._space.dot(np.abs(g), room) <= np.sqrt(self._tol) * (energy + abs(progress.decrease))

    def _settled(self, subproblem: Subproblem) -> bool:
        """Whether f has all but stopped falling. Unlike the step's share of x, this ignores an offset in x."""
        return subproblem.first.curvature / 2 <= self._tol * self.progress.decrease

    def _at_floor(self, subproblem: Subproblem) -> bool:
        """Whether round-off can account for what is left of the gradient."""
        progress, model, first = self.progress, subproblem.model, subproblem.first
        if progress.residual == 0:
            return True
        if model.hessian.estimated:
            return False
        predicted = first.curvature / 2 if first.newton else np.inf
        resolution = EPS * abs(self._state.point.f)
        short = progress.step <= max(FLOOR, self._tol) and (
            predicted <= resolution or self._settled(subproblem) or progress.step <= 1e-12
        )
        if short or predicted <= min(resolution, EPS * progress.decrease):
            return not floor.creeping(subproblem)
        if progress.idle == progress.setbacks < COLLAPSE and progress.disputes:
            return False  # Ordinary rejections: a shorter step may well succeed.
        return floor.gradient_is_rounding(model)

    def save(self) -> Arrays:
        met = self._tol if self.verdict in (Ending.TOLERANCE, Ending.ROUND_OFF) else np.inf
        return {"tolerance_met": met, **asdict(self.progress)}

    def restore(self, saved: Arrays) -> None:
        self.progress = Progress(**{field.name: saved[field.name].item() for field in fields(Progress)})
        self._arrive()
        if saved["tolerance_met"] <= self._tol:
            self.verdict = Ending.TOLERANCE if self.progress.step <= self._options.tol else Ending.ROUND_OFF
