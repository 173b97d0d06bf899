"""The second-order correction: a step that curved rows have spoilt is bent back onto them."""

from dataclasses import dataclass, replace

import numpy as np

from sparsetr.constraints.lagrangian import Lagrangian
from sparsetr.constraints.walk import RowStepper
from sparsetr.solver.bending import Bending
from sparsetr.solver.referee import GOOD, POOR, Sample
from sparsetr.steps.model import Kind, Step, Subproblem

MOST_RETURNS = 3
CAP=1.0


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
        if rows.linear or not self.stepper.is_cheap(subproblem) or step.kind in (Kind.STRETCHED, Kind.BACKTRACKED):
            return sample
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
