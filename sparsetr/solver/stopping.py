"""The one place that decides whether a run is over. docs/method.md gives the reasons for each test."""

from dataclasses import asdict, dataclass

import numpy as np

from sparsetr.arrays import EPS, Arrays, Vector
from sparsetr.hessians.operators import AssembledHessian
from sparsetr.kernels.scaling import largest_projected_gradient, scaled_gradient_square
from sparsetr.linalg.box import Box
from sparsetr.linalg.space import Space
from sparsetr.solver.radius import POOR, ROUND_OFF, Trial
from sparsetr.solver.state import Options, Point, State
from sparsetr.solver.status import Ending
from sparsetr.steps.model import Direction, ScaledModel
from sparsetr.steps.search import Step

# An x this much smaller than it has been counts as zero, where no relative accuracy can be had.
ZERO = 1e-8
# Newton's method cuts the gradient at least this much, even at a singular minimum (1/e at worst).
CONTRACTION = 0.4
# A stagnant run is at a stationary point if its Newton step is this short against x.
FLOOR = 1e-7
# Iterations without progress after which round-off is suspected, and after which the run is given up.
SUSPECT, HOPELESS = 2, 50
# After this many shrinkings in a row, a step too short for f to judge means that the radius has collapsed.
COLLAPSE = 6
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
    residual, least_residual, least_f
        The norm of (4.2) now, and the records of it and of f.
    step
        The latest Newton step as a share of x, or infinity if there was none.
    warm
        Whether every Newton step so far was within the tolerance.
    idle, setbacks, disputes
        Iterations since the last progress; shrinkings in a row; and rejections by f while idle.
    saddle_f
        f where negative curvature was last found.
    """

    start_size: float
    start_f: float
    length: float
    reference: float = 0.0
    decrease: float = 0.0
    residual: float = np.inf
    least_residual: float = np.inf
    least_f: float = np.inf
    step: float = np.inf
    warm: bool = True
    idle: int = 0
    setbacks: int = 0
    disputes: int = 0
    saddle_f: float = np.inf


class Stopping:
    """Hears of every step, and says when the run is over and why."""

    def __init__(self, space: Space, box: Box, options: Options, state: State, size: float) -> None:
        self._space, self._box, self._options, self._state = space, box, options, state
        self.progress = Progress(start_size=size, start_f=state.point.f, length=size)
        self.verdict: Ending | None = None if space.global_size else Ending.ALL_FIXED
        self._ratios: list[float] = []
        self.arrive(state.point)

    def check(self) -> Ending | None:
        if self.verdict is None and self._state.nit >= self._options.maxiter:
            return Ending.ITERATIONS
        return self.verdict

    @property
    def negligible(self) -> float:
        """The norm of a step that is within the tolerance."""
        return max(self._options.tol, 4 * EPS) * self.scale

    def arrive(self, point: Point) -> None:
        """Measure a new iterate."""
        space, progress, gtol = self._space, self.progress, self._options.gtol
        at = point.x, point.g, self._box.lower, self._box.upper
        self.largest, norm = space.largest(point.x), space.norm(point.x)
        progress.length, progress.reference = max(progress.length, self.largest), max(progress.reference, norm)
        self.scale = max(norm, ZERO * progress.reference)
        progress.residual = np.sqrt(space.sum(scaled_gradient_square, *at, space.weights, progress.length))
        self._state.optimality = space.max(largest_projected_gradient, *at)
        if self.largest >= max(HUGE, 1e6 * progress.start_size) or point.f < -1e100 * max(1, abs(progress.start_f)):
            self.verdict = Ending.UNBOUNDED
        elif gtol is not None and self._state.optimality <= gtol and self.verdict is None:
            self.verdict = Ending.GRADIENT

    def consider(self, model: ScaledModel, first: Direction) -> None:
        """Measure the Newton step of a new model."""
        size = self._space.norm(first.vector) if first.newton else np.inf
        self.progress.step = size / self.scale if size else 0.0
        self.progress.warm &= bool(size <= self.negligible)

    def observe(self, model: ScaledModel, first: Direction, step: Step, trial: Trial) -> None:
        """Hear the outcome of a step from `model`'s point."""
        progress, before, residual = self.progress, self._state.point, self.progress.residual
        progress.setbacks = progress.setbacks + 1 if trial.ratio < POOR else 0
        self._ratios = [*self._ratios[-3:], trial.ratio] if progress.setbacks else []
        progress.idle += 1
        resolution = ROUND_OFF * abs(before.f)
        if trial.point is None:
            progress.disputes += bool(abs(trial.change) > resolution)
        else:
            progress.decrease -= trial.change
            progress.least_f = min(progress.least_f, before.f)
            progress.least_residual = min(progress.least_residual, residual)
            self.arrive(trial.point)
            fell = min(progress.least_f - trial.point.f, -step.value) > resolution
            if fell or progress.residual < 0.5 * progress.least_residual:
                progress.idle = progress.disputes = 0
        if self.verdict is not None:
            return
        contracted = trial.point is not None and progress.residual <= CONTRACTION * residual
        if trial.point is not None and self._within_tolerance(model, first, step, contracted):
            self.verdict = Ending.TOLERANCE if progress.step <= self._options.tol else Ending.ROUND_OFF
        elif progress.idle >= SUSPECT and self._at_floor(model, first):
            self.verdict = Ending.ROUND_OFF
        elif progress.setbacks >= COLLAPSE and (-step.value <= resolution or self._vanishing(step.vector)):
            self.give_up(model, first)
        elif progress.idle >= HOPELESS or progress.disputes >= HOPELESS // 2 > progress.setbacks:
            self.give_up(model, first)

    def give_up(self, model: ScaledModel, first: Direction) -> None:
        """No step is left to try: say whether that is because the point is stationary."""
        ratios = np.array(self._ratios)
        if self._at_floor(model, first):
            self.verdict = Ending.ROUND_OFF
        elif not ratios.size:
            self.verdict = Ending.NO_PROGRESS
        elif np.isinf(ratios[-1]):
            self.verdict = Ending.FAILED_TRIALS
        else:
            # A wrong slope gives the same ratio for every short step, and noise an ever larger one.
            self.verdict = Ending.NOISE if np.abs(ratios).max() > 1e3 else Ending.WRONG_GRADIENT

    def reopen(self) -> None:
        """Withdraw the verdict, because there is something else to try."""
        self.verdict = None
        self.progress.idle = self.progress.setbacks = self.progress.disputes = 0

    def _vanishing(self, step: Vector) -> bool:
        return self._space.largest(step / (np.abs(self._state.point.x) + ZERO * self.progress.length)) <= 4 * EPS

    def _within_tolerance(self, model: ScaledModel, first: Direction, step: Step, contracted: bool) -> bool:
        """Whether the step just taken was a short Newton step that behaved as one near a minimum does."""
        progress, tol = self.progress, max(self._options.tol, 4 * EPS)
        if not progress.step <= tol:
            return False
        if model.hessian.estimated:
            return True
        settled = first.curvature / 2 <= tol * progress.decrease
        if not (contracted and (settled or progress.warm)) and (not settled or self._leaving(model, first)):
            return False
        # The plain norm overlooks a variable that is small but stiff, so measure in the energy of H too.
        energy = self._space.dot(*(np.abs(v) for v in self._rounding_probe(model)))
        return abs(step.curvature) <= (10 * tol) ** 2 * energy or energy == 0

    def _at_floor(self, model: ScaledModel, first: Direction) -> bool:
        """Whether round-off can account for what is left of the gradient."""
        progress = self.progress
        if model.hessian.estimated:
            return False
        if progress.residual == 0:
            return True
        predicted = first.curvature / 2 if first.newton else np.inf
        if progress.step <= max(FLOOR, self._options.tol) or predicted <= EPS * min(abs(self._state.point.f), progress.decrease):
            return not self._leaving(model, first)
        if progress.setbacks and progress.idle < HOPELESS // 10 and model.hessian.costly:
            return False
        image = self._rounding_probe(model)[1] * (model.space.weights / model.region)
        return progress.residual <= 100 * EPS * self._space.dual_norm(image)

    def _rounding_probe(self, model: ScaledModel) -> tuple[Vector, Vector]:
        """x with random signs, and H times it: how the gradient answers a relative change of every x_i."""
        if getattr(self, "_probed", (None,))[0] is not model:
            signed = np.abs(model.x) + ZERO * self.progress.length
            if isinstance(model.hessian, AssembledHessian):
                image = signed * model.hessian.diagonal
            else:
                np.copysign(signed, self._space.noise(seed=3) - 0.5, out=signed)
                image = model.hessian.product(signed)
            self._probed = model, signed, image
        return self._probed[1:]

    def _leaving(self, model: ScaledModel, first: Direction) -> bool:
        """Whether a variable with a large gradient is creeping off a bound, as where f is singular on it.

        Its Newton steps are then tiny against x, but each is longer than the last.
        """
        p, pull = first.vector, np.abs(model.g) / self._space.weights
        behind = np.where(p > 0, model.x - self._box.lower, self._box.upper - model.x)
        creeping = (np.abs(p) > 0.1 * behind) & (p * model.g < 0)
        return self._space.largest(pull * creeping) > 1e-3 * self._space.largest(pull)

    def save(self) -> Arrays:
        return asdict(self.progress)

    def restore(self, saved: Arrays) -> None:
        self.progress = Progress(**{name: value.item() for name, value in saved.items()})
        self.arrive(self._state.point)
