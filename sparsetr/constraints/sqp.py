"""The steps of Fig. 4 under constraints: sequential quadratic programming (Nocedal and Wright, chapter 18).

The loop sees the merit function as its objective. The methods of `Sqp` are its `IterateSource` and its `Method`.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from sparsetr.arrays import EPS, Vector
from sparsetr.constraints.merit import ConstrainedPoint, Merit, MeritEvaluation
from sparsetr.constraints.optimality import Optimality
from sparsetr.constraints.program import Result
from sparsetr.constraints.subproblem import FIRST_RADIUS, MOST_RADIUS, FormFirst, Programs, Solved
from sparsetr.constraints.systems import Systems
from sparsetr.correctors.search import VERY_SUCCESSFUL, Search, Trial
from sparsetr.correctors.second_order import second_order_corrections
from sparsetr.curvature.provider import Provider
from sparsetr.evaluation import Point
from sparsetr.kernels.sizes import free_squares
from sparsetr.scaling.variables import ScaledVariables
from sparsetr.steps.step import Step
from sparsetr.subproblems.box_qp import FeasibleStep
from sparsetr.subproblems.model import Curvature, Direction, ScaledModel, Subproblem
from sparsetr.termination.requests import Tolerances
from sparsetr.trust_region.acceptance import ACCEPT, POOR, Outcome
from sparsetr.trust_region.method import Method
from sparsetr.trust_region.radius import interpolated_radius
from sparsetr.trust_region.state import Retry, State

# The step-back 1 - theta is the square of the relative step, but no more than this.
MARGIN = 0.005
# Multipliers are scaled down if they pull this many times as hard as f does. They would otherwise feed on their own
# curvature.
WILD = 10.0


class Sqp:
    """`quadratic` says that f is quadratic and the rows are linear.

    Attributes
    ----------
    here
        The measures of the iterate.
    programs, solved, fraction
        The programs of the latest iteration, the solution that gave its step, and the fraction of it that was tried.
    noise_level
        The largest change of the merit function that meant nothing in that iteration.
    """

    def __init__(
        self,
        objective: Merit,
        variables: ScaledVariables,
        provider: Provider,
        systems: Systems,
        tolerances: Tolerances,
        state: State,
        quadratic: bool,
    ) -> None:
        self.objective, self.variables, self.provider, self._systems = objective, variables, provider, systems
        self.tolerances, self.state, self.quadratic = tolerances, state, quadratic
        self.duals, self.space, self.box = objective.duals, variables.metric, variables.box
        self.programs: Programs | None = None
        self.solved: Solved | None = None
        self.fraction, self.noise_level = 1.0, 0.0
        self.take_point(state.point)

    @property
    def point(self) -> ConstrainedPoint:
        assert isinstance(self.state.point, ConstrainedPoint)
        return self.state.point

    @property
    def latest(self) -> Solved:
        assert self.solved is not None
        return self.solved

    @property
    def method(self) -> Method:
        return Method(self._first_radius, self._step, (self._corrections,), self._outcome, self._next_radius)

    def subproblem(self) -> Subproblem:
        """Solve the quadratic program, and choose the penalty for its step."""
        state, scales = self.state, self.duals.scales
        solved = self.solved = self._solved()
        if not state.total_decrease and solved.program.hessian.accurate and 0 < solved.length < 1e-6:
            away = self.space.largest(solved.solution.s / self.box.room_downhill(self.point.x, solved.solution.s))
            if away < 1e-3:  # Then no bound is so near that the curvature might be singular.
                scales.note_curvature(abs(solved.solution.curvature) / (self.space.global_size * solved.length**2))
        self.duals.set_penalty(self._penalty_for(solved))
        state.replace_point(replace(self.point, f=self.objective.value(self.point.plain.f, self.point.values)))
        self.noise_level = self._noise_level()

        solution, n = solved.solution, self.space.global_size
        undamped = self.duals.damping <= max(1e-3 * scales.f, solution.curvature / (n * solved.length**2))
        newton = solution.result is Result.SOLVED and undamped
        direction = Direction(solution.s, solution.curvature, newton, regularised=self.duals.damping > 0)
        assert self.programs is not None
        predicted = self._predicted(solved, 1.0, self.duals.penalty)
        return FeasibleStep(self.programs.model, direction, predicted, solved.length / self.here.x_norm)

    def may_be_last(self, subproblem: Subproblem) -> bool:
        return subproblem.relative_step <= self.tolerances.step

    def accept(self, model: ScaledModel, step: Vector, point: Point, reduction: float) -> None:
        """Move to the point, with the multipliers that belong to the fraction of the step that led there."""
        assert self.solved is not None and isinstance(point, ConstrainedPoint)
        old, y = self.point, self.solved.solution.y
        y = y if self.fraction > 0.99 else old.y + self.fraction * (y - old.y)
        new = self._tempered(self.objective.with_multipliers(point, y))
        self.go_to(new, reduction)
        self.provider.accept(model.approximation, step, self.objective.with_multipliers(old, new.y), new)
        self.state.active_set.accept(model, step)

    def reject(self, subproblem: Subproblem, x: Vector) -> None:
        """Stay. A direction that should lead down from a saddle is given up once its steps have become short."""
        retry = self.state.retry
        direction = None if retry is None else retry.direction
        self.state.stay(None if direction is not None and self.state.radius < 1e-2 else Retry(direction, [], x))

    def go_to(self, point: Point, reduction: float) -> None:
        """Make this point the iterate, and let the scales follow."""
        assert isinstance(point, ConstrainedPoint)
        old, violations = self.point, self.objective.rows.violations(point.values)
        steady = self.duals.steady and (self.duals.may_cycle or self.objective.violation(point.values) > 1e-9)
        self.state.move(self.space, self.box, point, reduction)
        self.duals.scales.follow(self.box, old.plain, point.plain, point.jacobian, violations, steady)
        self.state.hessian.leave_point()
        self.take_point(point)

    def take_point(self, point: Point) -> None:
        """Take this record of the iterate, whose multipliers or derivatives may be new."""
        assert isinstance(point, ConstrainedPoint)
        self.duals.set_multipliers(point.y)
        self.state.replace_point(point)
        self.objective.accept(point)
        self.here = Optimality(point, self.objective.rows, self.box, self.duals)

    def start_afresh(self, point: Point) -> None:
        """Do the same, and forget all that was computed for the old record."""
        self.take_point(point)
        self.state.update_optimality(self.space, self.box)
        self.state.hessian.leave_point()
        self.state.stay(None)

    def _solved(self) -> Solved:
        """Return the solution for the present radius. After a rejection, the last one may serve again."""
        retry = self.state.retry
        while True:
            fresh = retry is None or self.programs is None or self.programs.here is not self.here
            if fresh:
                self.programs = self.solved = None  # Their factors are freed first.
                self.programs = self._programs(retry is not None)
            assert self.programs is not None
            if retry is not None and retry.direction is not None:
                return self.programs.along(retry.direction)
            try:
                return self.programs.within_reach(self.solved, self._worth)
            except FormFirst:
                self.take_point(self.objective.with_formed_jacobian(self.point))

    def _programs(self, retry: bool) -> Programs:
        """Take the Hessian of the iterate. At the start it also corrects the scales."""
        state, point, duals = self.state, self.point, self.duals
        curvature = self.provider.at(point, retry)
        hessian = self._systems.with_entries(curvature.hessian, point.jacobian, duals.products)
        curvature = replace(curvature, hessian=hessian)
        if not state.nit and hessian.accurate:
            room = np.inf if self.quadratic else np.minimum(point.x - self.box.lower, self.box.upper - point.x)
            duals.scales.note_diagonal(self.space, hessian.diagonal, room)
        state.update_norms(self.variables.space, self.box)
        model = self._model(curvature, None, point.y)
        model_for = partial(self._model, curvature, model)
        if duals.scales.guessed and not state.nit and not retry:
            system = self._systems.at(model, point.jacobian, duals.scales.units)
            duals.scales.equilibrate(self.space, self.box, system.equilibrated(duals.scales.units))
        return Programs(self.objective, self.here, model, model_for, self._systems, state, self.quadratic)

    def _model(self, curvature: Curvature, own: ScaledModel | None, y: Vector) -> ScaledModel:
        """Return the scaled model of the Lagrangian with these multipliers. `own` is that for the point's."""
        state, point = self.state, self.point
        if y is point.y and own is not None:
            return own
        scaled = self.variables.at(self.objective.with_multipliers(point, y))
        return state.active_set.model(scaled, curvature, state.norms, state.hessian_norm)

    def _penalty_for(self, solved: Solved) -> float:
        """Return a penalty above the norm of the multipliers that also makes the step lead downhill, as in (18.36).

        A larger one from earlier steps is halved at each iterate, as in Powell's rule (1978).
        """
        duals, gain = self.duals, self._gain(solved, 1.0)
        cost = solved.slope + max(solved.solution.curvature, 0.0) / 2
        size = np.linalg.norm(solved.solution.y * duals.scales.rows)
        needed = min(2 * cost / gain, 1e3 * size + duals.scales.f) if gain > 0 else 0.0
        needed = max(needed, 1.1 * size, 1e-6 * duals.scales.f)
        if self.state.retry is not None or duals.may_cycle:
            return max(needed, duals.penalty)
        return max(needed, (needed + min(duals.penalty, 100 * needed)) / 2)

    def _gain(self, solved: Solved, fraction: float) -> float:
        """Return the fall of the linearised violation over this fraction of the step."""
        values, violation = self.point.values, self.objective.violation
        return violation(values) - violation(values + fraction * solved.change)

    def _predicted(self, solved: Solved, fraction: float, penalty: float) -> float:
        value = fraction * (solved.slope + fraction * solved.solution.curvature / 2)
        return penalty * self._gain(solved, fraction) - value

    def _worth(self, solved: Solved, radius: float) -> float:
        """Return the predicted reduction within this radius, or zero if noise would hide it."""
        fraction = min(1.0, radius / solved.length)
        predicted = self._predicted(solved, fraction, self._penalty_for(solved))
        return predicted if predicted >= 0 or predicted < -self._noise_level() else 0.0

    def _noise_level(self) -> float:
        """Return the noise of f, plus the penalty for that of the rows which are near their limits."""
        point, duals, state, scales = self.point, self.duals, self.state, self.duals.scales
        # Without a least move that counts, a singular minimum would be approached for ever.
        resolution = scales.f * self.space.global_size * min(1e-4 * self.tolerances.step, 1e-12) ** 2
        measured = state.noise.level(point.plain.f, state.total_decrease)
        of_f = max(4 * self.here.f_rounding, point.plain.known_rounding(True), measured, resolution)
        lower, upper = self.objective.rows.sides
        rows = duals.noise + 2 * (self.here.row_rounding + EPS * np.abs(point.values))
        near = np.minimum(point.values - lower, upper - point.values) < 10 * rows
        return of_f + duals.penalty * np.linalg.norm(near * rows / scales.rows)

    def _tempered(self, point: ConstrainedPoint) -> ConstrainedPoint:
        """Return the point with multipliers that are not `WILD`."""
        scales, box = self.duals.scales, self.box
        vectors = point.x, point.g, point.plain.g, scales.x, box.lower, box.upper
        pull, slope = np.sqrt(self.space.sum(free_squares, *vectors))
        most = WILD * max(slope, scales.f)
        return point if pull <= most else self.objective.with_multipliers(point, most / pull * point.y)

    def _first_radius(self, subproblem: Subproblem) -> float:
        assert self.solved is not None and self.programs is not None
        return float(np.clip(self.solved.length, FIRST_RADIUS, self.programs.first_radius))

    def _step(self, subproblem: Subproblem, radius: float) -> Step:
        """Shorten the solution to the radius, and step back from the bounds and from the rows that are to be kept."""
        assert self.solved is not None
        solved, kept, s = self.solved, self.objective.kept, self.solved.solution.s
        exact = self.quadratic and self.state.retry is None
        fraction = 1.0 if exact or solved.length <= 1.2 * radius else radius / solved.length
        full = fraction == 1 and subproblem.first.newton
        margin = 0.0 if exact else min(MARGIN, solved.length**2)
        if not exact and not solved.stepped_back:
            fraction = min(fraction, (1 - margin) * max(1.0, subproblem.model.first_breakpoint(s)))
        if kept is not None:
            fraction = min(fraction, (1 - max(margin, 1e-14)) * kept.first_breakpoint(self.point.x, s))
        self.fraction = fraction
        # The loop tries no step without a predicted reduction, and round-off may hide that of a last, tiny one.
        predicted = self._predicted(solved, fraction, self.duals.penalty) + self.noise_level / 100
        return Step(s if fraction == 1 else fraction * s, predicted, fraction * solved.length, full)

    def _corrections(self, search: Search, subproblem: Subproblem) -> Iterator[Step]:
        """Yield second-order corrections, which return the active rows to their linearised values."""
        assert self.solved is not None
        solved, merit = self.solved, self.objective
        linearised = self.point.values + self.fraction * solved.change

        def corrected(trial: Trial) -> Vector | None:
            assert isinstance(trial.evaluation, MeritEvaluation) and self.programs is not None
            values, step = trial.evaluation.values, trial.step
            excess = self.duals.penalty * (merit.violation(values) - merit.violation(linearised))
            if trial.ratio >= POOR or excess < (step.predicted - trial.reduction) / 2:
                return None  # The step will do, or it is f and not the rows that has spoilt it.
            if solved.solution.result is Result.DIRECTION:
                back = self.programs.least_correction(linearised - values)
            else:
                back = solved.system.precondition(self.space.copy(0.0), linearised - values)[0]
            return step.vector + back if self.duals.scales.norm(self.space, back) <= step.length else None

        if not merit.rows.linear and search.first.step.predicted > 10 * self.noise_level:
            yield from second_order_corrections(search, corrected)

    def _outcome(self, search: Search) -> Outcome:
        """Judge the step by its ratio, relaxed by the noise level (Sun and Nocedal, 2023)."""
        trial, noise, violation = search.best, self.noise_level, self.objective.violation
        if trial.evaluation.failed:
            return Outcome.of_failure(trial)
        assert self.solved is not None and isinstance(trial.evaluation, MeritEvaluation)
        predicted, values = trial.step.predicted, trial.evaluation.values
        ratio = (trial.reduction + 2 * noise) / (predicted + 2 * noise)
        # Whatever f gains there, a step may not double the violation and make it larger than the rows' own sizes.
        if violation(values) > max(np.sqrt(values.size), 2 * violation(self.point.values)):
            ratio = min(ratio, 0.0)
        if ratio <= ACCEPT and not self.state.total_decrease and 1e-6 < trial.step.length < 1e-3:
            plain = self.point.plain
            bend = trial.evaluation.plain.f - plain.f - self.space.dot(plain.g, trial.evaluation.x - plain.x)
            self.duals.scales.note_curvature(2 * bend / (self.space.global_size * trial.step.length**2))
        point = None
        if ratio > ACCEPT and (point := trial.evaluation.point()) is None:
            return Outcome.of_failure(trial)
        slope = -predicted - max(self.fraction**2 * self.solved.solution.curvature / 2, 0.0)
        return Outcome(trial.step, ratio, trial.reduction, slope, point, below_noise=predicted <= noise)

    def _next_radius(self, search: Search, outcome: Outcome) -> float:
        """Update the radius, and relax the damping by as much as the step now falls short of it."""
        assert self.solved is not None
        length, duals = outcome.step.length, self.duals
        radius = interpolated_radius(search.radius, length, outcome.ratio, outcome.slope, outcome.reduction)
        if outcome.accepted:
            growth = 10.0 if abs(search.first.ratio - 1) < 0.01 else 2.0 if outcome.ratio >= VERY_SUCCESSFUL else 0.5
            radius = min(max(radius, growth * length), MOST_RADIUS)
            used = min(1.0, self.solved.length / radius)
            duals.set_damping(duals.damping * used**2 if used > 0.25 and not self.quadratic else 0.0)
        return radius
