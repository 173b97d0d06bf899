"""The parts of H that are known at a point. A structured quasi-Newton method need learn only the rest."""

from dataclasses import dataclass

import numpy as np

from sparsetr.arrays import Vector
from sparsetr.hessians.matrices import AssembledHessian
from sparsetr.linalg.dense import eigen
from sparsetr.linalg.space import Space
from sparsetr.quasi_newton.pairs import DEPENDENCE, PairStore


@dataclass(slots=True)
class Structure:
    """Which parts of H a run takes as known.

    Attributes
    ----------
    has_sparse_part
        Whether `hess_approx`, if there is one, is a part of H and not merely close to it.
    entropy, entropy_sought
        The k of a curvature k / x if one has been found, and whether it has been looked for.
    """

    has_sparse_part: bool = False
    entropy: Vector | None = None
    entropy_sought: bool = False

    def note_entropy(self, weights: Vector | None) -> None:
        self.entropy, self.entropy_sought = weights, True

    def drop_sparse_part(self) -> None:
        self.has_sparse_part = False


@dataclass(frozen=True)
class KnownPart:
    """The diagonal Hessian of an entropy, and a sparse matrix such as a regulariser. Either may be None."""

    diagonal: Vector | None = None
    matrix: AssembledHessian | None = None

    def exceeds_hessian(self, space: Space, store: PairStore, count: int) -> bool:
        """Return whether H has under 0.8 of the matrix's curvature in some direction of the latest `count` pairs.

        The pairs hold H less the matrix K, so this asks whether S'Y + S'KS / 5 is indefinite beyond its asymmetry.
        """
        if self.matrix is None or not store.blocks(space).size:
            return False
        steps = store.rows[2 * store.slots[-count:]]
        images = np.array([self.matrix.product(s) for s in steps])
        projected = store.sy[-count:, -count:] + space.gram(steps, images) / 5
        scale = np.abs(projected.diagonal()) ** -0.5
        projected = scale[:, None] * projected * scale
        least = eigen((projected + projected.T) / 2)[0][0]
        return bool(least < -DEPENDENCE - np.linalg.norm(projected - projected.T))
