"""Step 2 of Algorithm 1: from an iterate's subproblem and a radius to the step to try."""

from dataclasses import dataclass, field

import numpy as np

from sparsetr.arrays import Arrays, section, sections
from sparsetr.hessians.curvature import Curvature
from sparsetr.steps.centring import JAMMED, Centring
from sparsetr.steps.dogleg import dogleg_step
from sparsetr.steps.exact import Exact
from sparsetr.steps.model import MARGIN, Kind, ScaledModel, Step, Subproblem, best_of
from sparsetr.steps.planner import Planner
from sparsetr.steps.search import Search
from sparsetr.steps.stretch import Stretch

# A central step costs some twenty solves, so it waits until the cheaper cures of `Centring` have had their chance.
JAMS_BEFORE_CENTRAL, CRAWLS_BEFORE_CENTRAL = 2, 4
# Of the costly products that an iterate's solve took, this share may be spent again on candidate steps.
CANDIDATE_SHARE = 0.25


@dataclass
class Stepper:
    """`newton` says whether the latest step came from a Newton direction that the radius did not hinder."""

    planner: Planner
    centring: Centring = field(default_factory=Centring)
    stretch: Stretch = field(default_factory=Stretch)
    newton: bool = False
    _jammed: bool = False

    def step(self, subproblem: Subproblem, radius: float, remaining: float, final: bool, retry: bool) -> Step:
        """The step to try.

        `remaining` is the Newton step as a share of x, and `final` says that it is within the tolerance. `retry`
        says that a step from this iterate has failed, perhaps because a cheap model of H misled it.
        """
        if (ready := subproblem.ready(radius)) is not None:
            step, self.newton = ready
            return step
        if not subproblem.straight or subproblem.model.norm(subproblem.first.vector) <= radius:
            return self._on_path(subproblem, radius, remaining, final, retry)
        step = self._on_path(subproblem, np.inf, remaining, True, retry)
        self.newton = step.length <= radius
        if self.newton:
            return step
        t = radius / step.length
        return Step(t * step.vector, t * step.slope, t * t * step.curvature, Kind.RELAXED, radius)

    def _on_path(self, subproblem: Subproblem, radius: float, remaining: float, final: bool, retry: bool) -> Step:
        model, direction = subproblem.model, subproblem.solve(radius)
        self.newton, cheap = direction.newton, model.hessian.cheap if not retry or model.hessian.free else None
        # 1 - theta_k vanishes with the Newton step, as (4.8) requires.
        margin = min(MARGIN, remaining) if direction.newton else MARGIN
        products = 1 + int(CANDIDATE_SHARE * self.planner.latest_iterations)
        search = Search(model, direction, radius, margin, cheap, products)
        step = search.best()
        if isinstance(subproblem, Exact):
            step = best_of(step, dogleg_step(model, direction.vector, radius, margin))
        self._jammed = bool(-step.value < JAMMED * search.promise)
        if not direction.newton or final:
            return step
        wanted = cheap is not None and self._wants_central(model.hessian, step, search.blocked)
        if wanted and (target := self.planner.central(model, subproblem.first.vector)) is not None:
            # The target is already inside, so it needs far less stepping back than a point on a bound.
            s = model.path_step(target, min(1.0, radius / model.space.norm(target)), False, 1e-3 * margin)
            step = best_of(step, search.rated(s, Kind.RELAXED, model.space.norm(s)))
        return self.stretch.lengthen(model, step, margin)

    def observe(self, model: ScaledModel, step: Step, ratio: float, accepted: bool) -> None:
        if model.hessian.error >= 1:  # A quasi-Newton step says nothing of Newton's.
            return
        self.stretch.observe(step, self.newton, ratio)
        if accepted:
            self.centring.observe(model, step.vector, self._jammed)

    def _wants_central(self, hessian: Curvature, step: Step, blocked: bool) -> bool:
        if not hessian.free:
            # On the cheap model it costs no product, so it stands in whenever the relaxation has failed.
            return blocked and step.kind is not Kind.RELAXED
        crawling = blocked and self.centring.crawls % (CRAWLS_BEFORE_CENTRAL + 1) == CRAWLS_BEFORE_CENTRAL
        return crawling or (self._jammed and self.centring.jams >= JAMS_BEFORE_CENTRAL)

    def save(self) -> Arrays:
        return sections(planner=self.planner.save(), centring=self.centring.save(), stretch=self.stretch.save())

    def restore(self, saved: Arrays) -> None:
        self.planner.restore(section(saved, "planner"))
        self.centring.restore(section(saved, "centring"))
        self.stretch.restore(section(saved, "stretch"))
