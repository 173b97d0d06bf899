"""Limited-memory BFGS as a provider of curvature, for the first phase of a `Hybrid`."""

from dataclasses import dataclass

from sparsetr.arrays import Vector
from sparsetr.curvature.approximations import Approximations
from sparsetr.curvature.rescaling import Rescaling
from sparsetr.curvature.true_hessian import TrueHessian
from sparsetr.evaluation import Point
from sparsetr.quasi_newton.entropy import entropy_weights
from sparsetr.quasi_newton.known_part import KnownPart
from sparsetr.quasi_newton.memory import SAMPLE_PAIRS, STEP_PAIRS
from sparsetr.quasi_newton.model import LbfgsModel
from sparsetr.quasi_newton.operators import LowRankHessian, StructuredHessian
from sparsetr.scaling.variables import ScaledVariables
from sparsetr.subproblems.box_qp import BoxQPSolver
from sparsetr.subproblems.model import Curvature
from sparsetr.subproblems.newton_cg import NewtonCG

# From this size the algebra of L-BFGS is slow beside a sparse product, so it leads only where it saves many products.
LARGE = 50_000


@dataclass(slots=True)
class QuasiNewtonPhase:
    """Whether the next step is a quasi-Newton step, and how many of them have been accepted."""

    active: bool
    steps: int = 0

    def end(self) -> None:
        self.active = False


@dataclass(frozen=True)
class QuasiNewton:
    """The L-BFGS matrix is minimised over the box. If H has a known sparse part, CG solves the subproblem instead."""

    variables: ScaledVariables
    hessian: TrueHessian
    rescaling: Rescaling
    approximations: Approximations
    newton_cg: NewtonCG
    phase: QuasiNewtonPhase

    def at(self, point: Point) -> Curvature | None:
        """Return the curvature, or None if the matrix has no scale yet or the phase has just ended."""
        approximations, phase = self.approximations, self.phase
        if self.rescaling.due and not phase.steps:
            self.rescaling.check(point, approximations.rescalable_memory)
        if phase.steps >= STEP_PAIRS and not approximations.structure.entropy_sought and not approximations.hess_approx:
            found = entropy_weights(self.variables.at(point), self.variables.metric.weights, self.hessian.gradient)
            approximations.structure.note_entropy(found)
        approximation = approximations.at(point)
        lbfgs = approximation.lbfgs
        assert lbfgs is not None
        if lbfgs.matrix(for_step=True) is None:
            self._take_first_pair(point, lbfgs)
        matrix = lbfgs.matrix(for_step=True) if phase.active else None
        if matrix is None:
            return None
        if lbfgs.known.matrix is None:
            return Curvature(LowRankHessian(matrix), approximation, BoxQPSolver(self.newton_cg))
        return Curvature(StructuredHessian(lbfgs.known.matrix, matrix), approximation, self.newton_cg)

    def accept(self, lbfgs: LbfgsModel, step: Vector, old: Point, new: Point) -> None:
        """Update the matrix by an accepted step."""
        memory, known, scaled = lbfgs.memory, lbfgs.known, self.variables.at(new)
        self.variables.scaling.add_step(scaled, step, old.g)
        memory.add_step(scaled, known, step, self.approximations.gradient_change(known, step, old, new))
        self.phase.steps += 1
        if known.matrix is not None and known.exceeds_hessian(scaled.space, memory.store, SAMPLE_PAIRS):
            # Then that matrix is no part of H, although it may well precondition the products.
            self._give_way()
            memory.absorb(known.matrix)

    def _take_first_pair(self, point: Point, lbfgs: LbfgsModel) -> None:
        """Give the matrix its scale, from the product of H with the direction of steepest descent."""
        scaled, memory = self.variables.at(point), lbfgs.memory
        s = scaled.steepest_descent()
        y = self.hessian.operator(point, scaled).product(s)
        unknown = lbfgs.unknown_part(s, y)
        if memory.useful and self.hessian.given is not None and self._products_are_better(point, lbfgs.known, s, y):
            self._give_way()
            return
        memory.add_step(scaled, lbfgs.known, s, unknown)
        if not memory.useful:
            self.phase.end()

    def _products_are_better(self, point: Point, known: KnownPart, s: Vector, y: Vector) -> bool:
        """Judge by y = Hs, and by one product with a random z, whether the user's products should lead instead."""
        space = self.variables.metric
        if known.matrix is None and space.global_size < LARGE:
            return False
        z = (space.random(seed=6) - 0.5) * space.weights**-0.5
        image = self.hessian.operator(point, self.variables.at(point)).product(z)
        sy, ss, z_curvature, zz = space.dots((s, y), (s, s, space.weights), (z, image), (z, z, space.weights))
        if known.matrix is not None:
            # A matrix that exceeds H is no part of it. The half per cent is for a misfit that is not convex.
            return bool(z_curvature < 0.995 * space.dot(z, known.matrix.product(z)))
        # A gradient that is far smoother than z suggests a differential operator, of which a few pairs capture little.
        return bool(sy / ss < 0.3 * z_curvature / zz)

    def _give_way(self) -> None:
        self.phase.end()
        self.approximations.structure.drop_sparse_part()
