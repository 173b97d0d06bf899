"""Steps of a fit that bend with its valley.

The residuals at a trial point show how far they have strayed from their linear model. One more solve with the same
matrix takes most of that back, for the price of a value and no Jacobian. The first such correction is the geodesic
acceleration of Transtrum and Sethna (2012), and the later ones are steps of the chord method.
"""

from dataclasses import dataclass, replace

import numpy as np

from sparsetr.solver.iterates import Iterates
from sparsetr.solver.objective import Objective
from sparsetr.solver.referee import Sample
from sparsetr.solver.state import State
from sparsetr.solver.status import Stop
from sparsetr.steps.model import MARGIN, Kind, Subproblem

import os
P = lambda k, v: float(os.environ.get(k, v))
MOST_CORRECTIONS = int(P("MOST", 8))
# A step that keeps this share of its promise needs none.
KEPT = P("KEPT", 0.9)
# A correction beyond this share of its step shows that the linear model does not reach that far.
BENT = P("BENT", 0.75)
BOLD = P("BOLD", 0.2)
LONG = P("LONG", 1)


@dataclass(frozen=True)
class Bending:
    objective: Objective
    iterates: Iterates
    state: State

    def improved(self, subproblem: Subproblem, sample: Sample) -> Sample:
        """The sample, or a lower one that corrections lead to. It is held to the promise of the straight step."""
        model, step, start = subproblem.model, sample.step, self.state.point
        if step.kind is Kind.STRETCHED or not -step.value > 1e3 * self.state.allowance:
            return sample
        bold = step.length > LONG * model.natural_radius()
        best = sample
        for k in range(MOST_CORRECTIONS):
            good = best.f - start.f <= KEPT * step.value
            if (good and not (bold and k == 0)) or not np.isfinite(best.f):
                break
            if (respond := subproblem.response(self.state.radius)) is None:
                break
            if (remainder := self.objective.remainder(best.x)) is None:
                break
            correction = -respond(remainder)
            share = model.norm(correction) / model.norm(step.vector)
            if k == 0 and bold and not share <= BOLD:
                return replace(sample, blind_leap=True)
            if good or not share <= BENT:
                break
            s = model.path_step(step.vector + correction, 1.0, False, MARGIN)
            x = model.box.clip(model.x + s)
            try:
                f = self.objective.value(x)
            except Stop:
                if best.f < start.f and (point := self.objective.point(best.x, best.f)) is not None:
                    self.iterates.go_to(point, best.f - start.f)
                raise
            if not f < best.f:
                return replace(best, f=self.objective.value(best.x)) if best.f < start.f else best
            slope = model.space.dot(model.g, x - model.x)
            slow = best.f - f < P("SLOW", 0.3) * (best.f - start.f - step.value)
            best = Sample(replace(step, vector=s, slope=slope, curvature=2 * (step.value - slope)), x, f)
            if slow:
                break
        return best
