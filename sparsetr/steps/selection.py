"""The default choice of step, which is step 2 of Fig. 4."""

from dataclasses import dataclass, replace

import numpy as np

from sparsetr.steps.active_set import ActiveSetEstimate
from sparsetr.steps.interior_qp import minimise_in_box
from sparsetr.steps.projected_search import ProjectedSearch
from sparsetr.steps.step import Step, best_of, with_cauchy_decrease
from sparsetr.subproblems.model import MARGIN, Subproblem
from sparsetr.subproblems.newton_cg import NewtonCG

# An interior-point solve costs some twenty Newton solves, so it waits until this many steps have jammed.
JAMS_BEFORE_INTERIOR = 2
# With multigrid it waits longer, since each of its solves takes five to ten times the cycles of a jammed step.
JAMS_WITH_MULTIGRID = 40


@dataclass(frozen=True)
class StepSelection:
    """Chooses the best of a few candidates. The last is always the Cauchy step, so every step satisfies (AS.3)."""

    newton_cg: NewtonCG
    active_set: ActiveSetEstimate

    def step(self, subproblem: Subproblem, radius: float) -> Step:
        model, first = subproblem.model, subproblem.first
        shortened = subproblem.keeps_direction and subproblem.length > radius
        if subproblem.feasible:
            step = Step(first.vector, subproblem.decrement, subproblem.newton_norm, full=True)
            self.active_set.note_step(step.predicted, step.predicted)
        else:
            step = self._searched(subproblem, np.inf if shortened else radius)
        if shortened and step.length > radius:
            step = step.scaled(radius / step.length, model.space.dot(model.g, step.vector))
        return with_cauchy_decrease(step, model, radius, subproblem.margin() if step.full else MARGIN)

    def _searched(self, subproblem: Subproblem, radius: float) -> Step:
        """Search the paths of the solution for this radius. If steps keep jamming, also minimise q over the box."""
        model, direction = subproblem.model, subproblem.solve(radius)
        margin = subproblem.margin() if direction.newton else MARGIN
        # A quarter of the costly products that the solve took may be spent again on candidates.
        search = ProjectedSearch(model, direction, radius, margin, spare_products=1 + subproblem.first.iterations // 4)
        # A surrogate prefers its own minimiser to any other step, though it is no match for a solve with the true H.
        by_surrogate = model.hessian.surrogate not in (None, model.hessian)
        step = search.projected() if direction.newton and by_surrogate else None
        step = step or search.best(subproblem.exact)
        self.active_set.note_step(step.predicted, search.unconstrained)

        patience = JAMS_WITH_MULTIGRID if self.newton_cg.statistics.preconditioner == "amg" else JAMS_BEFORE_INTERIOR
        keeps_jamming = self.active_set.jammed and self.active_set.jams >= patience
        worthwhile = radius < np.inf and subproblem.relative_step > self.newton_cg.tol
        if keeps_jamming and worthwhile and (direction.newton or subproblem.exact or model.hessian.convex):
            target = minimise_in_box(model, direction.vector, self.newton_cg)
            if target is not None:
                # The target is already inside, so it needs far less stepping back than a point on a bound does.
                s = model.path_step(target, min(1.0, radius / model.space.norm(target)), 1e-3 * margin)
                step = best_of(step, search.candidate(s, model.space.norm(s)))
        return replace(step, full=direction.newton)
