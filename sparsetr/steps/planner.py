"""The costly work of an iterate: a preconditioner, a CG solve, and the search for negative curvature."""

import numpy as np

from sparsetr.arrays import Arrays, Vector
from sparsetr.hessians.operators import AssembledHessian
from sparsetr.knobs import K
from sparsetr.preconditioners.base import Inverse, Preconditioner, System
from sparsetr.preconditioners.choice import Choice
from sparsetr.steps.exact import Exact, dense_negative_curvature
from sparsetr.steps.krylov import ConjugateGradients, Exit
from sparsetr.steps.model import Direction, ScaledModel, Subproblem
from sparsetr.steps.steihaug import Steihaug
from sparsetr.steps.subspace import Subspace

NAMES = ("auto", "subspace", "steihaug", "exact")
# Up to this size, the few dense factorisations of an exact step take milliseconds.
LARGEST_EXACT = 300
# How far the error of an unfinished solve may exceed its residual, with a strong and a weak preconditioner.
STRONG_DOUBT, WEAK_DOUBT = 30.0, 1e5
# The search for negative curvature takes this many products, or more if the run's solves were longer.
PROBE_ITERATIONS = 30


class Planner:
    """Prepares the subproblem of each iterate.

    Attributes
    ----------
    iterations
        CG iterations in all.
    latest_iterations
        Those of the latest iterate.
    method, preconditioner
        The names of what was last used.
    """

    def __init__(self, method: str, small_is_exact: bool, choice: Choice) -> None:
        self._option, self._small_is_exact, self._choice = method, small_is_exact, choice
        self.iterations = self.latest_iterations = self._longest = 0
        self.method, self.preconditioner = "subspace" if method == "auto" else method, "none"
        self._prepared: tuple[ScaledModel, Inverse] | None = None

    def prepare(self, model: ScaledModel, radius: float, tolerance: float, negligible: float) -> Subproblem:
        """Solve to the relative `tolerance`, and further if the step may be no longer than `negligible`.

        An infinite radius is replaced by a natural one where there is no Newton step.
        """
        self.latest_iterations = 0
        if self._is_exact(model):
            self.method = "exact"
            return Exact(model, radius if radius < np.inf else natural_radius(model), negligible)
        cg, reason = self._solve(model, radius * (1 if self._option == "steihaug" else K.over), tolerance, negligible)
        if reason in (Exit.RADIUS, Exit.NEGATIVE_CURVATURE):
            end = cg.boundary_point(max(radius if radius < np.inf else natural_radius(model), model.norm(cg.s) * 1.001))
        else:
            end = cg.iterate()
        return self.along(model, end, cg.first_iterate)

    def along(self, model: ScaledModel, end: Direction, corner: Vector | None = None) -> Subproblem:
        """The large-scale subproblem for a direction that is already known."""
        self.method = "steihaug" if self._option == "steihaug" else "subspace"
        return Steihaug(model, end, corner) if self._option == "steihaug" else Subspace(model, end)

    def negative_curvature(self, model: ScaledModel) -> Vector | None:
        """A direction of negative curvature of H + C, if a CG solve with a random right-hand side meets one.

        CG cannot converge without meeting it, unless the right-hand side has no part along it.
        """
        space, hessian = model.space, model.hessian
        if isinstance(hessian, AssembledHessian) and hessian.dominant:
            return None
        if self._is_exact(model):
            return dense_negative_curvature(model)
        inverse = self._prepared[1] if self._prepared and self._prepared[0] is model else self._inverse(model)[1]
        # The nonzero mean gives smooth modes, which have the least curvature on a mesh, a head start.
        b = (space.noise(seed=2) - 0.3) * np.sqrt(space.weights)
        # With no solve to go by, allow what an unpreconditioned solve takes on a 2-D mesh.
        most = max(PROBE_ITERATIONS, 2 * self._longest if self._longest else 3 * space.global_size**0.5)
        cg = ConjugateGradients(model, inverse, b)
        reason = cg.run(1e-2 / space.global_size**0.5, np.inf, most)
        self.iterations += cg.iterations
        return cg.p if reason is Exit.NEGATIVE_CURVATURE and cg.curvature < 0 else None

    def _is_exact(self, model: ScaledModel) -> bool:
        wanted = self._option == "exact" or (
            self._option == "auto" and self._small_is_exact and model.space.global_size <= LARGEST_EXACT
        )
        return wanted and isinstance(model.hessian, AssembledHessian)

    def _inverse(self, model: ScaledModel, forced: Preconditioner | None = None) -> tuple[Preconditioner, Inverse]:
        self._prepared = None
        system = System(model.x, model.hessian, model.shift, model.region)
        preconditioner, system = (forced, system) if forced else self._choice.for_system(system)
        self._prepared = model, preconditioner.prepare(system)
        self.preconditioner = preconditioner.name
        return preconditioner, self._prepared[1]

    def _solve(
        self, model: ScaledModel, radius: float, tolerance: float, negligible: float
    ) -> tuple[ConjugateGradients, Exit]:
        """Run CG, and start again whenever the preconditioner is replaced."""
        fallbacks = [Preconditioner(), self._choice.fallback(model.hessian)]
        forced = None
        while True:
            preconditioner, inverse = self._inverse(model, forced)
            cg = ConjugateGradients(model, inverse, model.force, keep_first=self._option == "steihaug")
            reason = self._run(model, cg, preconditioner, radius, tolerance, negligible)
            self.iterations += cg.iterations
            self.latest_iterations += cg.iterations
            if reason is Exit.BAD_PRECONDITIONER and not preconditioner.improve(indefinite=True):
                if not fallbacks:
                    return cg, reason
                forced = fallbacks.pop()
            elif reason not in (None, Exit.BAD_PRECONDITIONER):
                self._longest = max(self._longest, cg.iterations)
                return cg, reason

    def _run(
        self,
        model: ScaledModel,
        cg: ConjugateGradients,
        preconditioner: Preconditioner,
        radius: float,
        tolerance: float,
        negligible: float,
    ) -> Exit | None:
        """None if the preconditioner was too slow and has been improved."""
        n = model.space.global_size
        # In exact arithmetic n iterations are enough. Round-off delays a small ill-conditioned solve.
        most = min(5 * n + 20, 500 + 30 * n**0.5)
        doubt = STRONG_DOUBT if preconditioner.strong else WEAK_DOUBT
        patience = preconditioner.patience
        while True:
            reason = cg.run(tolerance, radius, min(most, patience))
            if reason is Exit.CONVERGED and not model.hessian.estimated:
                size = model.space.norm(cg.s)
                if size <= negligible < size * doubt * cg.reduction and tolerance > 0.5 * negligible / (size * doubt):
                    tolerance = 0.5 * negligible / (size * doubt)
                    continue
            if reason is not Exit.BAD_PRECONDITIONER:
                preconditioner.record(cg.iterations, -np.log10(max(cg.reduction, 1e-16)))
            if reason is not Exit.ITERATIONS or cg.iterations >= most:
                return reason
            if preconditioner.improve(indefinite=False):
                return None
            patience = max(preconditioner.patience, 2 * cg.iterations)

    def save(self) -> Arrays:
        return {"iterations": self.iterations, "latest": self.latest_iterations, "longest": self._longest}

    def restore(self, saved: Arrays) -> None:
        self.iterations, self.latest_iterations = int(saved["iterations"]), int(saved["latest"])
        self._longest = int(saved["longest"])


def natural_radius(model: ScaledModel) -> float:
    """A first radius where there is no Newton step to take it from: the size of x."""
    weights = model.space.weights
    return K.r0 * max(model.space.norm(model.x), 0.1 * model.length * np.sqrt(model.space.ranks.sum(weights.sum())))
