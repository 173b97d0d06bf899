"""The second-order correction: a step that curved rows have spoilt is bent back onto them."""

from dataclasses import dataclass, replace

import numpy as np

from sparsetr.constraints.feasibility import Feasibility
from sparsetr.constraints.lagrangian import Lagrangian
from sparsetr.constraints.semismooth import SemismoothNewton
from sparsetr.correctors.line_search import Backtracking
from sparsetr.correctors.second_order import SecondOrderCorrection
from sparsetr.steps.selection import Proposal
from sparsetr.subproblems.model import MARGIN, Kind, Subproblem
from sparsetr.trust_region.acceptance import GOOD, Sample

MOST_RETURNS = 4
# A step is not trusted if it doubles a violation and makes it more than this many times the size of its row.
STRAYED = 1.0


@dataclass(frozen=True)
class Unsearched(Backtracking):
    """Where rows bend, a disappointing step is corrected, not shortened."""

    def sample(self, subproblem: Subproblem, proposal: Proposal) -> Sample:
        return Sample(proposal.step, proposal.x, self.objective.value(proposal.x))


@dataclass(frozen=True)
class Correction(SecondOrderCorrection):
    objective: Lagrangian
    stepper: SemismoothNewton
    feasibility: Feasibility

    def improved(self, subproblem: Subproblem, sample: Sample) -> Sample:
        """The corrected sample. One that has strayed far from the rows is not trusted, whatever f gains there."""
        if self.objective.rows.linear or sample.point is not None:
            return sample
        sample, violation = self._returned(subproblem, sample), self.feasibility.violation
        if np.isfinite(sample.f) and violation(self.objective.latest[1]) > max(STRAYED, 2 * violation()):
            return replace(sample, trusted=False)
        return sample

    def _returned(self, subproblem: Subproblem, sample: Sample) -> Sample:
        """Cancel what the rows' bends add to the gradient, with the system that gave the step."""
        model, walk = subproblem.model, self.stepper.walks[0]
        step, start, iterates, system = sample.step, self.state.point.f, self.stepper.iterates, None
        duals, sides, jacobian = self.objective.duals, self.objective.rows.sides, iterates.point.jacobian
        if step.kind is Kind.STRETCHED or not -step.value > 1e3 * self.state.allowance:
            return sample
        for _ in range(MOST_RETURNS):
            if not start + GOOD * step.value < sample.f < np.inf:
                break
            values, lost = self.objective.latest[1], sample.f - start - step.value
            excess = duals.acting(values, sides) - duals.acting(walk.values, sides)
            if not np.sum(excess**2 / duals.penalties) > lost:
                break
            system = system or self.stepper.system_at_end(subproblem)
            back = iterates.planner.solution(system, -jacobian.pulled(excess))
            if back is None or not model.norm(back) <= step.length / 2:
                break
            s = model.path_step(sample.step.vector + back, 1.0, False, MARGIN / 10)
            x = model.box.clip(model.x + s)
            slope, last = model.space.dot(model.g, x - model.x), sample
            bent = replace(step, vector=s, slope=slope, curvature=2 * (step.value - slope), kind=Kind.BENT)
            sample = Sample(bent, x, self.objective.value(x))
            if last.f < start and not sample.f < last.f:  # The gradient is asked for only at the latest point.
                return replace(last, f=self.objective.value(last.x))
            if not sample.f - start - step.value < lost / 2:
                break
        return sample
