"""The costly work of an iterate: its preconditioner and its linear solves."""

from copy import copy
from functools import partial

import numpy as np

from sparsetr.arrays import Arrays, Vector
from sparsetr.preconditioners.choice import Choice
from sparsetr.preconditioners.factors import Direct
from sparsetr.steps.boxed import Boxed
from sparsetr.steps.central import Solve, central_step
from sparsetr.steps.exact import NOISE_STEP, Exact, dense_negative_curvature
from sparsetr.steps.krylov import ConjugateGradients, Exit
from sparsetr.steps.model import MARGIN, Direction, ScaledModel, Subproblem
from sparsetr.steps.newton import Accuracy, NewtonSolver
from sparsetr.steps.steihaug import Steihaug
from sparsetr.steps.subspace import Subspace

NAMES = ("auto", "subspace", "steihaug", "exact")
# Up to this size, the few dense factorisations of an exact step take milliseconds.
LARGEST_EXACT = 300
# The search for negative curvature takes this many products, or more if the run's solves were longer.
PROBE_ITERATIONS = 30
# The solves behind a central step need more accuracy than a Newton step, as no later one mends them.
CENTRAL_TOLERANCE, CENTRAL_ITERATIONS = 1e-4, 100


class Planner:
    """Prepares the subproblem of each iterate.

    Attributes
    ----------
    iterations, latest_iterations
        CG iterations in all, and for the latest iterate's direction.
    method, preconditioner
        The names of what was last used.
    """

    def __init__(self, option: str, small_is_exact: bool, choice: Choice) -> None:
        self._option, self._small_is_exact = option, small_is_exact
        self._newton = NewtonSolver(choice, keep_first=option == "steihaug")
        self.iterations = self.latest_iterations = self._longest = 0
        self.method = "subspace" if option == "auto" else option

    @property
    def preconditioner(self) -> str:
        return self._newton.name

    def prepare(self, model: ScaledModel, radius: float, accuracy: Accuracy, damping: bool) -> Subproblem:
        """An infinite radius is replaced by a natural one if there is no Newton step."""
        self.latest_iterations = 0
        if (least := model.hessian.least_in_box(model.g, partial(model.step_limits, MARGIN))) is not None:
            self._newton.name = "lowrank"
            return Boxed(model, *least)
        if (entries := self._entries(model)) is not None:
            self.method = "exact"
            negligible = max(accuracy.negligible, NOISE_STEP * accuracy.scale) if damping else 0.0
            return Exact(model, entries, radius if radius < np.inf else natural_radius(model), negligible)
        # A solve that costs no calls goes on past the radius, unless it has no end.
        straight = self._is_straight(model)
        cg, reason, self.latest_iterations = self._newton.solve(model, np.inf if straight else radius, accuracy)
        if straight and reason is Exit.NEGATIVE_CURVATURE and model.norm(cg.s) >= radius:
            cg, reason, again = self._newton.solve(model, radius, accuracy)
            self.latest_iterations += again
        self.iterations += self.latest_iterations
        self._longest = max(self._longest, cg.iterations)
        if reason not in (Exit.RADIUS, Exit.NEGATIVE_CURVATURE):
            return self.along(model, cg.iterate(), cg.first_iterate)
        if radius == np.inf:
            radius = max(natural_radius(model), 2 * model.norm(cg.s))
        return self.along(model, cg.boundary_point(radius), cg.first_iterate)

    def along(self, model: ScaledModel, end: Direction, corner: Vector | None = None) -> Subproblem:
        """The subproblem for a direction that is already known."""
        if self._option == "steihaug":
            return Steihaug(model, end, corner)
        return Subspace(model, end, straight=end.newton and self._is_straight(model))

    def shifted(self, model: ScaledModel, shift: Vector) -> Vector:
        """Newton's step with another diagonal in the place of C."""
        model = copy(model)
        model.shift = shift
        cg, _, iterations = self._newton.solve(model, np.inf, Accuracy(0.0, 0.0))
        self.iterations += iterations
        return cg.s

    def _is_straight(self, model: ScaledModel) -> bool:
        return self._option == "auto" and model.hessian.free

    def restored(self, model: ScaledModel, saved: Arrays) -> Subproblem:
        """The subproblem that `Subproblem.save` described."""
        if "boxed" in saved:
            return Boxed(model, saved["boxed"], saved["slope"][()], saved["curvature"][()])
        if "descent_product" in saved:
            model.descent_product = saved["descent_product"]
        end = Direction(saved["vector"], saved["curvature"][()], bool(saved["newton"]))
        return self.along(model, end, saved.get("corner"))

    def negative_curvature(self, model: ScaledModel, secant_steps: int) -> Vector | None:
        """A direction of negative curvature of H + C, if a CG solve with a random right-hand side meets one.

        CG cannot converge without meeting it, unless the right-hand side has no part along it.
        """
        space = model.space
        if model.hessian.convex:
            return None
        if (entries := self._entries(model)) is not None:
            return dense_negative_curvature(model, entries)
        inverse = model.inverse or self._newton.precondition(model)[1]
        model = copy(model)
        model.hessian = model.hessian.unrecorded()
        # The nonzero mean gives a head start to smooth modes, which have the least curvature on a mesh.
        noise = space.random(seed=2) - 0.3
        cg = ConjugateGradients(model, inverse, (noise + np.copysign(0.3, noise)) * np.sqrt(space.weights))
        root = space.global_size**0.5
        # With no solve to go by, allow what an unpreconditioned solve takes on a 2-D mesh.
        most = secant_steps // 4 if secant_steps >= PROBE_ITERATIONS else 2 * self._longest or 3 * root
        reason = cg.run(0.01 / root, np.inf, max(PROBE_ITERATIONS, most))
        self.iterations += cg.iterations
        return cg.p if reason is Exit.NEGATIVE_CURVATURE and cg.curvature < 0 else None

    def central(self, model: ScaledModel, newton: Vector) -> Vector | None:
        """The step to nearly the minimum of q in the box, or None if q is not convex."""
        model = copy(model)
        model.hessian = model.hessian.cheap or model.hessian

        def solver_for(shift: Vector) -> Solve:
            if (exact := model.hessian.shifted_inverse(shift)) is not None:
                return exact
            model.shift = shift
            inverse = self._newton.precondition(model, Direct() if self.method == "exact" else None)[1]

            def solve(b: Vector) -> Vector | None:
                cg = ConjugateGradients(model, inverse, b)
                reason = cg.run(CENTRAL_TOLERANCE, np.inf, CENTRAL_ITERATIONS)
                self.iterations += cg.iterations
                return cg.s if reason in (Exit.CONVERGED, Exit.ITERATIONS) else None

            return solve

        return central_step(model, newton, solver_for)

    def _entries(self, model: ScaledModel) -> Vector | None:
        """H as a dense matrix, if the subproblem is to be solved exactly."""
        small = self._small_is_exact and model.space.global_size <= LARGEST_EXACT
        wanted = self._option == "exact" or (self._option == "auto" and small)
        return model.hessian.dense() if wanted else None

    def save(self) -> Arrays:
        return {"iterations": self.iterations, "latest": self.latest_iterations, "longest": self._longest}

    def restore(self, saved: Arrays) -> None:
        self.iterations, self.latest_iterations = int(saved["iterations"]), int(saved["latest"])
        self._longest = int(saved["longest"])


def natural_radius(model: ScaledModel) -> float:
    """A radius for when there is no Newton step to take one from: the size of x."""
    space = model.space
    most = model.length * np.sqrt(space.global_size)  # Less than the norm of x if that is mostly an offset.
    return float(np.clip(space.norm(model.x), 0.1 * most, most))
