"""An inexact solution of a program with few rows, for about the price of a step under bounds alone.

It is one Newton step of the same system, in which Sigma is Coleman and Li's C for the gradient of the Lagrangian.
The bounds are then met by the loop's own search along the projected path, and the rows by a small correction.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from sparsetr.arrays import Vector
from sparsetr.constraints.condensed import CondensedSystem, SchurComplement
from sparsetr.constraints.program import QuadraticProgram, Result, Solution
from sparsetr.kernels.sizes import relative_square
from sparsetr.steps.projected_search import ProjectedSearch
from sparsetr.steps.selection import JAMS_BEFORE_INTERIOR, JAMS_WITH_MULTIGRID
from sparsetr.subproblems.model import Direction, ScaledModel
from sparsetr.subproblems.newton_cg import LOOSEST, TIGHTEST
from sparsetr.subproblems.subspace import Subspace
from sparsetr.trust_region.state import State

# The active rows and C are guessed at most this often for one step.
MOST_GUESSES = 4
MOST_CORRECTIONS = 6


@dataclass(frozen=True)
class ProjectedNewton:
    """`model_for(y)` gives the scaled model of the Lagrangian with these multipliers."""

    program: QuadraticProgram
    system: CondensedSystem
    model_for: Callable[[Vector], ScaledModel]
    state: State
    radius: float

    @property
    def tolerance(self) -> float:
        """The forcing term, which goes by the last relative step."""
        last = self.state.history[-1][3] if self.state.history else 1.0
        return min(LOOSEST, max(TIGHTEST, np.sqrt(last)))

    def radii(self, s: Vector) -> float:
        """Return the length of s as a multiple of the radius."""
        space = self.program.jacobian.space
        return np.sqrt(space.sum(relative_square, s, self.program.units.x) / space.global_size) / self.radius

    def solve(self) -> Solution | None:
        """Return the step, or None if it achieves too little of what its direction promises."""
        program = self.program
        if (newton := self._newton_step()) is None:
            return None
        model, direction, y, side = newton
        p = direction.vector
        margin = Subspace(model, direction).margin()
        search = ProjectedSearch(model, direction, np.inf, margin, spare_products=1)
        promise = search.unconstrained
        if promise > 0:
            by_surrogate = model.hessian.surrogate not in (None, model.hessian)
            step = (search.projected() if by_surrogate else None) or search.best(exact=False)
            self.state.active_set.note_step(step.predicted, promise)
            bent = step.vector
        else:
            bent = model.path_step(p, 1.0, margin)
        if (s := self._restored(model, bent, y, side, margin)) is None:
            return None
        slope, curvature = model.hessian.slope_and_curvature(model.g, s)
        achieved = -slope - curvature / 2
        owed = np.abs(y) @ np.abs(np.clip(0.0, program.below, program.above))
        if achieved + owed < 0.02 * promise * direction.newton:
            return None
        active_set, by_multigrid = self.state.active_set, self.state.statistics.preconditioner == "amg"
        most_jams = JAMS_WITH_MULTIGRID if by_multigrid else JAMS_BEFORE_INTERIOR
        keeps_jamming = active_set.jammed and active_set.jams >= most_jams
        if keeps_jamming and direction.newton and self.radii(s) * self.radius > 1e-8:
            return None
        return Solution(s, y, curvature, Result.SOLVED if direction.newton else Result.UNFINISHED, model.c)

    def _newton_step(self) -> tuple[ScaledModel, Direction, Vector, Vector] | None:
        """Return the model for the new multipliers, Newton's step, those multipliers, and the side of each row."""
        program, jacobian, y = self.program, self.program.jacobian, self.program.y
        equality = program.below == program.above
        violated = -np.sign(np.clip(0.0, program.below, program.above))
        side = np.where(equality, 1.0, np.where(y != 0, np.sign(y), violated))
        least = 1e-14 * program.units.rows**2 / program.units.f
        for guess in range(MOST_GUESSES):
            model = self.model_for(y)
            dual = np.where(side != 0, program.compliance + least, np.inf)
            self.system.prepare(model.c + program.damping, dual)
            end = self.system.iterate(model.rhs, self._targets(y, side), self.tolerance)
            p, dy = end.s, end.y
            if end.downhill is not None:  # Steihaug's step goes on to the radius.
                t = max(1 - self.radii(p), 0.5) / self.radii(end.downhill)
                p, pull = p + t * end.downhill, jacobian.pulled(dy)
                model = replace(model, g=model.g + pull, rhs=model.rhs - pull)
                curvature = model.hessian.slope_and_curvature(model.g, p)[1] + model.space.dot(p, p, model.c)
                return model, Direction(p, curvature, newton=False), y + dy, side
            change, new_y = jacobian.times(p), y + dy
            beyond = np.sign(change - np.clip(change, program.below, program.above))
            new_side = np.where(side == 0, beyond, side * (equality | (side * new_y >= 0)))
            same = np.array_equal(new_side, side)
            small = np.linalg.norm(dy * program.units.rows) <= 0.5 * np.linalg.norm(new_y * program.units.rows)
            if same and (small or guess >= 1):
                pull = jacobian.pulled(dy)
                model = replace(model, g=model.g + pull, rhs=model.rhs - pull)
                return model, Direction(p, model.space.dot(p, model.rhs), newton=True), new_y, side
            y, side = new_y * (new_side != 0), new_side
        return None

    def _targets(self, y: Vector, side: Vector) -> Vector:
        """Return the change that each active row must make, if its multiplier is y."""
        program = self.program
        limits = np.where(side > 0, program.above, program.below)
        return np.where(side != 0, limits + program.compliance * (y - program.y), 0.0)

    def _restored(self, model: ScaledModel, s: Vector, y: Vector, side: Vector, margin: float) -> Vector | None:
        """Move s along the preconditioned normals of the active rows, within the bounds, until it meets them."""
        program, schur, active = self.program, self.system.inverse, side != 0
        assert isinstance(schur, SchurComplement)
        units, targets = program.units.rows, self._targets(y, side)
        low, high = model.step_limits(margin / 2)
        inside, gram = s, schur.gram
        for attempt in range(MOST_CORRECTIONS):
            change = program.jacobian.times(inside)
            miss = (np.where(active, targets, np.clip(change, program.below, program.above)) - change) / units
            if not attempt:
                allowed = max(1e-6 * np.linalg.norm(miss), 1e-15)
            if np.linalg.norm(miss) <= allowed or not active.any():
                break
            if attempt:  # This is a semismooth Newton step, in which the clipped variables take no part.
                gram = model.space.gram(schur.rows * (inside == s), schur.images)
            scale = units[active]
            weights = np.linalg.lstsq(gram / np.outer(scale, scale), miss[active], rcond=1e-13)[0] / scale
            s = s + weights @ schur.images
            inside = np.clip(s, low, high)
        violation = np.linalg.norm(np.clip(0.0, program.below, program.above) / units)
        return inside if np.linalg.norm(miss) <= max(0.1 * violation, 1e3 * allowed) else None
