"""Algorithm 1 of the paper (Fig. 4)."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from sparsetr.arrays import Arrays, Vector, section, sections
from sparsetr.hessians.curvature import BadHessian
from sparsetr.hessians.source import HessianSource
from sparsetr.kernels.paths import trial_point
from sparsetr.linalg.box import Box
from sparsetr.solver.descent import Descent
from sparsetr.solver.escape import escaped
from sparsetr.solver.radius import next_radius
from sparsetr.solver.referee import GOOD, Referee, Trial
from sparsetr.solver.state import Objective, State
from sparsetr.solver.status import Ending, Status, Stop
from sparsetr.solver.stopping import Stopping
from sparsetr.steps.model import Direction, Kind, ScaledModel, Step, Subproblem
from sparsetr.steps.planner import natural_radius
from sparsetr.steps.stepper import Stepper


@dataclass
class Solver:
    """One run."""

    box: Box
    objective: Objective
    source: HessianSource
    stepper: Stepper
    referee: Referee
    stopping: Stopping
    state: State
    # The costly work of the current iterate once it is done, and the latest model, which may be older.
    _subproblem: Subproblem | None = None
    _model: ScaledModel | None = None
    # At the current iterate: the last rejected point, a direction from a checkpoint, and whether H failed.
    _rejected: Vector | None = None
    _restored: Arrays = field(default_factory=dict)
    _hessian_failed: bool = False
    # Whether a larger radius would only repeat steps that have been tried from this iterate.
    _unhindered: bool = False

    def run(self, report: Callable[[], None]) -> Ending:
        """Iterate to the end, calling `report` after each iteration."""
        while True:
            try:
                if (ending := self.stopping.check()) is None:
                    if self._iterate():
                        report()
                elif not self._second_chance(ending):
                    return ending
            except BadHessian:
                if self._hessian_failed:
                    return Ending.FAILED_HESSIAN
                self._hessian_failed, self._subproblem, self._model = True, None, None
            except Stop as stop:
                return stop.ending

    def _iterate(self) -> bool:
        """One pass through Fig. 4. False if it ended without a trial point."""
        state, stopping, before = self.state, self.stopping, self.state.point
        subproblem = self._subproblem = self._subproblem or self._prepare()  # 1. The model, and its solve.
        model, retry = subproblem.model, self._rejected is not None
        if stopping.final and self._sharpened():
            return False
        step = self.stepper.step(subproblem, state.radius, stopping.remaining, stopping.final, retry)  # 2.
        wide = stopping.progress.idle > 0 and state.radius >= natural_radius(model)
        self._unhindered = self.stepper.newton or wide or (retry and self._unhindered and not subproblem.first.newton)
        x, rejected = model.space.vector(), model.x if self._rejected is None else self._rejected
        at = model.x, model.g, step.vector, self.box.lower, self.box.upper
        slope, moved, new = model.space.sum(trial_point, *at, rejected, x)
        step = replace(step, slope=slope)  # Of the step as it was rounded.
        if not step.value < 0 or not moved:
            stopping.examine(before, subproblem, None)
            return False
        if not new:
            state.radius = min(state.radius, step.length) / 2
            return False
        f, point = self.objective.value(x), None
        if not retry and self._worth_a_search(subproblem, step, f):
            point = Descent(self.objective, model, before, self.stepper.planner.shifted).search(step.vector, x, f)
            if point is None:
                f = self.objective.value(x)  # The gradient is asked for only at the latest point.
            else:
                x, f, move = point.x, point.f, point.x - model.x
                step = Step(move, model.space.dot(model.g, move), 0.0, Kind.SEARCHED, model.norm(move))
        trial = self.referee.judge(model, x, f, step, stopping.progress.setbacks, point)  # 3. The ratio.
        self._rejected = x
        if trial.point is not None:  # 4.
            state.move(model.space, trial.point, trial.change)
            self.source.learn(step.vector, step.curvature, (model.x, model.g), (x, trial.point.g))
            self._subproblem, self._rejected, self._hessian_failed = None, None, False
        elif trial.gradient is not None and self.source.correct(step.vector, (model.x, model.g), (x, trial.gradient)):
            self._subproblem = None
        state.radius = next_radius(state.radius, step, trial, stopping.progress.setbacks, model.hessian.error)  # 5.
        self.stepper.observe(model, step, trial.ratio, trial.point is not None)
        try:
            stopping.observe(before, subproblem, step, trial)
        finally:
            self._record(step, trial)
        return True

    def _worth_a_search(self, subproblem: Subproblem, step: Step, f: float) -> bool:
        """Whether f has fallen by clearly less than a matrix promised for its Newton step."""
        newton = subproblem.straight and subproblem.model.hessian.diagonal is not None
        clear = step.kind is not Kind.STRETCHED and -step.value > 1e3 * self.referee.allowance
        return newton and clear and GOOD * step.value < f - self.state.point.f < np.inf

    def _record(self, step: Step, trial: Trial) -> None:
        state = self.state
        counts = self.stepper.planner.iterations, self.objective.counts.nfev
        measures = state.point.f, state.optimality, self.stopping.progress.step, state.radius, trial.ratio
        state.history.append((state.nit + 1, *measures, trial.point is not None, *counts))

    def _new_model(self) -> ScaledModel:
        state, point, centring = self.state, self.state.point, self.stepper.centring
        self._model = None  # Free its vectors first.
        hessian = self.source.at(point.x, point.g, state.nit, self._hessian_failed)
        space, stiffness = self.source.space, self.source.units.stiffness
        state.measure(space, self.box, stiffness)
        self._model = ScaledModel(
            space, self.box, point.x, point.g, hessian, state.sizes.length, centring.slack, stiffness
        )
        centring.amend(self._model)
        return self._model

    def _prepare(self) -> Subproblem:
        state, planner, model = self.state, self.stepper.planner, self._new_model()
        accuracy = self.stopping.accuracy(model)
        if self._restored:
            subproblem, self._restored = planner.restored(model, self._restored), {}
        else:
            subproblem = planner.prepare(model, state.radius, accuracy, self.stopping.progress.damping)
        first = subproblem.first
        self.stopping.consider(model, first)
        if state.radius == np.inf:
            # The Newton step, with room for the longer candidates. |Ds| grows like sqrt(n), so no constant will do.
            length = model.norm(first.vector) * (2 if first.newton else 1)
            state.radius = length if 0 < length < np.inf else natural_radius(model)
        return subproblem

    def _sharpened(self) -> bool:
        """Whether there is truer curvature or there are truer units to go on with."""
        model = self._model or self._new_model()
        if not self.source.sharpen(model.x, model.g, model.hessian):
            return False
        self._model = None  # The radius is void with it.
        self._start_afresh()
        return True

    def _start_afresh(self) -> None:
        self.state.radius = max(self.state.radius, natural_radius(self._model)) if self._model else np.inf
        self._subproblem, self._model, self._rejected = None, None, None
        self.stopping.reopen()

    def _second_chance(self, ending: Ending) -> bool:
        """Whether the run should go on after all: with truer derivatives, with no radius, or down from a saddle."""
        stopping = self.stopping
        if ending is not stopping.verdict or ending in (Ending.UNBOUNDED, Ending.ALL_FIXED):
            return False
        if (point := self.objective.sharpen(self.state.point, stopping.gradient_matters)) is not None:
            self.state.point = point
            self._start_afresh()
            stopping.hear_of_new_gradient()
            return True
        if ending is not Ending.GRADIENT and self._escaped():
            return True
        if ending is Ending.GRADIENT:
            # The search for negative curvature needs true products, but gtol is met whatever they show.
            self._sharpened()
            stopping.arrive()
        elif ending is not Ending.TOLERANCE:
            if self._sharpened():
                return True
            if stopping.may_blame_radius(ending) and not self._unhindered:
                self._start_afresh()
                return True
        if ending.status is not Status.CONVERGED or not self._leave_saddle(ending):
            return False
        self._rejected = None
        stopping.reopen()
        return True

    def _escaped(self) -> bool:
        """Whether variables that were creeping off a bound have been taken to a clearly lower point."""
        state, space, before = self.state, self.source.space, self.state.point
        if not self._model or (point := escaped(self.objective, self._model, before, self.referee.allowance)) is None:
            return False
        state.move(space, point, point.f - before.f)
        self.source.leap(point.x - before.x)
        self._model = None
        self._start_afresh()
        self.stopping.arrive()
        return True

    def _leave_saddle(self, ending: Ending) -> bool:
        """Look for negative curvature, and make it the next direction if there is any."""
        state, planner, model = self.state, self.stepper.planner, self._model
        if not self.stopping.below_last_saddle:
            return False
        # After a step within the tolerance, the Hessian from before it will do.
        if model is None or (model.x is not state.point.x and ending is not Ending.TOLERANCE):
            model = self._new_model()
        if (down := planner.negative_curvature(model, self.source.secant_steps)) is None:
            return False
        if model.x is not state.point.x:
            model = self._new_model()
        space = model.space
        self.stopping.accuracy(model)
        state.radius = natural_radius(model)
        down = down * np.copysign(state.radius / model.norm(down), -space.dot(down, model.g))
        curvature = space.dot(down, model.hessian.unrecorded().product(down) + model.shift * down)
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
            noise=self.referee.save(),
            source=self.source.save(),
            stepper=self.stepper.save(),
            direction=pending,
        )

    def restore(self, saved: Arrays) -> None:
        self.stopping.restore(section(saved, "stopping"))
        self.referee.restore(section(saved, "noise"))
        self.source.restore(section(saved, "source"))
        self.stepper.restore(section(saved, "stepper"))
        self._restored = section(saved, "direction")
        self._rejected = self._restored.pop("rejected", None)
