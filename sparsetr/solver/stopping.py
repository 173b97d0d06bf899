"""The one place that decides whether a run is over. docs/method.md gives the reasons for each test."""

from dataclasses import asdict, dataclass

import numpy as np

from sparsetr.arrays import EPS, Arrays, Vector, restored
from sparsetr.kernels import scaling
from sparsetr.linalg.box import Box
from sparsetr.linalg.space import Space
from sparsetr.solver.noise import Line
from sparsetr.solver.referee import GOOD, POOR, TRIFLING, Referee, Trial
from sparsetr.solver.state import Options, Point, State
from sparsetr.solver.status import Ending, Status
from sparsetr.steps.model import Direction, ScaledModel, Step, Subproblem
from sparsetr.steps.newton import Accuracy

# An x this much smaller than its travel counts as zero, where no relative accuracy can be had.
VANISHED = 1e-13
# A fall of f that a move by this share of the travel could undo is no progress, as on the way to a singular minimum.
CRAWL = 1e-12
# Newton's method cuts the gradient at least this much, even at a singular minimum (1/e at worst).
CONTRACTION = 0.4
# In a curved valley the gradient rises and falls by turns, so it has to beat its recent best, not just its last.
FORGETTING = 1.2
# Noise may hide this share of the descent in a success.
NEGLIGIBLE = 1e-5
# It may not leave this share of both x and f in doubt.
FAR = 0.01
# Iterations without progress after which the noise is measured, and after which the run is given up.
SUSPECT, HOPELESS = 2, 50
# After this many failures, one within this share of x will not end with a still shorter step.
FAILURES, WALL = 6, 1e-9
# Beyond this size a bound is commonly taken to be no bound.
HUGE = 1e19


def unbounded_from(size: float) -> float:
    """The |x_i| that shows a problem to be unbounded, if x is known to reach this size."""
    return max(HUGE, 1e6 * size)


@dataclass
class Progress:
    """The scalars that the tests keep between iterations.

    Attributes
    ----------
    huge
        The |x_i| from which the problem counts as unbounded.
    marked_f, unmarked_fall
        f at the last progress, and the fall since then.
    residual, least_residual, recent_residual
        The norm of (4.2) now; its least earlier value; and the same with old values slowly forgotten.
    step
        The latest Newton step as a share of x, or infinity if there was none.
    idle, patience
        Iterations since the last progress, and how many of them call for a survey of the noise.
    setbacks, failures
        Shrinkings in a row; and failed trial points since those last limited the steps.
    retried
        Whether the radius has been lifted since the last progress.
    damping
        Whether a singular matrix may still be damped to get a Newton step.
    left
        What the last survey found still to gain.
    since_saddle
        The fall since negative curvature was last found.
    """

    huge: float
    marked_f: float
    unmarked_fall: float = 0.0
    residual: float = np.inf
    least_residual: float = np.inf
    recent_residual: float = np.inf
    step: float = np.inf
    idle: int = 0
    patience: int = SUSPECT
    setbacks: int = 0
    failures: int = 0
    retried: bool = False
    damping: bool = True
    left: float = 0.0
    since_saddle: float = np.inf


class Stopping:
    """Hears of every step, and says when the run is over and why."""

    def __init__(self, space: Space, box: Box, options: Options, state: State, referee: Referee) -> None:
        self._space, self._box, self._options, self._state, self._referee = space, box, options, state, referee
        self._tol = self._target = max(options.tol, 4 * EPS)
        self._scale = self._travel = self._grain = 0.0
        self.progress = Progress(unbounded_from(space.largest(state.point.x)), state.point.f)
        self.verdict: Ending | None = None if space.global_size else Ending.ALL_FIXED
        self.arrive()

    def check(self) -> Ending | None:
        if self.verdict is None and self._state.nit >= self._options.maxiter:
            return Ending.ITERATIONS
        return self.verdict

    def accuracy(self, model: ScaledModel) -> Accuracy:
        """Measure x in the units of a new model."""
        sizes = self._state.sizes
        self._travel, self._scale = sizes.travel, max(sizes.capped, VANISHED * sizes.travel)
        crawl = min(max(1e-4 * self._tol, 2 * EPS), CRAWL)
        self._grain = model.stiffness * max(2 * EPS * sizes.whole, crawl * sizes.travel) ** 2
        return Accuracy(self._scale, self._tol * self._scale)

    def consider(self, model: ScaledModel, first: Direction) -> None:
        """Measure the Newton step of a new model."""
        size = model.space.norm(first.vector) if first.newton else np.inf
        self.progress.step = size / self._scale if size else 0.0
        # A secant step falls far short of the error in x, and going on with it is cheaper than products are.
        self._target = min(self._tol, max(self._tol / 100, 1e-8)) if model.hessian.error >= 1 else self._tol

    @property
    def remaining(self) -> float:
        """The Newton step as a share of x, or of its travel if that is longer."""
        return self.progress.step * self._scale / max(self._scale, self._travel) if self._scale else 1.0

    @property
    def final(self) -> bool:
        """Whether the Newton step is within the tolerance."""
        return bool(self.progress.step <= self._target)

    @property
    def below_last_saddle(self) -> bool:
        """False if the last direction of negative curvature led nowhere, as when it was round-off."""
        blur = self._referee.noise.gain
        return self.progress.since_saddle > max(TRIFLING * self._state.fall, blur if blur < np.inf else 0.0)

    @property
    def gradient_matters(self) -> bool:
        """Whether a more accurate gradient could change the verdict, or the answer."""
        failed = self.verdict is not None and self.verdict.status is not Status.CONVERGED
        return failed or self.progress.left > 1e-10 * abs(self._state.point.f)

    def may_blame_radius(self, ending: Ending) -> bool:
        """Whether a collapsed radius could account for this ending."""
        return not self.progress.retried and ending not in (Ending.FAILED_TRIALS, Ending.WRONG_GRADIENT)

    def observe(self, before: Point, subproblem: Subproblem, step: Step, trial: Trial) -> None:
        """Hear the outcome of a step from `before`. The state has already moved if it was accepted."""
        progress = self.progress
        self._tally(before, step, trial)
        progress.damping &= not subproblem.first.damped or progress.idle > 0
        if self.verdict is not None:
            return
        if np.isnan(trial.change):
            if progress.failures >= FAILURES and self._vanishing(subproblem.model, step.vector, WALL):
                self.verdict = Ending.FAILED_TRIALS
            return
        arrived = trial.point is not None and self.final and self._confirms(subproblem)
        if arrived and self._referee.noise.doubt <= self._referee.allowance:
            self.verdict = Ending.TOLERANCE if progress.step <= self._options.tol else Ending.ROUND_OFF
            return
        lost = trial.line is not None and trial.line.lost and (progress.idle or trial.line.bias)
        patience = progress.patience * (1 + 4 * subproblem.model.hessian.error)  # Secant steps gain less each.
        tired = progress.idle >= patience and (trial.blind or self.final or -step.value <= self._grain)
        tired &= not 4 * SUSPECT <= progress.idle < HOPELESS / 2 or progress.residual <= 2 * progress.least_residual
        vanishing = progress.idle and self._vanishing(subproblem.model, step.vector)
        if arrived or lost or tired or vanishing or progress.idle >= HOPELESS:
            self.examine(before, subproblem, step, trial.line if lost else None, arrived)

    def examine(
        self, start: Point, subproblem: Subproblem, step: Step | None, line: Line | None = None, arrived: bool = False
    ) -> None:
        """The steps from `start` have stopped gaining, or none is left to try. Find out why, by measuring."""
        progress, referee, model, first = self.progress, self._referee, subproblem.model, subproblem.first
        if progress.failures >= FAILURES:
            self.verdict = Ending.FAILED_TRIALS
            return
        if not model.space.any(model.descent):
            self.verdict = Ending.ROUND_OFF
            return
        hindered = step is not None and first.newton and step.length < 0.9 * model.norm(first.vector)
        if line is None or (hindered and not line.bias):
            direction = first.vector if first.newton and model.space.any(first.vector) else model.descent
            length = model.space.norm(direction if step is None and first.newton else self._probe(model, step))
            if referee.noise.doubt > referee.allowance:
                length = max(length, referee.noise.doubt_length)
            direction = model.path_step(direction, length / model.space.norm(direction), False, 0.0)
            line = referee.survey(model, start, direction if model.space.any(direction) else model.descent)
        if line is None:
            self.verdict = Ending.FAILED_TRIALS if step is None or progress.idle >= HOPELESS else None
            return
        descent = model.stiffness * self._travel**2
        if line.bias and line.true_gain > max(referee.allowance, NEGLIGIBLE * descent):
            if line.lost or arrived or step is None or progress.idle >= HOPELESS:
                self.verdict = Ending.WRONG_GRADIENT
                return
        elif arrived:
            self.verdict = Ending.TOLERANCE if progress.step <= self._options.tol else Ending.ROUND_OFF
            return
        # Where the line shows no minimum, only the model can say how much there is to gain.
        gain = line.gain
        if first.newton and not line.curved:
            gain = max(0.0 if line.lost and not line.bias else gain, first.curvature / 2)
        # The longer the steps have gained nothing, the more may be left.
        spent, left = step is None or progress.idle >= HOPELESS, min(referee.allowance / 100, 1e-8 * descent)
        if spent or progress.idle >= 4 * SUSPECT:
            left = referee.allowance + spent * EPS * descent
        if line.lost or gain <= self._grain + left:
            scale = descent
            if gain > NEGLIGIBLE * scale and model.hessian.error < 0.1:
                scale = model.hessian.unrecorded().terms(model.g, model.x)[1] / 2
            progress.left = max(gain, line.true_gain if line.bias else 0.0)
            hidden = gain > NEGLIGIBLE * scale or self._adrift(model, first, line, descent)
            self.verdict = Ending.NOISE if hidden else Ending.ROUND_OFF
        elif spent:
            self.verdict = Ending.NO_PROGRESS
        else:
            progress.damping = False
            progress.patience = 2 * max(progress.idle, progress.patience)

    def _adrift(self, model: ScaledModel, first: Direction, line: Line, descent: float) -> bool:
        """Whether the minimum may be far away and much lower, as along a valley that is flatter than the noise."""
        size, noise = abs(self._state.point.f), self._referee.allowance
        if first.newton:
            promise = first.curvature / 2
        elif model.hessian.error and (first.curvature <= 0 or model.hessian.free):
            # Differences have not resolved the least curvature, so the slope may last as far as x has come.
            promise = model.space.dot(
                np.abs(model.force), np.fmin(self._state.spans.travel, np.abs(model.force / model.shift))
            )
        else:
            return False
        least = max(FAR * size, 10 * noise, TRIFLING * descent) if size > 10 * noise else np.inf
        return (self.progress.step > FAR or line.bend > descent) and promise > least

    def _probe(self, model: ScaledModel, step: Step | None) -> Vector:
        return step.vector if step is not None else 1e-9 * model.length * model.space.weights**-0.5

    def reopen(self) -> None:
        """Withdraw the verdict, because there is something else to try."""
        self.verdict, self.progress.retried = None, True
        self.progress.idle = self.progress.setbacks = 0

    def hear_of_new_gradient(self) -> None:
        """The point is the same, but its gradient is more accurate."""
        self._referee.forget_gradient()
        self.progress.retried, self.progress.left = False, 0.0
        self.arrive()

    def note_saddle(self) -> None:
        """The point is stationary, but a direction of negative curvature is to be tried."""
        self.progress.since_saddle, self.progress.step = 0.0, np.inf

    def _tally(self, before: Point, step: Step, trial: Trial) -> None:
        progress, state, referee = self.progress, self._state, self._referee
        progress.setbacks = progress.setbacks + 1 if trial.ratio < POOR else 0
        progress.idle += 1
        progress.failures += bool(np.isnan(trial.change))
        if np.isfinite(trial.change) and (trial.ratio < POOR or step.length < state.radius / 20):
            progress.failures = 0  # The failures no longer hold the steps back.
        if trial.point is None:
            return
        if state.nit == 0:
            # A first step gives a scale too, unless all that stopped it was a huge bound.
            x = state.point.x
            roomy = np.abs(np.where(x > 0, self._box.upper, self._box.lower)) > 100 * np.abs(x)
            progress.huge = max(progress.huge, unbounded_from(self._space.largest(x * roomy)))
        # The spans have grown with the step, and the earlier residuals must grow with them to be compared.
        earlier = self._residual(before)
        growth = earlier / progress.residual if progress.residual else np.inf
        progress.least_residual = np.fmin(growth * progress.least_residual, earlier)
        progress.recent_residual = np.fmin(growth * FORGETTING * progress.recent_residual, earlier)
        self.arrive()
        # Both f and the gradients must show a fall, so that noise in either is not taken for progress.
        progress.unmarked_fall -= trial.change
        progress.since_saddle -= trial.change
        fall, blur = progress.unmarked_fall, referee.noise.gain
        seen = min(progress.marked_f - state.point.f, fall) > referee.allowance + self._grain and (
            fall > blur or blur == np.inf
        )
        felt = trial.ratio >= GOOD and -trial.change > max(10 * blur, TRIFLING * state.fall)
        if (
            seen
            or felt
            or EPS**2 * min(abs(state.point.f), state.fall) < progress.residual < 0.5 * progress.least_residual
        ):
            progress.idle, progress.retried = 0, False
            progress.marked_f, progress.unmarked_fall = min(progress.marked_f, state.point.f), 0.0

    def arrive(self) -> None:
        """Measure a new iterate."""
        space, state, point, gtol = self._space, self._state, self._state.point, self._options.gtol
        self.progress.residual = self._residual(point)
        state.optimality = space.max(scaling.largest_projected, point.x, point.g, self._box.lower, self._box.upper)
        start_f = point.f + state.fall
        if point.f < 0 and (space.largest(point.x) >= self.progress.huge or point.f < -1e100 * max(1, abs(start_f))):
            self.verdict = Ending.UNBOUNDED
        elif gtol is not None and state.optimality <= gtol and self.verdict is None:
            self.verdict = Ending.GRADIENT

    def _residual(self, point: Point) -> float:
        at = point.x, point.g, self._box.lower, self._box.upper, self._state.spans.travel
        return np.sqrt(self._space.sum(scaling.squared_residual, *at))

    def _vanishing(self, model: ScaledModel, step: Vector, share: float = 4 * EPS) -> bool:
        return model.space.largest(step / (np.abs(model.x) + 1e-8 * model.length * model.space.weights**-0.5)) <= share

    def _confirms(self, subproblem: Subproblem) -> bool:
        """Whether a Newton step within the tolerance has behaved as one near a minimum does."""
        progress, model, first, space = self.progress, subproblem.model, subproblem.first, subproblem.model.space
        if first.damped or progress.residual > CONTRACTION * progress.recent_residual:
            return False
        if first.curvature / 2 <= EPS * abs(self._state.point.f) and self._state.fall <= self._referee.allowance:
            return True
        least = 1e-10 * self._scale / np.sqrt(space.global_size)
        at = first.vector, self._state.spans.travel, space.weights, model.shift
        shares, barrier = space.sum(scaling.unsettled, *at, model.stiffness, least)
        # An offset in x makes a step look small, but not beside each variable's travel, nor by what it gains.
        negligible = max(self._tol**1.5 * self._state.fall, self._referee.allowance + self._grain, 1e-6 * barrier)
        return shares <= self._tol**1.25 * space.global_size and first.curvature - barrier <= 2 * negligible

    def save(self) -> Arrays:
        converged = self.verdict in (Ending.TOLERANCE, Ending.ROUND_OFF)
        verdict = {"tolerance_met": self._tol if converged else np.inf, "by_step": self.verdict is Ending.TOLERANCE}
        return verdict | asdict(self.progress)

    def restore(self, saved: Arrays) -> None:
        self.progress = restored(Progress, saved)
        self.arrive()
        if saved["tolerance_met"] <= self._tol:
            self.verdict = Ending.TOLERANCE if saved["by_step"] else Ending.ROUND_OFF
