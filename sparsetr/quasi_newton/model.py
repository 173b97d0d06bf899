"""The curvature memory as one iterate uses it, and the other aids to a solve."""

from dataclasses import dataclass

from sparsetr.arrays import Vector
from sparsetr.hessians.matrices import AssembledHessian
from sparsetr.linalg.lowrank import LowRank
from sparsetr.linalg.space import Space
from sparsetr.quasi_newton.known_part import Known
from sparsetr.quasi_newton.memory import CurvatureMemory

# A matrix with at least the reciprocal of this share of the curvature is a good preconditioner by itself.
CLOSE = 3.0


class LbfgsModel:
    """The memory, with the parts of H that are known at the iterate."""

    def __init__(self, space: Space, memory: CurvatureMemory, known: Known) -> None:
        self.space, self.memory, self.known = space, memory, known
        self._model: LowRank | None = None

    def model(self, secant: bool = False) -> LowRank | None:
        """The memory's model, or None until it has a scale. It is rebuilt only after a new product."""
        if self._model is None:
            self._model = self.memory.model(self.space, self.known, secant)
        return self._model

    def diagonal(self) -> Vector:
        """An estimate of that of H."""
        known, matrix = self.known.diagonal, self.known.matrix
        return self.memory.base + (0.0 if known is None else known) + (0.0 if matrix is None else abs(matrix.diagonal))

    def take_as_known(self, matrix: AssembledHessian) -> None:
        """For a copy that only preconditions: the part of the system that the pairs leave out."""
        self.known = Known(self.known.diagonal, matrix)

    def hear(self, v: Vector, product: Vector) -> None:
        self._model = None
        self.memory.hear(self.space, v, self.rest(v, product))

    def rest(self, v: Vector, product: Vector) -> Vector:
        """Hv without the known parts. If the first such product shows that little is left, the memory is given up."""
        memory, known = self.memory, self.known
        if known.diagonal is not None:
            product = product - known.diagonal * v
        if known.matrix is None or not memory.useful:
            return product
        image = known.matrix.product(v)
        if not memory.store.slots.size and not memory.needed:
            whole, part = self.space.dots((v, product), (v, image))
            if not whole > CLOSE * part:
                memory.give_up()
        return product - image


@dataclass(frozen=True)
class HessianApproximation:
    """What a preconditioner may be built from: a matrix at or near H, and the memory. Either may be None."""

    matrix: AssembledHessian | None = None
    recall: "LbfgsModel | None" = None
    tightness: float = 1.0  # A factor on CG's tolerance, if no preconditioner knows of a stiff part of the system.
