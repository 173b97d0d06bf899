"""Algorithm 1 of the paper (Fig. 4)."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from sparsetr.arrays import Arrays, Vector, section, sections
from sparsetr.hessians.operators import AssembledHessian, BadHessian
from sparsetr.hessians.source import HessianSource
from sparsetr.kernels.paths import trial_point
from sparsetr.linalg.box import Box
from sparsetr.linalg.space import Space
from sparsetr.solver.radius import POOR, SHORT, Trial, judge, next_radius, slope_is_missed
from sparsetr.solver.state import Objective, State
from sparsetr.solver.status import Ending, Status, Stop
from sparsetr.solver.stopping import Stopping
from sparsetr.steps.model import Direction, ScaledModel, Step, Subproblem
from sparsetr.steps.planner import natural_radius
from sparsetr.steps.stepper import Stepper

# A quasi-Newton model changes with every step, so the radius that the last one earned says little.
REGROWTH = 4.0
# A change of f below this share of its scale may come from cancellation, and is not looked into.
NOTICEABLE = 1e-10


@dataclass
class Solver:
    """One run."""

    space: Space
    box: Box
    objective: Objective
    source: HessianSource
    stepper: Stepper
    stopping: Stopping
    state: State
    # The costly work of the current iterate once it is done, and the latest model, which may be older.
    _subproblem: Subproblem | None = None
    _model: ScaledModel | None = None
    # At the current iterate: the last rejected point, a direction from a checkpoint, and whether H failed.
    _rejected: Vector | None = None
    _restored: Arrays = field(default_factory=dict)
    _hessian_failed: bool = False
    # The latest step over which f changed far more than the gradient accounts for, and that change.
    _surprise: tuple[Vector, float] | None = None

    def run(self, report: Callable[[], None]) -> Ending:
        """Iterate to the end, calling `report` after each iteration."""
        while True:
            try:
                if (ending := self.stopping.check()) is None:
                    if self._iterate():
                        report()
                elif not self._second_chance(ending):
                    return self._verified(ending)
            except BadHessian:
                if self._hessian_failed:
                    return Ending.FAILED_HESSIAN
                self._hessian_failed, self._subproblem, self._model = True, None, None
            except Stop as stop:
                return stop.ending

    def _iterate(self) -> bool:
        """One pass through Fig. 4. False if it ended without a trial point."""
        state, stopping = self.state, self.stopping
        subproblem = self._subproblem = self._subproblem or self._prepare()  # 1. The model, and its solve.
        model = subproblem.model
        step = self.stepper.step(subproblem, state.radius, stopping.remaining, stopping.final)  # 2.
        x, rejected = self.space.vector(), model.x if self._rejected is None else self._rejected
        moved, new = self.space.sum(trial_point, model.x, step.vector, self.box.lower, self.box.upper, rejected, x)
        if not moved or stopping.is_futile(subproblem, step):
            stopping.give_up(subproblem)
            return False
        if not new:
            state.radius = min(state.radius, step.length) / 2
            return False
        short = self.stepper.newton and stopping.progress.step <= SHORT
        trial = judge(self.objective, model, state.point.f, x, step, short)  # 3. The ratio.
        before, self._rejected = state.point, x
        if trial.point is not None:  # 4.
            state.point = trial.point
            self._subproblem, self._rejected, self._hessian_failed = None, None, False
        state.radius = next_radius(state.radius, step, trial, stopping.progress.setbacks, model.hessian)  # 5.
        stopping.observe(before, subproblem, step, trial)
        self._learn(model, step, trial)
        return True

    def _learn(self, model: ScaledModel, step: Step, trial: Trial) -> None:
        """Record the iteration, and keep what it has shown about curvature and the bounds."""
        state, hessian, accepted = self.state, model.hessian, trial.point is not None
        counts = self.stepper.planner.iterations, self.objective.counts.nfev
        measures = state.point.f, state.optimality, self.stopping.progress.step, state.radius, trial.ratio
        state.history.append((state.nit + 1, *measures, accepted, *counts))
        self.stepper.observe(model, step, trial.ratio, accepted)
        if trial.ratio < POOR and not hessian.estimated:
            hessian.surrogate = None  # It may be what misled the step, so go back to true products.
        if trial.point is None:
            return
        self.source.learn(step.vector, model.g, trial.point.g)
        if isinstance(hessian, AssembledHessian):
            state.stiffness = hessian.diagonal
        else:
            state.stiffness = step.curvature / self.space.norm(step.vector) ** 2 * self.space.weights
        if hessian.estimated and trial.ratio >= POOR:
            state.radius *= REGROWTH
        if abs(trial.surprise) > NOTICEABLE * max(abs(state.point.f), self.stopping.progress.decrease):
            self._surprise = step.vector, trial.surprise

    def _new_model(self) -> ScaledModel:
        point, length, centring = self.state.point, self.stopping.length, self.stepper.centring
        self._model = None  # Free its vectors first.
        hessian_at = self.source.differenced if self._hessian_failed else self.source.at
        hessian = hessian_at(point.x, point.g, length)
        self._model = ScaledModel(self.space, self.box, point.x, point.g, hessian, length, centring.slack)
        centring.amend(self._model)
        return self._model

    def _prepare(self) -> Subproblem:
        state, planner, model = self.state, self.stepper.planner, self._new_model()
        if self._restored:
            subproblem, self._restored = planner.restored(model, self._restored), {}
            self.source.keep_recording(model.hessian)
        else:
            subproblem = planner.prepare(model, state.radius, self.stopping.accuracy)
            if self.source.offer_surrogate(model.hessian):
                model.inverse = None  # It was built on the memory as it stood before.
        first = subproblem.first
        self.stopping.consider(first)
        if state.radius == np.inf:
            # The Newton step, with room for the longer candidates. |Ds| grows like sqrt(n), so no constant will do.
            length = model.norm(first.vector) * (2 if first.newton else 1)
            state.radius = length if 0 < length < np.inf else natural_radius(model)
        return subproblem

    def _second_chance(self, ending: Ending) -> bool:
        """Whether the run should go on after all: with true curvature, or down from a saddle."""
        state, stopping = self.state, self.stopping
        if ending is not stopping.verdict or ending in (Ending.UNBOUNDED, Ending.ALL_FIXED):
            return False
        if self.source.stop_estimating() and ending is not Ending.GRADIENT:
            self._subproblem, state.radius = None, np.inf
        elif ending.status is not Status.CONVERGED or not self._leave_saddle(ending):
            return False
        self._rejected = None
        stopping.reopen()
        return True

    def _verified(self, ending: Ending) -> Ending:
        """A zero of a wrong gradient is no success."""
        if ending.status is not Status.CONVERGED or self._surprise is None:
            return ending
        wrong = slope_is_missed(self.objective, self.space, self.box, self.state.point, *self._surprise)
        return Ending.WRONG_GRADIENT if wrong else ending

    def _leave_saddle(self, ending: Ending) -> bool:
        """Look for negative curvature, and make it the next direction if there is any."""
        state, planner, model = self.state, self.stepper.planner, self._model
        if not self.stopping.below_last_saddle:
            return False
        # After a step within the tolerance, the Hessian from before it will do.
        if (
            model is None
            or model.hessian.estimated
            or (model.x is not state.point.x and ending is not Ending.TOLERANCE)
        ):
            model = self._new_model()
        if (down := planner.negative_curvature(model)) is None:
            return False
        if model.x is not state.point.x:
            model = self._new_model()
        state.radius = natural_radius(model)
        down = down * np.copysign(state.radius / model.norm(down), -self.space.dot(down, model.g))
        curvature = self.space.dot(down, model.hessian.product(down) + model.shift * down)
        self._subproblem = planner.along(model, Direction(down, curvature, newton=False))
        self.stopping.note_saddle()
        return True

    def save(self) -> Arrays:
        """After a rejection this includes the direction, which may have cost many products."""
        pending = self._restored if self._subproblem is None else self._subproblem.save()
        if self._rejected is not None:
            pending = pending | {"rejected": self._rejected}
        return sections(
            stopping=self.stopping.save(),
            source=self.source.save(),
            stepper=self.stepper.save(),
            direction=pending,
            surprise=dict(zip(("step", "change"), self._surprise or (), strict=False)),
        )

    def restore(self, saved: Arrays) -> None:
        self.stopping.restore(section(saved, "stopping"))
        self.source.restore(section(saved, "source"))
        self.stepper.restore(section(saved, "stepper"))
        self._restored = section(saved, "direction")
        self._rejected = self._restored.pop("rejected", None)
        if surprise := section(saved, "surprise"):
            self._surprise = surprise["step"], float(surprise["change"])
