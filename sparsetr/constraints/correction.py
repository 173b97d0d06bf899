"""The second-order correction: a step that curved rows have spoilt is bent back onto them."""

from dataclasses import dataclass, replace

import numpy as np

from sparsetr.constraints.lagrangian import Lagrangian
from sparsetr.constraints.walk import RowStepper
from sparsetr.solver.bending import Bending
from sparsetr.solver.referee import GOOD, POOR, Sample
from sparsetr.steps.model import MARGIN, Kind, ScaledModel, Step, Subproblem
from sparsetr.solver.backtracking import Backtracking
from sparsetr.constraints.interior import Inside

MOST_RETURNS = 3
import os
E=lambda k,d: float(os.environ.get(k,d))
CAP=1.0;RETURNS=int(E("RET",4));TRIG=E("TRIG",GOOD);SLACK=E("SLACK",0.5)


@dataclass(frozen=True)
class Correction(Bending):
    objective: Lagrangian
    stepper: RowStepper
    feasibility: "Feasibility"

    def improved(self, subproblem: Subproblem, sample: Sample) -> Sample:
        """The walk goes on from the rows' true values at its end, if that promises to save the step."""
        model, step, start, rows = subproblem.model, sample.step, self.state.point.f, self.objective.rows
        feasibility = self.feasibility
        sample = self._corrected(subproblem, sample)
        if np.isfinite(sample.f) and not rows.linear and sample.point is None:
            if feasibility.violation(self.objective.latest[1]) > max(CAP, 2 * feasibility.violation()):
                return replace(sample, trusted=False)
        return sample

    def _corrected(self, subproblem: Subproblem, sample: Sample) -> Sample:
        model, step, start, rows = subproblem.model, sample.step, self.state.point.f, self.objective.rows
        if rows.linear or step.kind in (Kind.STRETCHED, Kind.BACKTRACKED):
            return sample
        if not self.stepper.is_cheap(subproblem) or isinstance(subproblem, Inside):
            return self._returned(model, sample)
        walk, duals = self.stepper.walks[0], self.objective.duals
        for _ in range(MOST_RETURNS):
            if not start + POOR * step.value < sample.f < np.inf or not -step.value > 1e3 * self.state.allowance:
                break
            # From here the value of the walk counts from f at the sample.
            stray = replace(walk, step=replace(sample.step, slope=0.0, curvature=0.0, length=0.0), values=self.objective.latest[1])
            back = self.stepper.onward(subproblem, stray, step.length / 2)
            if not sample.f + back.step.value < start + GOOD * POOR * step.value:
                break
            x = model.box.clip(model.x + back.step.vector)
            slope = model.space.dot(model.g, x - model.x)
            bent = Step(back.step.vector, slope, 2 * (step.value - slope), Kind.BENT, step.length, step.whole)
            sample = Sample(bent, x, self.objective.value(x))
        return sample

    def _returned(self, model: ScaledModel, sample: Sample) -> Sample:
        """Cancel what the rows' bends add to the gradient, with the system that gave the step."""
        step, start, iterates = sample.step, self.state.point.f, self.stepper.iterates
        duals, sides, jacobian = self.objective.duals, self.objective.rows.sides, iterates.point.jacobian
        aim = self.stepper.walks[0].values
        for _ in range(RETURNS):
            if not start + TRIG * step.value < sample.f < np.inf or not -step.value > 1e3 * self.state.allowance:
                break
            values = self.objective.latest[1]
            excess = duals.acting(values, sides) - duals.acting(aim, sides)
            if not sample.f - excess @ (values - aim) / 2 < start + POOR * step.value + SLACK * (sample.f - start):
                break
            back = iterates.planner.solution(iterates.systems[0], -jacobian.pulled(excess))
            if back is None or not model.norm(back) <= step.length / 2:
                break
            s = model.path_step(sample.step.vector + back, 1.0, False, MARGIN)
            x = model.box.clip(model.x + s)
            slope, last = model.space.dot(model.g, x - model.x), sample
            bent = replace(step, vector=s, slope=slope, curvature=2 * (step.value - slope), kind=Kind.BENT)
            sample = Sample(bent, x, self.objective.value(x))
            if not sample.f < last.f and last.f < start:
                return replace(last, f=self.objective.value(last.x))  # The gradient is asked for only at the latest point.
            if not sample.f - start - step.value < (last.f - start - step.value) / 2:
                break
        return sample


@dataclass(frozen=True)
class Unsearched(Backtracking):
    def _disappoints(self, subproblem: Subproblem, step: Step, f: float) -> bool:
        return False
