"""The Hessian of the augmented Lagrangian: that of the plain one, plus J'RJ over the acting rows.

Short rows go into the matrix, or into the one that preconditions. Long rows would fill it, and stay a term of low rank.
"""

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array, diags_array, issparse

from sparsetr.arrays import Indices, Matrix, Vector
from sparsetr.constraints.curvature import added
from sparsetr.constraints.jacobian import ConstraintJacobian
from sparsetr.hessians.matrices import AssembledHessian, DenseHessian, assembled
from sparsetr.hessians.operator import BadHessian, Hessian
from sparsetr.hessians.products import LowRankHessian
from sparsetr.inputs.matrices import as_matrix
from sparsetr.linalg.space import Space
from sparsetr.quasi_newton.model import HessianApproximation

# Up to this many rows cost less as a term of low rank than as a matrix that has to be inverted.
LOW_RANK = 20
# A row of k entries puts k^2 into J'J. It is short while the total is within this multiple of the size of J and x.
SHORT_FILL = 16


@dataclass(frozen=True)
class Penalty:
    """J'RJ, where the `weights` R are zero for rows that do not act."""

    jacobian: ConstraintJacobian
    weights: Vector

    def only(self, rows: Indices) -> "Penalty":
        return Penalty(self.jacobian, self.weights * rows)

    @cached_property
    def explicit(self) -> Indices:
        """Whether each row acts, and has entries."""
        return (self.weights > 0) & ~self.jacobian.implicit

    @cached_property
    def root(self) -> Matrix:
        """Those rows, times the roots of their weights."""
        rows, roots = self.jacobian.entries(self.explicit), np.sqrt(self.weights[self.explicit])
        return csr_array(diags_array(roots) @ rows) if issparse(rows) else roots[:, None] * rows

    @cached_property
    def diagonal(self) -> Vector:
        root = self.root
        return root.power(2).sum(axis=0) if issparse(root) else np.einsum("ij,ij->j", root, root)

    def short(self) -> Indices:
        """The acting rows that a sparse matrix can take."""
        root, short = self.root, self.explicit.copy()
        lengths = np.diff(root.indptr) if issparse(root) else np.count_nonzero(root, axis=1)
        kinds, places, counts = np.unique(lengths, return_inverse=True, return_counts=True)
        fill = np.cumsum(counts * kinds.astype(float) ** 2)
        short[self.explicit] = fill[places] <= SHORT_FILL * (lengths.sum() + root.shape[1])
        return short


@dataclass(frozen=True)
class PenaltyApproximation(HessianApproximation):
    """`rest` is the part of the penalty that `matrix` lacks. `hessian` and `plain` are for the plain Lagrangian."""

    rest: Penalty | None = None
    hessian: Hessian | None = None
    plain: HessianApproximation = HessianApproximation()  # noqa: RUF009


class Penalised(Hessian):
    """H + J'RJ, with the two kept apart."""

    def __init__(self, base: Hessian, penalty: Penalty) -> None:
        super().__init__(base.space, base.error)
        self.jitter, self._base, self._penalty = base.jitter, base, penalty

    @cached_property
    def diagonal(self) -> Vector:
        return self._base.diagonal

    def product(self, v: Vector) -> Vector:
        return self._penalty.jacobian.pulled(self._penalty.weights * self._image(v), self._base.product(v))

    def terms(self, g: Vector, s: Vector) -> tuple[float, float]:
        slope, curvature = self._base.terms(g, s)
        return slope, curvature + float(self._penalty.weights @ self._image(s) ** 2)

    def unrecorded(self) -> Hessian:
        return Penalised(self._base.unrecorded(), self._penalty)

    @property
    def cheap(self) -> Hessian | None:
        cheap, penalty = self._base.cheap, self._penalty
        if cheap is None or penalty.weights[penalty.jacobian.implicit].any():
            return None
        return self if cheap is self._base else Penalised(cheap, penalty)

    @property
    def convex(self) -> bool:
        return self._base.convex

    def relax(self, g: Vector, low: Vector, high: Vector, s: Vector, blocked: bool) -> Vector | None:
        penalty = self._penalty
        return self._base.relax(penalty.jacobian.pulled(penalty.weights * self._image(s), g), low, high, s, blocked)

    def _image(self, v: Vector) -> Vector:
        if not np.isfinite(image := self._penalty.jacobian.times(v)).all():
            raise BadHessian
        return image


def penalised(
    hessian: Hessian, aids: HessianApproximation, penalty: Penalty, exact: bool, stiffness: Callable[[], Vector]
) -> tuple[Hessian, PenaltyApproximation]:
    """H + J'RJ and its aids. `exact` asks for a dense matrix if that is free. `stiffness` guesses H's diagonal."""
    space, own = hessian.space, PenaltyApproximation(aids.matrix, aids.recall, hessian=hessian, plain=aids)
    if not (acting := np.count_nonzero(penalty.weights)):
        return hessian, own
    explicit, alone = int(np.count_nonzero(penalty.explicit)), space.ranks.count == 1
    dense = alone and explicit == acting and (exact or isinstance(hessian, DenseHessian))
    if dense and (entries := _entries(hessian)) is not None:
        root = penalty.root
        whole = DenseHessian(space, entries + _dense(root.T @ root), hessian.error)
        return whole, replace(own, matrix=whole, recall=None)
    if explicit == acting <= LOW_RANK and isinstance(hessian, LowRankHessian):
        return hessian.plus(_dense(penalty.root)), own
    few = explicit <= LOW_RANK and aids.matrix is None
    if not alone or few or not explicit or not (short := penalty.short()).any():
        return Penalised(hessian, penalty), replace(own, rest=penalty)
    root, rest = csr_array(penalty.only(short).root), penalty.only(~short)
    own = replace(own, rest=rest if rest.weights.any() else None)
    normal = as_matrix(root.T @ root, "J'J", None, copy=False)
    if isinstance(hessian, AssembledHessian) and aids.matrix is hessian:
        whole_short = added(space, hessian, normal)
        return Penalised(whole_short, rest) if own.rest else whole_short, replace(own, matrix=whole_short)
    return Penalised(hessian, penalty), _with_matrix(own, Space(space.weights, pool=space.pool), normal, stiffness)


def _with_matrix(
    aids: PenaltyApproximation, space: Space, normal: Matrix, stiffness: Callable[[], Vector]
) -> PenaltyApproximation:
    """The aids of an H without entries, with the short rows' J'RJ as a part that is known."""
    known = assembled(space, normal)
    matrix = added(space, known, diags_array(stiffness()) if aids.matrix is None else aids.matrix.matrix)
    if (recall := copy(aids.recall)) is not None:
        part = recall.known.matrix
        recall.take_as_known(known if part is None else added(space, known, part.matrix))
    return replace(aids, matrix=matrix, recall=recall)


def _entries(hessian: Hessian) -> Vector | None:
    if (entries := hessian.dense()) is None and hessian.cheap is hessian:
        entries = np.array([hessian.product(unit) for unit in np.eye(hessian.space.size)])
        return (entries + entries.T) / 2
    return entries


def _dense(matrix: Matrix) -> Vector:
    return matrix.toarray() if issparse(matrix) else matrix
