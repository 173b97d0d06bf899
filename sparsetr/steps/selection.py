"""Step 2 of Fig. 4: from an iterate's subproblem and a radius to the point to try."""

from dataclasses import dataclass, replace

import numpy as np

from sparsetr.arrays import Vector
from sparsetr.kernels.paths import trial_point
from sparsetr.steps.active_set import JAMMED, ActiveSetEstimate
from sparsetr.steps.extrapolation import AitkenExtrapolation
from sparsetr.steps.projected_search import ProjectedSearch, cauchy_step
from sparsetr.subproblems.model import MARGIN, Direction, Kind, ScaledModel, Step, Subproblem, best_of
from sparsetr.subproblems.solvers import SubproblemSolver

# A central step costs some twenty solves, so it waits until the cheaper cures of `ActiveSetEstimate` have had their chance.
# With multigrid it waits longer, since each of those solves takes several times the cycles of a Newton step.
JAMS_BEFORE_CENTRAL, JAMS_WITH_MULTIGRID = 2, 8
# Of the costly products that an iterate's solve took, this share may be spent again on candidate steps.
CANDIDATE_SHARE = 0.25


@dataclass(frozen=True)
class Proposal:
    """A step and the point that it leads to. It is not `useful` if it promises nothing, or rounds to no move."""

    step: Step
    x: Vector
    useful: bool


@dataclass(frozen=True)
class StepSelection:
    planner: SubproblemSolver
    centring: ActiveSetEstimate
    stretch: AitkenExtrapolation

    def propose(self, subproblem: Subproblem, radius: float, rejected: Vector | None) -> Proposal:
        """The step for this radius, or for a smaller one if that would lead to the `rejected` point again."""
        model, space = subproblem.model, subproblem.model.space
        while True:
            step, x = self.step(subproblem, radius), space.vector()
            at = model.x, model.g, step.vector, model.box.lower, model.box.upper
            slope, moved, new = space.sum(trial_point, *at, model.x if rejected is None else rejected, x)
            step = replace(step, slope=slope)  # Of the step as it was rounded.
            if not (useful := bool(step.value < 0 and moved)) or new:
                return Proposal(step, x, useful)
            radius = min(radius, step.length) / 2

    def step(self, subproblem: Subproblem, radius: float) -> Step:
        if (ready := subproblem.ready()) is not None:
            return (
                ready
                if ready.length <= radius
                else best_of(ready.within(radius), cauchy_step(subproblem.model, radius, MARGIN))
            )
        if subproblem.straight and subproblem.length > radius:
            return self._on_path(subproblem, np.inf, improve=False).within(radius)
        return self._on_path(subproblem, radius, improve=not subproblem.meets(self.planner.tol))

    def observe(self, model: ScaledModel, step: Step, ratio: float, accepted: bool) -> None:
        self.stretch.observe(step, ratio)
        if accepted:
            self.centring.observe(model, step)

    def _on_path(self, subproblem: Subproblem, radius: float, improve: bool) -> Step:
        """The best step along the direction's paths. If `improve`, that from a Newton direction may be bettered."""
        model, direction = subproblem.model, subproblem.solve(radius)
        margin = margin_of(subproblem) if direction.newton else MARGIN
        products = 1 + int(CANDIDATE_SHARE * subproblem.first.iterations)
        candidates = ProjectedSearch(model, direction, radius, margin, products)
        step = candidates.best(subproblem.exact)
        jammed = bool(-step.value < JAMMED * candidates.promise)
        due = JAMS_WITH_MULTIGRID if self.planner.work.preconditioner == "amg" else JAMS_BEFORE_CENTRAL
        wanted = improve and jammed and self.centring.jams >= due
        if wanted and (direction.newton or model.hessian.convex):
            step = self._centred(model, direction, candidates, step, radius, margin)
        if improve and direction.newton:
            step = self.stretch.lengthen(model, step, margin)
        return replace(step, whole=direction.newton, jammed=jammed)

    def _centred(
        self,
        model: ScaledModel,
        direction: Direction,
        candidates: ProjectedSearch,
        step: Step,
        radius: float,
        margin: float,
    ) -> Step:
        """`step`, or a better one towards the minimum of q in the box."""
        if (target := self.planner.central(model, direction.vector)) is None:
            return step
        # The target is already inside, so it needs far less stepping back than a point on a bound.
        s = model.path_step(target, min(1.0, radius / model.space.norm(target)), False, 1e-3 * margin)
        return best_of(step, candidates.rated(s, Kind.RELAXED, model.space.norm(s)))


def margin_of(subproblem: Subproblem) -> float:
    """1 - theta_k, which vanishes with the Newton step as (4.8) requires."""
    sizes = subproblem.model.sizes
    return min(MARGIN, subproblem.size / max(sizes.scale, sizes.travel)) if sizes.scale else MARGIN
