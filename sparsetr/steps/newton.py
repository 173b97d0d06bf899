"""The inexact Newton solve: how far CG goes, and what happens when its preconditioner falls short."""

from dataclasses import dataclass

import numpy as np

from sparsetr.arrays import EPS
from sparsetr.preconditioners.base import Inverse, Preconditioner, System
from sparsetr.preconditioners.choice import Choice
from sparsetr.steps.krylov import ConjugateGradients, Exit
from sparsetr.steps.model import ScaledModel

# CG's relative tolerance is the square root of the step's share of x, within these limits.
LOOSEST, TIGHTEST = 0.25, 0.02
# How far the error of an unfinished solve may exceed its residual, with a strong and a weak preconditioner.
STRONG_DOUBT, WEAK_DOUBT = 30.0, 1e4
# With a stand-in, a slow solve is more often its fault than multigrid's, and a restart wastes true products.
STAND_IN_PATIENCE = 3
# Still, after a solve this long, inverting the stand-in exactly saves about a third of the later products.
MANY_PRODUCTS = 12


@dataclass(frozen=True)
class Accuracy:
    """The norm of x, and the norm of a step that is within the user's tolerance."""

    scale: float
    negligible: float

    def tolerance(self, size: float, strong: bool) -> float:
        """The relative residual at which a CG iterate of norm `size` is good enough."""
        if size > self.negligible:
            return min(LOOSEST, max(TIGHTEST, np.sqrt(size / self.scale)))
        # The run may end on this step, so what the solve has left out must be negligible too.
        if strong:
            return min(LOOSEST, self.negligible / (size * STRONG_DOUBT))
        return min(10.0, self.negligible / size) / WEAK_DOUBT


class NewtonSolver:
    """Solves (H + C)s = -g. `name` is that of the preconditioner last used."""

    def __init__(self, choice: Choice, keep_first: bool) -> None:
        self._choice, self._keep_first = choice, keep_first
        self.name = "none"

    def precondition(self, model: ScaledModel, forced: Preconditioner | None = None) -> tuple[Preconditioner, Inverse]:
        """Prepare a preconditioner, and leave it in `model.inverse` as well."""
        model.inverse = None
        system = System(model.x, model.hessian, model.shift, model.region, lambda: model.descent_product)
        preconditioner, model.inverse = (forced, forced.prepare(system)) if forced else self._choice.prepare(system)
        return preconditioner, model.inverse

    def solve(self, model: ScaledModel, radius: float, accuracy: Accuracy) -> tuple[ConjugateGradients, Exit, int]:
        """Run CG, and start again whenever the preconditioner is replaced. The count covers all attempts."""
        fallbacks = [Preconditioner()]
        forced, iterations = None, 0
        while True:
            preconditioner, inverse = self.precondition(model, forced)
            self.name = preconditioner.name
            cg = ConjugateGradients(model, inverse, model.force, self._keep_first)
            reason = self._attempt(model, cg, preconditioner, radius, accuracy)
            iterations += cg.iterations
            if reason is Exit.BAD_PRECONDITIONER:
                if model.space.any(preconditioner.improve(indefinite=True)):
                    continue
                if fallbacks:
                    forced = fallbacks.pop()
                    continue
            if reason is not None:
                if self._choice.has_stand_in and cg.iterations > MANY_PRODUCTS:
                    preconditioner.sharpen()
                return cg, reason, iterations

    def _attempt(
        self,
        model: ScaledModel,
        cg: ConjugateGradients,
        preconditioner: Preconditioner,
        radius: float,
        accuracy: Accuracy,
    ) -> Exit | None:
        """One solve, to the tolerance that its own result calls for. None if the preconditioner was replaced."""
        space, strong = model.space, preconditioner.strong and not self._choice.has_stand_in
        # In exact arithmetic n iterations are enough. Round-off delays a small ill-conditioned solve.
        most = min(5 * space.global_size + 20, 500 + 30 * space.global_size**0.5)
        # Products with an error e hide the eigenvalues below e |H|, and CG finds the others in about 1 / sqrt(e) steps.
        error = 0.0 if model.hessian.free else model.hessian.error
        most = min(most, 10 + 2 / np.sqrt(error)) if error else most
        tolerance, patience = LOOSEST, self._patience(model, preconditioner)
        while True:
            reason = cg.run(tolerance, radius, min(most, patience), trusting=strong)
            if reason is Exit.CONVERGED and cg.iterations:
                size = space.norm(cg.s)
                tolerance = accuracy.tolerance(size, strong)
                # A few stiff modes that the preconditioner misses can hide a long step, but not its direction.
                if not strong and preconditioner.scaled and size <= accuracy.negligible < space.norm(cg.p):
                    tolerance = min(tolerance, cg.reduction / 2)
                # Nothing is gained by a solve that is much more accurate than its products.
                tolerance = max(tolerance, EPS, error**2)
                if cg.expected_reduction > tolerance:
                    continue
            if reason is not Exit.BAD_PRECONDITIONER:
                preconditioner.record(cg.measured_iterations, -np.log10(max(cg.reduction, EPS)))
            if reason is not Exit.ITERATIONS or cg.iterations >= most:
                return reason
            if space.any(preconditioner.improve(indefinite=False)):
                return None
            patience = max(self._patience(model, preconditioner), 2 * cg.iterations)

    def _patience(self, model: ScaledModel, preconditioner: Preconditioner) -> float:
        # Over MPI each rank has a preconditioner of its own, and all must stop for the least patient.
        patience = -model.space.ranks.max(-preconditioner.patience)
        return patience * STAND_IN_PATIENCE if self._choice.has_stand_in else patience
