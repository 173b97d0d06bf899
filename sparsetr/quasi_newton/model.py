"""The approximations to H that are at hand at one iterate."""

from dataclasses import dataclass

from sparsetr.arrays import Vector
from sparsetr.hessians.matrices import AssembledHessian
from sparsetr.linalg.lowrank import LowRank
from sparsetr.linalg.space import Space
from sparsetr.quasi_newton.known_part import KnownPart
from sparsetr.quasi_newton.memory import CurvatureMemory

# A known matrix that has at least this fraction of the curvature of H is a good preconditioner by itself.
DOMINANT = 1 / 3


class LbfgsModel:
    """The curvature memory together with the parts of H that are known at the iterate."""

    def __init__(self, space: Space, memory: CurvatureMemory, known: KnownPart) -> None:
        self.space, self.memory, self.known = space, memory, known
        self._matrix: LowRank | None = None

    def matrix(self, for_step: bool = False) -> LowRank | None:
        """Return `CurvatureMemory.matrix`, which is rebuilt only after a new product."""
        if self._matrix is None:
            self._matrix = self.memory.matrix(self.space, self.known, for_step)
        return self._matrix

    def diagonal(self) -> Vector:
        """Return an estimate of the diagonal of H."""
        diagonal, known = self.memory.initial, self.known
        if known.diagonal is not None:
            diagonal = diagonal + known.diagonal
        return diagonal if known.matrix is None else diagonal + abs(known.matrix.diagonal)

    def add_product(self, v: Vector, product: Vector) -> None:
        """Record the pair (v, Hv), less the known parts of H."""
        self._matrix = None
        self.memory.add_product(self.space, v, self.unknown_part(v, product))

    def unknown_part(self, v: Vector, product: Vector) -> Vector:
        """Return Hv less the known parts. The pairs are given up if the first product shows that little is left."""
        memory, known = self.memory, self.known
        if known.diagonal is not None:
            product = product - known.diagonal * v
        if known.matrix is None or not memory.useful:
            return product
        image = known.matrix.product(v)
        if not memory.store.slots.size and not memory.needed:
            whole, part = self.space.dots((v, product), (v, image))
            if not part < DOMINANT * whole:
                memory.give_up()
        return product - image


@dataclass(frozen=True)
class HessianApproximation:
    """What a preconditioner may be built from: a matrix at or near H, and the L-BFGS model. Either may be None."""

    matrix: AssembledHessian | None = None
    lbfgs: LbfgsModel | None = None
