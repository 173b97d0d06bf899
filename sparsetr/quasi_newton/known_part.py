"""The parts of H that are known at a point, so that the curvature memory need not learn them."""

from dataclasses import dataclass

import numpy as np

from sparsetr.arrays import Vector
from sparsetr.hessians.matrices import AssembledHessian
from sparsetr.linalg.dense import eigen
from sparsetr.linalg.space import Space
from sparsetr.quasi_newton.pairs import DEPENDENCE, PairStore


@dataclass(frozen=True)
class Known:
    """The diagonal of an entropy, and a sparse matrix such as a regulariser. Either may be None."""

    diagonal: Vector | None = None
    matrix: AssembledHessian | None = None

    def exceeds(self, space: Space, store: PairStore, latest: int) -> bool:
        """Whether, in some direction of this many latest pairs, H clearly has less curvature than the matrix."""
        if self.matrix is None or not store.runs(space).size:
            return False
        rest, steps = store.sy[-latest:, -latest:], store.rows[2 * store.slots[-latest:]]
        margins = rest + space.gram(steps, np.array([self.matrix.product(s) for s in steps])) / 5
        scale = np.abs(margins.diagonal()) ** -0.5
        margins = scale[:, None] * margins * scale
        return bool(eigen((margins + margins.T) / 2)[0][0] < -DEPENDENCE - np.linalg.norm(margins - margins.T))
