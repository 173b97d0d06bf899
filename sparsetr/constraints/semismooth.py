"""Step 2 of Fig. 4 with constraints: a semismooth Newton method on the piecewise quadratic model.

The model is quadratic only until a linearised constraint becomes active or inactive.
So a step is cut at the minimum of the true model along it. Where solves are cheap and cost no call, more legs follow on
that model, and f is evaluated only at the end of the last.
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
from sparsetr.steps.selection import JAMS_BEFORE_INTERIOR, StepSelection
from sparsetr.steps.step import Step, cauchy_step
from sparsetr.subproblems.model import MARGIN, ScaledModel, Subproblem

# A step ends after so many legs, or after an uncut one that adds less than this share to its gain.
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
class SemismoothNewton:
    """`selection` chooses the first leg. `latest` holds the latest step."""

    selection: StepSelection
    iterates: ConstrainedIterates
    latest: list[SemismoothStep] = field(default_factory=list)

    def step(self, subproblem: Subproblem, radius: float) -> Step:
        point = self.iterates.point
        if isinstance(subproblem, SqpStep):
            step = subproblem.step
            end = point.values + point.jacobian.times(step.vector)
            self.latest[:] = [SemismoothStep(step, end, self._duals[0].multipliers, solved=True, left=0.0)]
            self.selection.active_set.note_step(step.predicted, step.predicted)
            if step.length <= radius:
                return step
            return step.scaled(radius / step.length, subproblem.model.space.dot(point.g, step.vector))
        whole = self._leg(subproblem, self.selection, point.values, radius)
        if _is_cheap(subproblem) and self._unfinished(subproblem, whole, point.values):
            whole = self._continued(subproblem, whole, radius)
        self.latest[:] = [replace(whole, confined=whole.step.length >= radius / 2)]
        return whole.step

    def system_at_end(self, subproblem: Subproblem) -> ScaledModel:
        """A definite system for small moves from the end of the latest step. That of a single solve is at hand."""
        model, latest = subproblem.model, self.latest[0]
        single = not _is_cheap(subproblem) and not self._changing(self.iterates.point.values, latest.values).any()
        if isinstance(subproblem, SqpStep) or (single and subproblem.first.newton):
            return self.iterates.systems[0]
        end, s = self._model_at(model, latest, model.box), latest.step.vector
        multiplier = max(-model.space.dot(end.g, s) / model.norm(s) ** 2, 0.0)  # That of the trust region.
        return replace(end, c=end.c + 2 * multiplier * end.d_squared)

    @property
    def _duals(self) -> tuple[Duals, Sides]:
        lagrangian = self.iterates.objective
        return lagrangian.duals, lagrangian.rows.sides

    def _continued(self, first: Subproblem, whole: SemismoothStep, radius: float) -> SemismoothStep:
        """Add further legs within what is left of the radius."""
        model, box = first.model, None
        for _ in range(MOST_LEGS):
            step = whole.step
            if not (left := radius - step.length) > radius / 100:
                break
            box = box or Box(*(model.x + limit for limit in model.step_limits(first.margin() / 10)))
            piece = self._model_at(model, whole, box)
            subproblem = piece.solver.solve(piece, left)
            selection = replace(self.selection, active_set=ActiveSetEstimate(jams=JAMS_BEFORE_INTERIOR))
            leg = self._leg(subproblem, selection, whole.values, left)
            if not leg.step.predicted > 0:
                return replace(whole, estimate=leg.estimate) if leg.solved else whole
            s, predicted = step.vector + leg.step.vector, step.predicted + leg.step.predicted
            unfinished = self._unfinished(subproblem, leg, whole.values)
            length = max(step.length, min(step.length + leg.step.length, model.norm(s)))
            whole = replace(leg, step=Step(s, predicted, length, leg.step.full))
            if not unfinished or (leg.solved and leg.step.predicted <= LAST_LEG * predicted):
                break
        return whole

    def _unfinished(self, subproblem: Subproblem, leg: SemismoothStep, start: Vector) -> bool:
        """Whether a constraint has changed sides on this leg, or a bound has had an effect on an exact one."""
        if self._changing(start, leg.values).any():
            return True
        s, model = leg.step.vector, subproblem.model
        held = s is not subproblem.first.vector or model.space.dot(s, s, model.c) > LAST_LEG * leg.step.predicted
        return subproblem.exact and leg.step.full and held

    def _changing(self, start: Vector, end: Vector) -> Indices:
        duals, sides = self._duals
        return (np.sign(duals.acting(start, sides)) != np.sign(duals.acting(end, sides))) & (sides[0] < sides[1])

    def _leg(self, subproblem: Subproblem, selection: StepSelection, start: Vector, radius: float) -> SemismoothStep:
        """A step for the constraints that are active at its start, cut where the others make the model rise."""
        (duals, sides), jacobian = self._duals, self.iterates.point.jacobian
        first, model, share = subproblem.first, subproblem.model, 1.0
        step = selection.step(subproblem, radius)
        change = jacobian.times(step.vector)
        rows = self._changing(start, start + change)
        if rows.any() and model.space.dot(model.g, step.vector) > 0:
            # It gains by negative curvature, and might be cut before it does.
            step = cauchy_step(model, radius, MARGIN)
            change = jacobian.times(step.vector)
            rows = self._changing(start, start + change)
        if rows.any():
            slope, limits = model.space.dot(model.g, step.vector), (sides[0][rows], sides[1][rows])
            share, value = _least_along(step, slope, duals.part(rows), limits, start[rows], change[rows])
            step = Step(share * step.vector, -value, share * step.length, step.full)
        values = end = start + share * change
        promise = (
            subproblem.decrement if first.newton else model.space.dot(model.rhs, first.vector) - first.curvature / 2
        )
        solved = bool(step.full and step.predicted >= promise / 2 and subproblem.length <= radius)
        if solved and first.vector is not step.vector and share == 1:
            # The bounds bend a step away from Newton's direction, and the penalty would magnify that.
            end = start + jacobian.times(first.vector)
        estimate = duals.acting(values if rows.any() else end, sides)
        cut = not solved and (share < 1 or selection.active_set.jammed)
        step = replace(step, full=step.full and share == 1)
        return SemismoothStep(step, values, estimate, solved, max(promise - step.predicted, 0.0), cut)

    def _model_at(self, model: ScaledModel, whole: SemismoothStep, box: Box) -> ScaledModel:
        """The quadratic piece on which the step ends, expanded about that end."""
        (duals, sides), iterates, s = self._duals, self.iterates, whole.step.vector
        point, approximation = iterates.point, model.approximation
        assert isinstance(approximation, PenaltyApproximation) and approximation.hessian is not None
        y = duals.acting(whole.values, sides)
        g = point.jacobian.pulled(y, point.plain.g + approximation.hessian.product(s))
        end = ScaledPoint(model.space, box, iterates.state.typical, box.clip(model.x + s), g)
        weights = iterates.objective.active_penalties(y)
        curvature = iterates.provider.penalised(point, approximation.hessian, approximation.plain, weights)
        return ScaledModel.at(end, curvature, model.norms, model.hessian_norm)


def _is_cheap(subproblem: Subproblem) -> bool:
    return subproblem.exact or subproblem.feasible


def _least_along(
    step: Step, slope: float, duals: Duals, sides: Sides, start: Vector, change: Vector
) -> tuple[float, float]:
    """The share of the step at which the model is least, and its value. These constraints change sides on the way."""
    y = duals.acting(start, sides)
    # The step's own slope and curvature, without what these constraints put in.
    curvature = -2 * (step.predicted + slope) - (duals.penalties * (y != 0)) @ change**2
    slope -= float(y @ change)

    def rising(t: float) -> bool:
        return bool(slope + t * curvature + duals.acting(start + t * change, sides) @ change > 0)

    low, high = 0.0, 1.0
    while rising(1.0) and high - low > 1e-12 * high > 1e-300:
        middle = (low + high) / 2
        low, high = (low, middle) if rising(middle) else (middle, high)
    charges = duals.charges(start + high * change, sides) - duals.charges(start, sides)
    return high, high * (slope + high * curvature / 2) + charges.sum()
