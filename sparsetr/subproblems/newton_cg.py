"""The inexact Newton solve: how far CG goes, and what happens when its preconditioner falls short."""

from dataclasses import dataclass

import numpy as np

from sparsetr.arrays import EPS
from sparsetr.preconditioners.base import PLAIN, Preconditioner, System
from sparsetr.preconditioners.choice import Choice
from sparsetr.subproblems.cg import ConjugateGradients, Exit
from sparsetr.subproblems.model import ScaledModel

# CG's relative tolerance is the square root of the step's share of x, within these limits.
LOOSEST, TIGHTEST = 0.25, 0.02
# How far the error of an unfinished solve may exceed its residual, with a strong and a weak preconditioner.
STRONG_DOUBT, WEAK_DOUBT = 30.0, 1e4


@dataclass(frozen=True)
class ForcingSequence:
    """The norm of x, and the norm of a step that is within the user's tolerance."""

    scale: float
    negligible: float
    finest: float = TIGHTEST

    def tolerance(self, size: float, strong: bool) -> float:
        """The relative residual at which a CG iterate of norm `size` is good enough."""
        if size > self.negligible:
            return min(LOOSEST, max(self.finest, np.sqrt(size / self.scale)))
        # The run may end on this step, so what the solve has left out must be negligible too.
        if strong:
            return min(LOOSEST, self.negligible / (size * STRONG_DOUBT))
        return min(10.0, self.negligible / size) / WEAK_DOUBT


@dataclass(frozen=True)
class Solved:
    """A run of CG, why it ended, the iterations of all attempts, and the name of the preconditioner."""

    cg: ConjugateGradients
    reason: Exit
    iterations: int
    preconditioner: str


@dataclass(frozen=True)
class NewtonSolver:
    """Solves (H + C)s = -g. `keep_first` and `onward` are as for `ConjugateGradients`."""

    choice: Choice
    keep_first: bool
    onward: bool

    def solve(self, model: ScaledModel, radius: float, accuracy: ForcingSequence) -> Solved:
        """Run CG, and start again whenever the preconditioner is replaced."""
        choice, system, iterations = self.choice, system_of(model), 0
        preconditioner = choice.pick(system)
        while True:
            inverse = choice.inverse(preconditioner, system)
            cg = ConjugateGradients(model, inverse, model.force, self.keep_first, self.onward)
            reason, name = self._attempt(model, cg, preconditioner, radius, accuracy), preconditioner.name
            iterations += cg.iterations
            if reason is Exit.BAD_PRECONDITIONER:
                if choice.improve(preconditioner, model.space, indefinite=True):
                    continue
                if preconditioner is not PLAIN:
                    preconditioner = PLAIN
                    continue
            if reason is not None:
                choice.review(preconditioner, cg.iterations)
                return Solved(cg, reason, iterations, name)

    def _attempt(
        self,
        model: ScaledModel,
        cg: ConjugateGradients,
        preconditioner: Preconditioner,
        radius: float,
        accuracy: ForcingSequence,
    ) -> Exit | None:
        """One solve, to the tolerance that its own result calls for. None if the preconditioner was replaced."""
        space, choice, strong = model.space, self.choice, self.choice.trusts(preconditioner)
        most = most_iterations(space.global_size, model.hessian.jitter)
        tightness = model.aids.tightness
        tolerance, patience = LOOSEST * tightness, choice.patience(preconditioner, space)
        while True:
            reason = cg.run(tolerance, radius, min(most, patience), trusting=strong)
            if reason is Exit.CONVERGED and cg.iterations:
                tolerance = max(accuracy.tolerance(space.norm(cg.s), strong) * tightness, EPS)
                if cg.expected_reduction > tolerance:
                    continue
            if reason is not Exit.BAD_PRECONDITIONER:
                preconditioner.record(cg.measured_iterations, -np.log10(max(cg.reduction, EPS)))
            if reason is not Exit.ITERATIONS or cg.iterations >= most or cg.diverged:
                return reason
            if choice.improve(preconditioner, space, indefinite=False):
                return None
            patience = max(choice.patience(preconditioner, space), 2 * cg.iterations)


def most_iterations(n: int, jitter: float) -> float:
    # In exact arithmetic n iterations are enough. Round-off delays a small ill-conditioned solve.
    most = min(5 * n + 20, 500 + 30 * n**0.5)
    # Products with an error e hide the eigenvalues below e |H|, and CG finds the others in about 1 / sqrt(e) steps.
    return min(most, 10 + 2 / np.sqrt(jitter)) if jitter else most


def system_of(model: ScaledModel) -> System:
    return System(model.x, model.aids, model.shift, model.region, model.descent_product)
