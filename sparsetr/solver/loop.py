"""Algorithm 1 of the paper (Fig. 4)."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from sparsetr.arrays import Arrays, Vector, section, sections
from sparsetr.hessians.operators import AssembledHessian, BadHessian, Hessian
from sparsetr.hessians.source import HessianSource
from sparsetr.knobs import K
from sparsetr.linalg.box import Box
from sparsetr.linalg.space import Space
from sparsetr.solver.radius import POOR, SHORT, Trial, judge, next_radius
from sparsetr.solver.state import Objective, State
from sparsetr.solver.status import Ending, Status, Stop
from sparsetr.solver.stopping import FLOOR, Stopping
from sparsetr.steps.centring import Centring
from sparsetr.steps.model import Direction, ScaledModel, Subproblem
from sparsetr.steps.planner import Planner, natural_radius
from sparsetr.steps.search import Search, Step


@dataclass
class Solver:
    """One run. `subproblem` holds the costly work of the current iterate, once that is done."""

    space: Space
    box: Box
    objective: Objective
    source: HessianSource
    planner: Planner
    stopping: Stopping
    state: State
    centring: Centring
    subproblem: Subproblem | None = None
    _rejected: Vector | None = None
    _last_model: ScaledModel | None = None
    _hessian_failed: bool = False

    def run(self, report: Callable[[], None]) -> Ending:
        """Iterate to the end, calling `report` after each iteration."""
        while True:
            try:
                ending = self.stopping.check()
                if ending is None:
                    if self._iterate():
                        report()
                elif not self._second_chance(ending):
                    return ending
            except BadHessian:
                if self._hessian_failed:
                    return Ending.FAILED_HESSIAN
                self._hessian_failed, self.subproblem, self._last_model = True, None, None
            except Stop as stop:
                return stop.ending

    def _iterate(self) -> bool:
        """One pass through Fig. 4. False if it ended without a trial point."""
        state, stopping = self.state, self.stopping
        subproblem = self.subproblem = self.subproblem or self._prepare()
        model, first = subproblem.model, subproblem.first
        direction = subproblem.solve(state.radius)
        search = Search(model, direction, state.radius, self._margin(direction), 1 + self.planner.latest_iterations // 4)
        step = search.best()
        x = self.box.clip(model.x + step.vector)
        length = search.length * step.t
        if not step.value < 0 or not self.space.any(x != model.x):
            stopping.give_up(model, first)
            return False
        if self._rejected is not None and not self.space.any(x != self._rejected):
            state.radius = min(state.radius, length) / 2
            return False
        short = direction.newton and stopping.progress.step <= SHORT
        trial = judge(self.objective, model, state.point.f, x, step, short)
        if K.debug:
            print(f"{state.nit:3} f={state.point.f:.12g} opt={state.optimality:.1e} res={stopping.progress.residual:.1e} N={stopping.progress.step:.1e} R={state.radius:.1e} {step.kind:9} t={step.t:.2g} eff={-step.value/search.promise:.2f} rho={trial.ratio:.3g} cg={self.planner.latest_iterations} {self.planner.preconditioner} mem={self.centring._multipliers is not None} sur={model.hessian.surrogate is not None} nh={self.objective.counts.nhev}")
        state.radius = next_radius(state.radius, length, step, trial, stopping.progress.setbacks)
        try:
            stopping.observe(model, first, step, trial)
        finally:
            self._move(model, x, step, trial)
        if trial.point is not None:
            self.centring.update(model, step.vector, -step.value / search.promise)
            self.source.learn(step.vector, model.g, trial.point.g)
        if trial.ratio < POOR and not model.hessian.estimated:
            model.hessian.surrogate = None
        return True

    def _move(self, model: ScaledModel, x: Vector, step: Step, trial: Trial) -> None:
        state = self.state
        self._rejected = x
        if trial.point is not None:
            state.point, self.subproblem, self._rejected, self._hessian_failed = trial.point, None, None, False
        accepted, counts = trial.point is not None, self.objective.counts
        state.history.append(
            (state.nit + 1, state.point.f, state.optimality, self.stopping.progress.step, state.radius, trial.ratio, accepted, self.planner.iterations, counts.nfev)
        )

    def _model(self) -> ScaledModel:
        point, progress = self.state.point, self.stopping.progress
        length = max(self.stopping.largest, 1e-3 * progress.length) if self.state.nit else progress.length
        self._last_model = None
        get = self.source.differenced if self._hessian_failed else self.source.at
        model = ScaledModel(self.space, self.box, point.x, point.g, get(point.x, point.g, length), length, self.centring.slack)
        self.centring.amend(model)
        self._last_model = model
        return model

    def _prepare(self) -> Subproblem:
        state, stopping, model = self.state, self.stopping, self._model()
        tolerance = min(K.eta, max(K.etamin, stopping.progress.step**K.etapow))
        subproblem = self.planner.prepare(model, state.radius, tolerance, stopping.negligible)
        first = subproblem.first
        if K.surrogate:
            self.source.offer_surrogate(model.hessian)
        stopping.consider(model, first)
        if state.radius == np.inf:
            state.radius = 2 * model.norm(first.vector) if first.newton else model.norm(first.vector)
            if not 0 < state.radius < np.inf:
                state.radius = natural_radius(model)
        state.stiffness = _stiffness(model.hessian, first)
        return subproblem

    def _margin(self, direction: Direction) -> float:
        """1 - theta_k, which vanishes with the Newton step as (4.8) requires."""
        stopping = self.stopping
        share = stopping.progress.step * stopping.scale / max(stopping.progress.reference, 1e-300)
        return min(K.margin, share) if direction.newton else K.margin

    def _second_chance(self, ending: Ending) -> bool:
        """Whether the run should go on after all: with true curvature, or down from a saddle."""
        state, stopping, model = self.state, self.stopping, self._last_model
        if ending is not stopping.verdict or ending in (Ending.UNBOUNDED, Ending.ALL_FIXED):
            return False
        if self.source.stop_estimating() and ending is not Ending.GRADIENT:
            self.subproblem, self._rejected, state.radius = None, None, np.inf
            stopping.reopen()
            return True
        if ending.status is not Status.CONVERGED or not state.point.f < stopping.progress.saddle_f:
            return False
        # After a step within the tolerance, the Hessian from before it will do.
        if model is None or model.hessian.estimated or (model.x is not state.point.x and ending is not Ending.TOLERANCE):
            model = self._model()
        down = self.planner.negative_curvature(model)
        if down is None:
            return False
        stopping.progress.saddle_f = state.point.f - 1e-9 * max(abs(state.point.f), stopping.progress.decrease)
        if model.x is not state.point.x:
            model = self._model()
        state.radius = natural_radius(model)
        down = down * (state.radius / model.norm(down) * (-1 if self.space.dot(down, model.g) > 0 else 1))
        curvature = self.space.dot(down, model.hessian.product(down) + model.shift * down)
        self.subproblem, self._rejected = self.planner.along(model, Direction(down, curvature, newton=False)), None
        stopping.consider(model, self.subproblem.first)
        stopping.reopen()
        return True

    def save(self) -> Arrays:
        return sections(
            stopping=self.stopping.save(), source=self.source.save(), planner=self.planner.save(), centring=self.centring.save()
        )

    def restore(self, saved: Arrays) -> None:
        for name in ("stopping", "source", "planner", "centring"):
            getattr(self, name).restore(section(saved, name))


def _stiffness(hessian: Hessian, first: Direction) -> Vector | float:
    if isinstance(hessian, AssembledHessian):
        return hessian.diagonal
    return 0.0
