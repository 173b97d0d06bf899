"""The costly work of an iterate: its preconditioner and its linear solves."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from sparsetr.arrays import Vector
from sparsetr.linalg.space import Space
from sparsetr.preconditioners.base import Inverse
from sparsetr.preconditioners.choice import Choice
from sparsetr.steps.interior_qp import Solve, central_step
from sparsetr.steps.projected_search import cauchy_step
from sparsetr.subproblems.box_qp import BoxQP
from sparsetr.subproblems.cg import ConjugateGradients, Exit
from sparsetr.subproblems.exact import NOISE_STEP, Exact, ExactBySvd, dense_negative_curvature
from sparsetr.subproblems.model import MARGIN, Direction, ScaledModel, Subproblem
from sparsetr.subproblems.newton_cg import ForcingSequence, NewtonSolver, system_of
from sparsetr.subproblems.steihaug import Steihaug
from sparsetr.subproblems.subspace import Subspace

# Up to this size, the few dense factorisations of an exact step take milliseconds.
LARGEST_EXACT = 300
# The search for negative curvature takes this many products, or more if the run's solves were longer.
PROBE_ITERATIONS = 30
# The solves behind a central step need more accuracy than a Newton step, as no later one mends them.
CENTRAL_TOLERANCE, CENTRAL_ITERATIONS = 1e-4, 100


@dataclass(slots=True)
class Work:
    """The names of the subproblem and the preconditioner last used; CG's iterations, in all and at most; and the
    `nullity` of `ExactBySvd`."""

    method: str = "subspace"
    preconditioner: str = "none"
    iterations: int = 0
    longest: int = 0
    nullity: float = np.inf


@dataclass(frozen=True)
class SubproblemSolver:
    """`option` is the user's `subproblem`. `small_is_exact` lets "auto" solve a small assembled one exactly.

    `of_fit` says that H is J'J, whose Newton step can be far too long in the directions that J hardly sees.
    """

    option: str
    small_is_exact: bool
    of_fit: bool
    tol: float
    choice: Choice
    work: Work

    def prepare(self, model: ScaledModel, radius: float) -> Subproblem:
        """An infinite radius is replaced by a natural one if there is no Newton step."""
        work, scale = self.work, model.sizes.scale
        self.choice.release()
        if (least := model.hessian.least_in_box(model.g, partial(model.step_limits, MARGIN))) is not None:
            work.preconditioner = "lowrank"
            return BoxQP(model, *least)
        if (entries := self._entries(model)) is not None:
            work.method, negligible = "exact", max(self.tol, NOISE_STEP) * scale
            reach = radius if radius < np.inf else model.natural_radius()
            if (root := model.hessian.root()) is not None:
                by_root = ExactBySvd(model, root, reach, negligible, work.nullity)
                work.nullity = by_root.nullity
                return by_root
            return Exact(model, entries, reach, negligible)
        solved = self._newton.solve(model, radius, ForcingSequence(scale, self.tol * scale))
        cg, work.preconditioner = solved.cg, solved.preconditioner
        work.iterations, work.longest = work.iterations + solved.iterations, max(work.longest, cg.iterations)
        if solved.reason not in (Exit.RADIUS, Exit.NEGATIVE_CURVATURE):
            end = cg.iterate()
        else:
            reach = radius if radius < np.inf else max(model.natural_radius(), 2 * model.norm(cg.s))
            end = cg.crossing or cg.boundary_point(reach)
        if self.of_fit and self.option == "auto" and end.newton and model.norm(end.vector) > radius:
            end = self._damped(model, radius) or end
        return self.along(model, replace(end, corner=cg.first_iterate, iterations=solved.iterations))

    def is_exact(self, space: Space) -> bool:
        """Whether the subproblem is solved exactly if the entries of H are at hand."""
        small = self.small_is_exact and space.global_size <= LARGEST_EXACT
        return self.option == "exact" or (self.option == "auto" and small)

    def along(self, model: ScaledModel, end: Direction) -> Subproblem:
        """The subproblem for a direction that is already known."""
        if self.option == "steihaug":
            return Steihaug(model, end)
        return Subspace(model, end, straight=end.newton and self.option == "auto")

    def shifted(self, model: ScaledModel, shift: Vector) -> Vector:
        """Newton's step with another diagonal in the place of C."""
        solved = self._newton.solve(replace(model, shift=shift), np.inf, ForcingSequence(0.0, 0.0))
        self.work.iterations += solved.iterations
        return solved.cg.s

    def solution(self, model: ScaledModel, b: Vector) -> Vector | None:
        """An accurate solution of (H + C)s = b, or None if it meets negative curvature."""
        solved = self._newton.solve(replace(model, force=b), np.inf, ForcingSequence(np.inf, 0.0, CENTRAL_TOLERANCE))
        self.work.iterations += solved.iterations
        return None if solved.reason is Exit.NEGATIVE_CURVATURE else solved.cg.s

    def negative_curvature(self, model: ScaledModel, secant_steps: int) -> Vector | None:
        """A direction of negative curvature of H + C, if a CG solve with a random right-hand side meets one.

        CG cannot converge without meeting it, unless the right-hand side has no part along it.
        """
        space = model.space
        if model.hessian.convex:
            return None
        if (entries := self._entries(model)) is not None:
            return dense_negative_curvature(model, entries)
        # The nonzero mean gives a head start to smooth modes, which have the least curvature on a mesh.
        noise, root = space.random(seed=2) - 0.3, space.global_size**0.5
        b = (noise + np.copysign(0.3, noise)) * np.sqrt(space.weights)
        cg = ConjugateGradients(replace(model, hessian=model.hessian.unrecorded()), self._inverse(model), b)
        # With no solve to go by, allow what an unpreconditioned solve takes on a 2-D mesh.
        most = secant_steps // 4 if secant_steps >= PROBE_ITERATIONS else 2 * self.work.longest or 3 * root
        reason = cg.run(0.01 / root, np.inf, max(PROBE_ITERATIONS, most))
        self.work.iterations += cg.iterations
        return cg.p if reason is Exit.NEGATIVE_CURVATURE and cg.curvature < 0 else None

    def central(self, model: ScaledModel, newton: Vector) -> Vector | None:
        """The step to nearly the minimum in the box of the cheap model, or None if there is no convex one."""
        if (cheap := model.hessian.cheap) is None:
            return None

        def solver_for(shift: Vector) -> Solve:
            if (exact := cheap.shifted_inverse(shift)) is not None:
                return exact
            inverse = self._inverse(shifted := replace(model, hessian=cheap, shift=shift))

            def solve(b: Vector) -> Vector | None:
                cg = ConjugateGradients(shifted, inverse, b)
                reason = cg.run(CENTRAL_TOLERANCE, np.inf, CENTRAL_ITERATIONS)
                self.work.iterations += cg.iterations
                return cg.s if reason in (Exit.CONVERGED, Exit.ITERATIONS) else None

            return solve

        return central_step(replace(model, hessian=cheap), newton, solver_for)

    @property
    def _newton(self) -> NewtonSolver:
        return NewtonSolver(self.choice, keep_first=self.option == "steihaug", onward=self.option == "auto")

    def _damped(self, model: ScaledModel, radius: float) -> Direction | None:
        """Levenberg and Marquardt's direction. Crossing the region costs it about what a Cauchy step gains."""
        if not 0 < (multiplier := -cauchy_step(model, radius, MARGIN).value / radius**2) < np.inf:
            return None
        s = self.shifted(model, model.shift + multiplier * model.region)
        return Direction(s, model.hessian.terms(model.g, s)[1] + model.space.dot(s, s, model.shift), newton=False)

    def _inverse(self, model: ScaledModel) -> Inverse:
        system = system_of(model)
        return self.choice.inverse(self.choice.pick(system), system)

    def _entries(self, model: ScaledModel) -> Vector | None:
        """H as a dense matrix, if the subproblem is to be solved exactly."""
        return model.hessian.dense() if self.is_exact(model.space) else None
