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
from sparsetr.inputs.matrices import as_matrix
from sparsetr.linalg.space import Space
from sparsetr.quasi_newton.model import HessianApproximation
from sparsetr.quasi_newton.operators import LowRankHessian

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
        self.noise, self._base, self._penalty = base.noise, base, penalty

    @cached_property
    def diagonal(self) -> Vector:
        return self._base.diagonal

    def product(self, v: Vector) -> Vector:
        return self._penalty.jacobian.pulled(self._penalty.weights * self._image(v), self._base.product(v))

    def slope_and_curvature(self, g: Vector, s: Vector) -> tuple[float, float]:
        slope, curvature = self._base.slope_and_curvature(g, s)
        return slope, curvature + float(self._penalty.weights @ self._image(s) ** 2)

    def unrecorded(self) -> Hessian:
        return Penalised(self._base.unrecorded(), self._penalty)

    @property
    def surrogate(self) -> Hessian | None:
        surrogate, penalty = self._base.surrogate, self._penalty
        if surrogate is None or penalty.weights[penalty.jacobian.implicit].any():
            return None
        return self if surrogate is self._base else Penalised(surrogate, penalty)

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
    hessian: Hessian,
    approximation: HessianApproximation,
    penalty: Penalty,
    exact: bool,
    diagonal: Callable[[], Vector],
) -> tuple[Hessian, PenaltyApproximation]:
    """H + J'RJ and its approximation. `exact` asks for a dense matrix if that is free. `diagonal` guesses H's."""
    space, own = (
        hessian.space,
        PenaltyApproximation(approximation.matrix, approximation.lbfgs, hessian=hessian, plain=approximation),
    )
    if not (acting := np.count_nonzero(penalty.weights)):
        return hessian, own
    explicit, alone = int(np.count_nonzero(penalty.explicit)), space.ranks.count == 1
    dense = alone and explicit == acting and (exact or isinstance(hessian, DenseHessian))
    if dense and (entries := _entries(hessian)) is not None:
        root = penalty.root
        whole = DenseHessian(space, entries + _dense(root.T @ root), hessian.error)
        return whole, replace(own, matrix=whole, lbfgs=None)
    if explicit == acting <= LOW_RANK and isinstance(hessian, LowRankHessian):
        return LowRankHessian(hessian.matrix.plus(_dense(penalty.root))), own
    few = explicit <= LOW_RANK and approximation.matrix is None
    if not alone or few or not explicit or not (short := penalty.short()).any():
        return Penalised(hessian, penalty), replace(own, rest=penalty)
    root, rest = csr_array(penalty.only(short).root), penalty.only(~short)
    own = replace(own, rest=rest if rest.weights.any() else None)
    normal = as_matrix(root.T @ root, "J'J", None, copy=False)
    if isinstance(hessian, AssembledHessian) and approximation.matrix is hessian:
        whole_short = added(space, hessian, normal)
        return Penalised(whole_short, rest) if own.rest else whole_short, replace(own, matrix=whole_short)
    return Penalised(hessian, penalty), _with_matrix(own, Space(space.weights, pool=space.pool), normal, diagonal)


def _with_matrix(
    approximation: PenaltyApproximation, space: Space, normal: Matrix, diagonal: Callable[[], Vector]
) -> PenaltyApproximation:
    """The approximation of an H without entries, with the short rows' J'RJ as a part that is known."""
    known = assembled(space, normal)
    matrix = added(
        space, known, diags_array(diagonal()) if approximation.matrix is None else approximation.matrix.matrix
    )
    if (lbfgs := copy(approximation.lbfgs)) is not None:
        part = lbfgs.known.matrix
        lbfgs.take_as_known(known if part is None else added(space, known, part.matrix))
    return replace(approximation, matrix=matrix, lbfgs=lbfgs)


def _entries(hessian: Hessian) -> Vector | None:
    if isinstance(hessian, AssembledHessian):
        return hessian.dense()
    if hessian.surrogate is hessian:
        entries = np.array([hessian.product(unit) for unit in np.eye(hessian.space.size)])
        return (entries + entries.T) / 2
    return None


def _dense(matrix: Matrix) -> Vector:
    return matrix.toarray() if issparse(matrix) else matrix
