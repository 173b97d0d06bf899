"""Builds and solves the quadratic program of an iterate, with as much damping as keeps its step near the radius."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sparsetr.arrays import Vector
from sparsetr.constraints.condensed import CondensedSystem
from sparsetr.constraints.interior import Accuracy, InteriorPoint
from sparsetr.constraints.merit import Merit
from sparsetr.constraints.optimality import Optimality
from sparsetr.constraints.program import NewtonSystem, QuadraticProgram, Result, Solution
from sparsetr.constraints.projected import ProjectedNewton
from sparsetr.constraints.systems import Systems
from sparsetr.subproblems.model import Direction, ScaledModel
from sparsetr.trust_region.state import State

# The multipliers of rows that give way may grow by about this factor an iteration.
GROWTH = 100.0
# Rows that are known by their products give way by at least this much, or round-off would swamp CG.
LEAST_COMPLIANCE = 1e-6
# Unless the rows are linear, the first step changes each variable by about this fraction of its size at most.
FIRST_RADIUS = 1.0
# No radius is larger than this. The sizes grow with x, so a step this long still leads far.
MOST_RADIUS = 100.0
# A step of up to this many radii is shortened along itself. A longer one is first damped.
OVERSHOOT = 2.0
MOST_SOLVES = 8
# A radius below this is the result of rejections.
SHRUNK = 0.3
# The relative accuracies of a solution: if the program is the whole problem, by factorisation, and by CG.
WHOLE, FACTORISED, ITERATIVE = 1e-13, 1e-8, 1e-3


@dataclass(frozen=True)
class Solved:
    """A solution, with the slope g's, the change Js of the rows and the norm of s.

    It is `stepped_back` if it already keeps clear of the bounds.
    """

    program: QuadraticProgram
    system: NewtonSystem
    solution: Solution
    slope: float
    change: Vector
    length: float
    stepped_back: bool


@dataclass
class Programs:
    """The programs of one iterate, which differ in their damping.

    Attributes
    ----------
    model, model_for
        The scaled model of the Lagrangian, and a function that gives it for other multipliers.
    quadratic
        Whether f is known to be quadratic and the rows linear, so that the program is the whole problem.
    unbounded
        Whether the program without damping has been found unbounded.
    growth
        The factor by which the multipliers of rows that give way may grow.
    """

    merit: Merit
    here: Optimality
    model: ScaledModel
    model_for: Callable[[Vector], ScaledModel]
    systems: Systems
    state: State
    quadratic: bool
    unbounded: bool = False
    growth: float = GROWTH

    def within_reach(self, earlier: Solved | None, worth: Callable[[Solved, float], float]) -> Solved:
        """Return a solution that suits the radius. `worth` predicts the reduction for a solution cut to a radius."""
        first = solved = earlier or self._solve()
        if (growth := self._less_growth(solved)) is not None:
            self.growth = growth
            first = solved = self._solve()
        for _ in range(MOST_SOLVES):
            if (damping := self._more_damping(solved, worth)) is None:
                break
            self.merit.duals.set_damping(damping)
            solved = self._solve()
        # The damping that makes a program convex may leave far less than its negative curvature offers.
        convexified = self.state.retry is None and first is not solved and first.solution.shift
        if convexified and worth(first, self._radius) > 10 * abs(worth(solved, self._radius)):
            return replace(first, system=solved.system, solution=replace(first.solution, y=solved.solution.y))
        return solved

    def along(self, direction: Direction) -> Solved:
        """Return a direction of negative curvature in the form of a solution."""
        s = direction.vector
        solution = Solution(s, self.here.point.y, direction.curvature, Result.DIRECTION, 0 * s)
        return self._summarised(self._program(), self._system, solution)

    def least_correction(self, change: Vector) -> Vector:
        """Return a short move that changes the active rows by so much, for a step that no Newton system has given."""
        point, units, (lower, upper) = self.here.point, self.merit.duals.scales.units, self.merit.rows.sides
        held = np.where(self.here.active_mask() != 0, 1e10, 1e3) * max(units.f, np.linalg.norm(point.y * units.rows))
        dual = np.where((point.y != 0) | (lower == upper), 1e-12, 1e12) * units.rows**2 / units.f
        zero = self.model.space.copy(0.0)
        return self._system.precondition(zero, change)[0] if self._system.prepare(held / units.x**2, dual) else zero

    @cached_property
    def _system(self) -> NewtonSystem:
        return self.systems.at(self.model, self.here.point.jacobian, self.merit.duals.scales.units)

    @property
    def first_radius(self) -> float:
        """Newton's step is trusted furthest among linear rows."""
        duals = self.merit.duals
        trusted = self.merit.rows.linear and not duals.elastic and self.model.hessian.accurate
        return MOST_RADIUS if trusted else FIRST_RADIUS

    @property
    def _radius(self) -> float:
        duals, radius = self.merit.duals, self.state.radius
        if self.quadratic and not duals.elastic and self.state.retry is None:
            return np.inf
        return radius if radius < np.inf else self.first_radius

    def _less_growth(self, solved: Solved) -> float | None:
        """Return a smaller growth of the multipliers for another solve, or None if this solution will do.

        The Hessian is that for the old multipliers, so a step that multiplies them is too long by about that factor.
        Once the radius has shrunk, they should therefore grow only by the fraction of the step that can be taken.
        """
        program, scales, radius = solved.program, self.merit.duals.scales, self._radius
        if not (radius < SHRUNK and solved.length > 10 * radius and program.compliance.any()):
            return None
        change = np.linalg.norm((solved.solution.y - program.y) * scales.rows)
        size = max(np.linalg.norm(program.y * scales.rows), np.sqrt(self.model.space.global_size) * scales.f)
        growth = max(1.0, change / size * radius / solved.length)
        return growth if change > 2 * growth * size and growth < self.growth / 2 else None

    def _more_damping(self, solved: Solved, worth: Callable[[Solved, float], float]) -> float | None:
        """Return the damping for another solve, or None if this solution will do."""
        solution, f = solved.solution, solved.program.units.f
        damping, radius, n = self.merit.duals.damping, self._radius, self.model.space.global_size
        concavity = max(-solution.curvature, 0.0) / (n * solved.length**2) if solved.length else 0.0
        if solution.result is Result.UNBOUNDED:
            self.unbounded = True
            self.merit.duals.note_ray(solution.s)
            return -solved.slope / (n * solved.length * min(radius, MOST_RADIUS if self.state.nit else FIRST_RADIUS))
        if solution.result is not Result.SOLVED and solution.shift:
            return damping + max(solution.shift, damping)
        # Rows that give way may leave a step uphill until their multipliers have grown, which no damping mends.
        by_compliance = solution.result is Result.SOLVED and not concavity and solved.program.compliance.any()
        if not by_compliance and worth(solved, radius) < 0:
            return max(4 * damping, 2 * concavity, f / 10)
        if not solved.length > OVERSHOOT * radius:
            return None
        # This much would cut a step down to the radius, as far as it is f that lengthens it and not the violation.
        wanted = concavity - (solved.slope + max(solution.curvature, 0.0) / 2) / (n * solved.length * radius)
        # A little damping keeps x from drifting along a direction in which nothing changes.
        wanted = max(wanted, 1e-6 * f * (solved.length > 10 * radius))
        return wanted if wanted > 1.5 * damping else None

    def _program(self) -> QuadraticProgram:
        """Return the program for the present damping. Curved rows give way, and linear ones if they conflict."""
        merit, point, box = self.merit, self.here.point, self.here.box
        duals, rows, scales = merit.duals, merit.rows, merit.duals.scales
        lower, upper = rows.sides if merit.kept is None else merit.kept.tightened(rows.sides, rows.slices, scales.x)
        # With this compliance, the multipliers change by about the same amount however large the violation is.
        size = np.linalg.norm(point.y * scales.rows)
        growth = self.growth * max(np.sqrt(self.model.space.global_size) * scales.f, size)
        soft = rows.curved | (duals.elastic & (True if merit.kept is None else ~rows.kept))
        violation, units, damping = merit.violation(point.values), scales.units, duals.damping
        least = LEAST_COMPLIANCE / scales.f * point.jacobian.implicit
        compliance = np.maximum(violation / growth * soft, least) * scales.rows**2
        if soft.any() and violation > 1e-9 and (force := 1e-3 * size / np.sqrt(point.y.size)) > scales.f:
            # The violation now outweighs f, which would no longer keep x from drifting.
            units, damping = replace(units, f=force), max(damping, 1e-4 * force)
        diagonal = damping / scales.x**2 if damping else np.broadcast_to(0.0, point.x.shape)
        linearised = point.jacobian, lower - point.values, upper - point.values, compliance, point.y
        return QuadraticProgram(point.plain.g, self.model.hessian, diagonal, point.x, box, *linearised, units)

    def _solve(self) -> Solved:
        """Try one projected Newton step if the rows are few, and otherwise or after that the interior-point method."""
        program, system, duals = self._program(), self._system, self.merit.duals
        jacobian = program.jacobian
        if isinstance(system, CondensedSystem) and self.systems.has_few_rows(jacobian) and not jacobian.implicit.any():
            radius = min(self.state.radius, FIRST_RADIUS)
            solution = ProjectedNewton(program, system, self.model_for, self.state, radius).solve()
            if solution is not None:
                return self._summarised(program, system, solution, stepped_back=True)
            system = self.systems.at(self.model, jacobian, program.units, interior=True)
        solution = self._from_inside(program, system)
        failed = solution.result in (Result.INFEASIBLE, Result.UNFINISHED) and not solution.shift
        linear_violations = self.merit.rows.violations(self.here.point.values)[~self.merit.rows.curved]
        if failed and solution.error > 1e3 * ITERATIVE**2 and not duals.elastic and linear_violations.any():
            duals.make_elastic()
            return self._solve()
        return self._summarised(program, system, solution)

    def _from_inside(self, program: QuadraticProgram, system: NewtonSystem) -> Solution:
        """Solve from the start that suits the stage of the run, and from the other if that fails."""
        merit, state, space, scales = self.merit, self.state, self.model.space, self.merit.duals.scales
        relative = ITERATIVE if isinstance(system, CondensedSystem) else FACTORISED
        if self.quadratic or merit.kept is not None:
            relative = WHOLE if relative == FACTORISED else FACTORISED
        accuracy = Accuracy(relative, self.here.f_rounding / 10 + 1e-26 * scales.f, self.here.row_rounding)
        longest, before = 10 * min(self._radius, 1e6), state.statistics.iterations

        def interrupted() -> bool:
            merit.rows.calls.caller.check_time()
            merit.duals.note_products(2 * (state.statistics.iterations - before))
            return self.systems.should_form(program, merit.duals.products)

        moved = bool(program.y.any() or state.total_decrease)
        for warm in (moved, not moved):
            method = InteriorPoint(program, system, accuracy, warm)
            solution = method.solve(lambda s: scales.norm(space, s) > longest, interrupted)
            if interrupted():
                raise FormFirst
            if solution.result is not Result.UNFINISHED or solution.shift or solution.error <= 1e3 * relative:
                break
        return solution

    def _summarised(
        self, program: QuadraticProgram, system: NewtonSystem, solution: Solution, stepped_back: bool = False
    ) -> Solved:
        space, s = self.model.space, solution.s
        if not stepped_back:
            s = np.clip(s, program.low, program.high)
            if solution.result is not Result.SOLVED:
                solution = replace(solution, curvature=program.hessian.slope_and_curvature(program.g, s)[1])
        measures = space.dot(program.g, s), program.jacobian.times(s), self.merit.duals.scales.norm(space, s)
        return Solved(program, system, replace(solution, s=s), *measures, stepped_back)


class FormFirst(Exception):
    """A solve has taken more products than forming one of its operators would, and should start again with that."""
