"""Step 2 of Fig. 4 with rows. The model is quadratic only until a linearised row starts or stops acting.

So a step is cut at the least value of the true, piecewise model along it. Where solves cost no call and little time,
more steps follow on that model, and f is evaluated only at the end of the walk.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from sparsetr.arrays import Indices, Vector
from sparsetr.constraints.duals import Duals, Sides
from sparsetr.constraints.iterates import ConstrainedIterates
from sparsetr.constraints.penalty import PenaltyApproximation
from sparsetr.constraints.sqp import SqpStep
from sparsetr.linalg.box import Box
from sparsetr.scaling.point import ScaledPoint
from sparsetr.steps.active_set import ActiveSetEstimate
from sparsetr.steps.extrapolation import AitkenExtrapolation
from sparsetr.steps.projected_search import cauchy_step
from sparsetr.steps.selection import JAMS_BEFORE_CENTRAL, StepSelection, margin_of
from sparsetr.subproblems.model import MARGIN, Kind, ScaledModel, Step, Subproblem

# A walk ends after so many legs, or after an uncut one that adds less than this share to its gain.
MOST_LEGS, LAST_LEG = 30, 1e-3


@dataclass(frozen=True)
class SemismoothStep:
    """A step, with what the linearised rows come to at its end, and the multipliers that it suggests.

    It is `solved` if it went to about the model's minimum. If not, its last leg has `left` so much of its promise,
    and it may have been `cut` short by a row or a bound, or `confined` by the radius.
    """

    step: Step
    values: Vector
    estimate: Vector
    solved: bool
    left: float
    cut: bool = False
    confined: bool = False


@dataclass(frozen=True)
class SemismoothNewton(StepSelection):
    """`walks` holds the latest walk."""

    iterates: ConstrainedIterates
    walks: list[SemismoothStep] = field(default_factory=list)

    def step(self, subproblem: Subproblem, radius: float) -> Step:
        values = self.iterates.point.values
        if isinstance(subproblem, SqpStep):
            step = subproblem.ready()
            end = values + self.iterates.point.jacobian.times(step.vector)
            self.walks[:] = [SemismoothStep(step, end, self._duals[0].multipliers, solved=True, left=0.0)]
            return step if step.length <= radius else step.within(radius)
        walk = self._leg(subproblem, super().step(subproblem, radius), values, radius)
        if walk.step.kind is Kind.STRETCHED and not walk.solved:
            walk = self._leg(subproblem, self._plain.step(subproblem, radius), values, radius)
        if self.is_cheap(subproblem):
            walk = self.onward(subproblem, walk, radius, self._unfinished(subproblem, walk, values))
        self.walks[:] = [replace(walk, confined=walk.step.length >= radius / 2)]
        return walk.step

    def is_cheap(self, subproblem: Subproblem) -> bool:
        return subproblem.exact or subproblem.ready() is not None

    def onward(self, first: Subproblem, walk: SemismoothStep, radius: float, going: bool = True) -> SemismoothStep:
        """The walk, continued within what is left of the radius."""
        model, box = first.model, None
        for _ in range(MOST_LEGS):
            step = walk.step
            if not going or not (left := radius - step.length) > radius / 100:
                break
            box = box or Box(*(model.x + limit for limit in model.step_limits(margin_of(first) / 10)))
            subproblem = self.planner.prepare(self._model_at(model, walk, box), left)
            leg = self._leg(subproblem, self._plain.step(subproblem, left), walk.values, left)
            if not leg.step.value < 0:
                return replace(walk, estimate=leg.estimate) if leg.solved else walk
            s, value = step.vector + leg.step.vector, step.value + leg.step.value
            going = self._unfinished(subproblem, leg, walk.values) and (
                not leg.solved or leg.step.value < LAST_LEG * value
            )
            slope, length = (
                model.space.dot(model.g, s),
                max(step.length, min(step.length + leg.step.length, model.norm(s))),
            )
            whole = leg.step.whole
            walk = replace(leg, step=Step(s, slope, 2 * (value - slope), Kind.RELAXED, length, whole, step.jammed))
        return walk

    def system_at_end(self, subproblem: Subproblem) -> ScaledModel:
        """A definite system for small moves from the end of the latest walk. That of a single solve is at hand."""
        model, walk = subproblem.model, self.walks[0]
        single = not self.is_cheap(subproblem) and not self._changing(self.iterates.point.values, walk.values).any()
        if isinstance(subproblem, SqpStep) or (single and subproblem.first.newton):
            return self.iterates.systems[0]
        end, s = self._model_at(model, walk, model.box), walk.step.vector
        pull = max(-model.space.dot(end.g, s) / model.norm(s) ** 2, 0.0)  # The multiplier of the trust region.
        return replace(end, shift=end.shift + 2 * pull * end.region)

    @property
    def _plain(self) -> StepSelection:
        return StepSelection(self.planner, ActiveSetEstimate(jams=JAMS_BEFORE_CENTRAL), AitkenExtrapolation())

    @property
    def _duals(self) -> tuple[Duals, Sides]:
        lagrangian = self.iterates.source.lagrangian
        return lagrangian.duals, lagrangian.rows.sides

    def _unfinished(self, subproblem: Subproblem, leg: SemismoothStep, start: Vector) -> bool:
        """Whether a row has changed sides on this leg, or a bound has had a say in an exact one."""
        if leg.step.kind is Kind.STRETCHED:
            return False
        if self._changing(start, leg.values).any():
            return True
        s, model = leg.step.vector, subproblem.model
        held = leg.step.kind is not Kind.STRAIGHT or model.space.dot(s, s, model.shift) > -LAST_LEG * leg.step.value
        return subproblem.exact and leg.step.whole and held

    def _changing(self, start: Vector, end: Vector) -> Indices:
        duals, sides = self._duals
        return (np.sign(duals.acting(start, sides)) != np.sign(duals.acting(end, sides))) & (sides[0] < sides[1])

    def _leg(self, subproblem: Subproblem, step: Step, start: Vector, radius: float) -> SemismoothStep:
        """A step for the rows that act at its start, cut where the others make the model rise."""
        (duals, sides), jacobian = self._duals, self.iterates.point.jacobian
        change = jacobian.times(step.vector)
        share = 1.0
        if (rows := self._changing(start, start + change)).any():
            if step.slope > 0:  # It gains by negative curvature, and might be cut before it does.
                return self._leg(subproblem, cauchy_step(subproblem.model, radius, MARGIN), start, radius)
            share, value = _least_along(
                step, duals.part(rows), (sides[0][rows], sides[1][rows]), start[rows], change[rows]
            )
            slope, vector = share * step.slope, share * step.vector
            step = replace(step, vector=vector, slope=slope, curvature=2 * (value - slope), length=share * step.length)
        values = end = start + share * change
        first, model = subproblem.first, subproblem.model
        promise = (
            first.curvature / 2 if first.newton else model.space.dot(model.force, first.vector) - first.curvature / 2
        )
        overshot = rows.any() and step.kind is Kind.STRETCHED
        solved = bool(step.whole and -step.value >= promise / 2 and subproblem.length <= radius and not overshot)
        if solved and subproblem.first.vector is not step.vector and share == 1:
            # The bounds bend a step away from Newton's direction, and the penalty would magnify that.
            end = start + jacobian.times(subproblem.first.vector)
        estimate = duals.acting(end, sides) if not rows.any() else duals.acting(values, sides)
        step, left = replace(step, whole=step.whole and share == 1), max(promise + step.value, 0.0)
        return SemismoothStep(step, values, estimate, solved, left, cut=not solved and (share < 1 or step.jammed))

    def _model_at(self, model: ScaledModel, walk: SemismoothStep, box: Box) -> ScaledModel:
        """The quadratic piece on which the walk ends, about that end."""
        (duals, sides), point, aids, s = self._duals, self.iterates.point, model.aids, walk.step.vector
        assert isinstance(aids, PenaltyApproximation) and aids.hessian is not None
        y = duals.acting(walk.values, sides)
        g = point.jacobian.pulled(y, point.plain.g + aids.hessian.product(s))
        site = ScaledPoint(model.space, box, self.iterates.state.spans, box.clip(model.x + s), g)
        hessian, aids = self.iterates.penalised(aids.hessian, aids.plain, self.iterates.acting_weights(y))
        return ScaledModel.at(site, hessian, aids, model.sizes, model.stiffness, 0.0)


def _least_along(step: Step, duals: Duals, sides: Sides, start: Vector, change: Vector) -> tuple[float, float]:
    """The share of the step at which the model is least, and its value. These rows change sides on the way."""
    y = duals.acting(start, sides)
    # The step's own terms, without what these rows put in.
    slope, curvature = step.slope - y @ change, step.curvature - (duals.penalties * (y != 0)) @ change**2

    def rising(t: float) -> bool:
        return bool(slope + t * curvature + duals.acting(start + t * change, sides) @ change > 0)

    low, high = 0.0, 1.0
    while rising(1.0) and high - low > 1e-12 * high > 1e-300:
        middle = (low + high) / 2
        low, high = (low, middle) if rising(middle) else (middle, high)
    charges = duals.charges(start + high * change, sides) - duals.charges(start, sides)
    return high, high * (slope + high * curvature / 2) + charges.sum()
