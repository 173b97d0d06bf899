"""The inexact Newton method for (4.5): how far CG goes, and what happens when its preconditioner falls short."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from sparsetr.arrays import EPS, Vector
from sparsetr.preconditioners.base import PLAIN, Inverse, Preconditioner, System
from sparsetr.preconditioners.choice import Choice
from sparsetr.subproblems.cg import ConjugateGradients, Exit
from sparsetr.subproblems.model import ROUND_OFF, SINGULAR_SHIFT, Direction, ScaledModel, Subproblem
from sparsetr.subproblems.statistics import SolveStatistics
from sparsetr.subproblems.steihaug import Steihaug
from sparsetr.subproblems.subspace import Subspace

# The forcing term is the square root of |s| / |x|, but it stays between these two.
LOOSEST = 0.25
TIGHTEST = 0.02
# The forcing term of the solves within an interior-point method, whose errors no later solve mends.
INNER_TOLERANCE = 1e-4
# The relative error of a solve may exceed its relative residual by these factors, which estimate the condition number
# under a strong preconditioner and under a weak one.
STRONG_CONDITION = 30.0
WEAK_CONDITION = 1e4
# The search for negative curvature may take this many products, or more if the run's own solves were longer.
CURVATURE_ITERATIONS = 30


@dataclass(frozen=True)
class ForcingSequence:
    """The rule for CG's relative tolerance (Nocedal and Wright, section 7.1).

    It goes by the norm of the step, and not by that of the gradient, which depends on the units of f.
    `x_norm` is the norm of x, and `negligible` is that of a step which would end the run.
    """

    x_norm: float
    negligible: float
    tightest: float = TIGHTEST

    def tolerance(self, step_norm: float, strong: bool) -> float:
        """Return the relative residual at which an iterate of this norm is accurate enough.

        `strong` says that the preconditioner is so good that a small residual means a small error.
        """
        if step_norm > self.negligible:
            return min(LOOSEST, max(self.tightest, np.sqrt(step_norm / self.x_norm)))
        # The run may end on this step, so the part of it that CG has not found yet must be negligible too.
        if strong:
            return min(LOOSEST, self.negligible / (step_norm * STRONG_CONDITION))
        return min(10.0, self.negligible / step_norm) / WEAK_CONDITION


@dataclass(frozen=True)
class _Solve:
    """A finished run of CG, why it ended, the iterations of all attempts, and the name of the preconditioner."""

    cg: ConjugateGradients
    reason: Exit
    iterations: int
    preconditioner: str


@dataclass(frozen=True)
class NewtonCG:
    """Solves the Newton equations (H + C)s = -g by preconditioned CG.

    `option` is the user's `subproblem`. Under "steihaug" and "subspace", CG stops at the radius.
    Under "auto" it goes on to the Newton step, which is then shortened along itself.
    `secant_steps` counts the quasi-Newton steps so far.
    """

    option: str
    tol: float
    choice: Choice
    statistics: SolveStatistics
    secant_steps: Callable[[], int]

    def solve(self, model: ScaledModel, radius: float) -> Subproblem:
        self.choice.release()
        x_norm = model.norms.reference
        forcing = ForcingSequence(x_norm, self.tol * x_norm)
        solved, shift = self._run(model, radius, forcing), None
        if solved.reason is Exit.NULL_VECTOR:
            # H is singular, and CG has begun to follow round-off in g. A shift damps that, as in Levenberg's method.
            shift = SINGULAR_SHIFT * model.hessian_norm_on(solved.cg.p) * model.space.weights
            solved = self._run(replace(model, c=model.c + shift), radius, forcing)
        cg = solved.cg
        self.statistics.note_preconditioner(solved.preconditioner)
        self.statistics.count(0, newton_solve=cg.iterations)
        if solved.reason in (Exit.RADIUS, Exit.NEGATIVE_CURVATURE):
            if radius == np.inf:
                radius = max(model.typical_radius(), 2 * model.norm(cg.s))
            end = cg.crossing or cg.boundary_point(radius)
        else:
            end = cg.iterate()
        if shift is not None:
            added = model.space.dot(end.vector, end.vector, shift)
            end = replace(end, curvature=end.curvature - added, regularised=2 * added > end.curvature)
        return self.along(model, replace(end, first_iterate=cg.first_iterate, iterations=solved.iterations))

    def along(self, model: ScaledModel, end: Direction) -> Subproblem:
        """Return the subproblem for a direction that is already known."""
        if self.option == "steihaug":
            return Steihaug(model, end)
        return Subspace(model, end, keeps_direction=end.newton and self.option == "auto")

    def shifted_step(self, model: ScaledModel, shift: Vector) -> Vector:
        """Return a rough Newton step for the matrix H + diag(shift), in the place of H + C."""
        return self._run(replace(model, c=shift), np.inf, ForcingSequence(0.0, 0.0)).cg.s

    def negative_curvature(self, model: ScaledModel) -> Vector | None:
        """Run CG on a random right-hand side, and return the direction of negative curvature that it meets, if any.

        CG cannot converge without meeting one, unless the right-hand side is orthogonal to them all.
        """
        space = model.space
        if model.hessian.convex:
            return None
        # The nonzero mean gives a head start to the smooth modes, which have the least curvature on a mesh.
        noise = space.random(seed=2) - 0.3
        b = (noise + np.copysign(0.3, noise)) * np.sqrt(space.weights)
        root_n = space.global_size**0.5
        if self.secant_steps() >= CURVATURE_ITERATIONS:
            budget = self.secant_steps() / 4
        else:  # With no solve to go by, allow what an unpreconditioned solve takes on a 2-D mesh.
            budget = 2 * self.statistics.longest or 3 * root_n
        cg = ConjugateGradients(replace(model, hessian=model.hessian.unrecorded()), self.inverse(model), b)
        reason = cg.run(max(0.01 / root_n, model.hessian.noise), np.inf, max(CURVATURE_ITERATIONS, int(budget)))
        self.statistics.count(cg.iterations)
        if reason is not Exit.NEGATIVE_CURVATURE:
            return None
        # Along a flat direction, such as a rigid motion, the error of the products gives the curvature either sign.
        error = model.hessian.noise * model.hessian_norm + ROUND_OFF * model.hessian_norm_on(cg.p)
        return cg.p if cg.curvature < -np.nan_to_num(error * space.norm(cg.p) ** 2) else None

    def inverse(self, model: ScaledModel) -> Inverse:
        """Return the preconditioner for H + C."""
        system = _system_of(model)
        return self.choice.inverse(self.choice.pick(system), system)

    def note_solve(self, model: ScaledModel, iterations: int, reduction: float) -> None:
        """Record a solve that was made elsewhere with `inverse`, and strengthen the preconditioner if it was slow."""
        preconditioner = self.choice.pick(_system_of(model))
        preconditioner.record(iterations, digits=-np.log10(max(reduction, EPS)))
        self.statistics.note_preconditioner(preconditioner.name)
        self.statistics.count(iterations, newton_solve=iterations)
        self.choice.review(preconditioner, iterations)
        if iterations > self.choice.patience(preconditioner, model.space):
            self.choice.improve(preconditioner, model.space, indefinite=False)

    def _run(self, model: ScaledModel, radius: float, forcing: ForcingSequence) -> _Solve:
        """Run CG, and start it again whenever the preconditioner is replaced."""
        choice, system, iterations = self.choice, _system_of(model), 0
        preconditioner = choice.pick(system)
        while True:
            inverse = choice.inverse(preconditioner, system)
            cg = ConjugateGradients(
                model, inverse, model.rhs, keep_first=self.option == "steihaug", past_radius=self.option == "auto"
            )
            reason = self._attempt(model, cg, preconditioner, radius, forcing)
            name = preconditioner.name
            iterations += cg.iterations
            if reason is Exit.BAD_PRECONDITIONER:
                if choice.improve(preconditioner, model.space, indefinite=True):
                    continue
                if preconditioner is not PLAIN:
                    preconditioner = PLAIN
                    continue
            if reason is not None:
                choice.review(preconditioner, cg.iterations)
                self.statistics.count(iterations)
                return _Solve(cg, reason, iterations, name)

    def _attempt(
        self,
        model: ScaledModel,
        cg: ConjugateGradients,
        preconditioner: Preconditioner,
        radius: float,
        forcing: ForcingSequence,
    ) -> Exit | None:
        """Run CG to the tolerance that its own result calls for. Return None if the preconditioner was replaced."""
        space, choice = model.space, self.choice
        strong = choice.is_strong(preconditioner)
        most = most_iterations(space.global_size, model.hessian.noise)
        tolerance, patience = LOOSEST, choice.patience(preconditioner, space)
        while True:
            reason = cg.run(tolerance, radius, min(most, patience), extrapolate=strong)
            if reason is Exit.CONVERGED and cg.iterations:
                tolerance = max(forcing.tolerance(space.norm(cg.s), strong), EPS)
                if cg.expected_reduction > tolerance:
                    continue
            if reason is not Exit.BAD_PRECONDITIONER:
                preconditioner.record(cg.measured_iterations, digits=-np.log10(max(cg.reduction, EPS)))
            if reason is not Exit.ITERATIONS or cg.iterations >= most:
                return reason
            if choice.improve(preconditioner, space, indefinite=False):
                return None
            patience = max(choice.patience(preconditioner, space), 2 * cg.iterations)


def most_iterations(n: int, noise: float) -> float:
    """Return the limit on one solve, for n variables and products with this relative noise."""
    # In exact arithmetic n iterations are enough. Round-off delays a small ill-conditioned solve.
    most = min(5 * n + 20, 500 + 30 * n**0.5)
    # Noise e hides the eigenvalues below e |H|, and CG finds the others in about 1 / sqrt(e) iterations.
    return min(most, 10 + 2 / np.sqrt(noise)) if noise else most


def _system_of(model: ScaledModel) -> System:
    return System(model.x, model.approximation, model.c, model.d_squared, model.descent_product)
