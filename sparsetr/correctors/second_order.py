"""Steps of a fit that bend with its valley.

The residuals at a trial point show how far they have strayed from their linear model. One more solve with the same
matrix takes most of that back, for the price of a value and no Jacobian. The first such correction is known as geodesic
acceleration, and the later ones are steps of the chord method.
"""

from dataclasses import dataclass, replace

import numpy as np

from sparsetr.arrays import Vector
from sparsetr.objectives.evaluation import Objective
from sparsetr.subproblems.model import MARGIN, Kind, Step, Subproblem
from sparsetr.termination.status import Stop
from sparsetr.trust_region.acceptance import POOR, Sample
from sparsetr.trust_region.iterates import Iterates
from sparsetr.trust_region.state import State

MOST_CORRECTIONS = 5
# A step that keeps this share of its promise needs no correction.
AS_PROMISED = 0.9
# A step that is longer than x itself is trusted only if its correction is within this share of it.
NEARLY_LINEAR = 0.2


@dataclass(frozen=True)
class SecondOrderCorrection:
    objective: Objective
    iterates: Iterates
    state: State

    def improved(self, subproblem: Subproblem, sample: Sample) -> Sample:
        """The sample, or a lower one that corrections lead to. That is held to the promise of the straight step."""
        model, step, state = subproblem.model, sample.step, self.state
        if step.kind is Kind.STRETCHED or not -step.value > 1e3 * state.allowance or not np.isfinite(sample.f):
            return sample
        promised, enough = state.point.f + step.value, state.point.f + AS_PROMISED * step.value
        bold = step.length > model.natural_radius()
        if (sample.f <= enough and not bold) or (correction := self._correction(subproblem, sample.x)) is None:
            return sample
        length = model.norm(step.vector)
        if bold and not model.norm(correction) <= NEARLY_LINEAR * self._explained(subproblem, step):
            return replace(sample, trusted=False)
        for _ in range(MOST_CORRECTIONS):
            if sample.f <= enough or correction is None or not model.norm(correction) <= length:
                break
            s = model.path_step(step.vector + correction, 1.0, False, MARGIN)
            x = model.box.clip(model.x + s)
            if not (gain := sample.f - (f := self._value(x, sample))) > 0:
                # The gradient is asked for only at the latest point.
                return replace(sample, f=self._value(sample.x, sample)) if sample.f < state.point.f else sample
            slope = model.space.dot(model.g, x - model.x)
            worthwhile = f > enough and gain >= POOR * (sample.f - promised)
            bent = replace(step, vector=s, slope=slope, curvature=2 * (step.value - slope), kind=Kind.BENT)
            sample = Sample(bent, x, f)
            correction = self._correction(subproblem, x) if worthwhile else None
        return sample

    def _correction(self, subproblem: Subproblem, x: Vector) -> Vector | None:
        """What the straight step lacks, by the residuals at x. There is none unless this is a fit, solved exactly."""
        respond = subproblem.response(self.state.radius)
        remainder = None if respond is None else self.objective.remainder(x)
        return None if respond is None or remainder is None else -respond(remainder)

    def _explained(self, subproblem: Subproblem, step: Step) -> float:
        """The length that a correction would have to undo the whole step, since the radius damps it too."""
        model, respond = subproblem.model, subproblem.response(self.state.radius)
        assert respond is not None
        return model.norm(respond(model.hessian.product(step.vector)))

    def _value(self, x: Vector, best: Sample) -> float:
        try:
            return self.objective.value(x)
        except Stop:  # The result gets the best point, but the checkpoint stays at the last whole iteration.
            change = best.f - self.state.point.f
            if change < 0 and (point := self.objective.point(best.x, best.f)) is not None:
                self.iterates.go_to(point, change)
            raise
