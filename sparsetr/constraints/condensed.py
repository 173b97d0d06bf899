"""The Newton system where H or J is known by its products, or is too large to factorise: preconditioned CG.

Eliminating dy leaves the condensed matrix H + diag(primal) + J' diag(dual)^-1 J, whose last term may be vast.
So each vector of CG carries its own dy, and that term is never formed (Dollar, Gould, Schilders and Wathen, 2006).
The preconditioner is the same system with an approximation P in the place of H, and with the true rows.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from scipy.sparse import csr_array, diags_array, issparse

from sparsetr.arrays import Matrix, Vector
from sparsetr.constraints.forming import FEW_PRODUCTS, is_worth_forming
from sparsetr.constraints.jacobian import ConstraintJacobian
from sparsetr.constraints.program import Units
from sparsetr.hessians.operator import BadHessian, Hessian
from sparsetr.linalg.space import Space
from sparsetr.preconditioners.base import Inverse
from sparsetr.preconditioners.factors import modified_cholesky
from sparsetr.subproblems.newton_cg import most_iterations

# Solves the preconditioning system for a right-hand side in two parts.
BlockInverse: TypeAlias = Callable[[Vector, Vector], tuple[Vector, Vector]]


@dataclass(frozen=True)
class Iterate:
    """Where CG has ended. `downhill` is a direction of negative curvature, if it has met one."""

    s: Vector
    y: Vector
    iterations: int
    reduction: float
    downhill: Vector | None = None
    curvature: float = 0.0


def conjugate_gradients(
    hessian: Hessian,
    primal: Vector,
    jacobian: ConstraintJacobian,
    precondition: BlockInverse,
    start: tuple[Vector, Vector],
    right: tuple[Vector, Vector],
    tolerance: float,
    most: float,
) -> Iterate:
    """Solve the system from a `start` that satisfies its second block of equations, as each iterate then does."""
    space, (s, y), (top, bottom) = jacobian.space, start, right

    def times(v: Vector, w: Vector) -> Vector:
        return jacobian.pulled(w, hessian.product(v) + primal * v)

    residual = top - times(s, y) if space.any(s) else jacobian.pulled(-y, top)
    z, w = precondition(residual, 0 * y)
    first = rz = space.dot(residual, z)
    p, q, iterations = z, w, 0
    while rz > tolerance**2 * abs(space.dot(s, top) - y @ bottom) and iterations < most:
        image = times(p, q)
        iterations += 1
        if not np.isfinite(curvature := space.dot(p, image)):
            raise BadHessian
        if curvature <= 0:
            return Iterate(s, y + w * ~jacobian.implicit, iterations, 1.0, p, curvature)
        alpha = rz / curvature
        s, y = space.combine(1.0, s, alpha, p), y + alpha * q
        residual = space.combine(1.0, residual, -alpha, image, image)
        z, w = precondition(residual, 0 * y)
        last, rz = rz, space.dot(residual, z)
        p, q = space.combine(1.0, z, rz / last, p), w + rz / last * q
    # The part of the residual that lies along the rows belongs to their multipliers.
    return Iterate(s, y + w * ~jacobian.implicit, iterations, np.sqrt(abs(rz / first)) if first else 0.0)


class CondensedSystem:
    """A `NewtonSystem`. `build` makes the preconditioner for two diagonals, in which implicit rows may have no part.

    `report` hears the outcome of each solve. An `exact` preconditioner needs no CG.
    """

    def __init__(
        self,
        hessian: Hessian,
        jacobian: ConstraintJacobian,
        build: Callable[[Vector, Vector], BlockInverse | None],
        report: Callable[[Iterate], None],
        exact: bool = False,
    ) -> None:
        self._exact = exact
        self._hessian, self._jacobian, self._build, self._report = hessian, jacobian, build, report

    def equilibrated(self, units: Units) -> Units:
        return units

    def prepare(self, primal: Vector, dual: Vector) -> bool:
        self._primal, self._dual = primal, dual
        self.inverse: BlockInverse | None = None  # The old one is freed first.
        self.inverse = self._build(primal, dual)
        return self.inverse is not None

    def precondition(self, top: Vector, bottom: Vector) -> tuple[Vector, Vector]:
        assert self.inverse is not None
        implicit = self._jacobian.implicit
        if not implicit.any():
            return self.inverse(top, bottom)
        s, explicit = self.inverse(top, bottom[~implicit])
        y = (self._jacobian.times(s) - bottom) / self._dual
        y[~implicit] = explicit
        return s, y

    def solve(self, top: Vector, bottom: Vector, tolerance: float) -> tuple[Vector, Vector] | None:
        end = self.iterate(top, bottom, tolerance)
        return (end.s, end.y) if end.downhill is None else None

    def iterate(self, top: Vector, bottom: Vector, tolerance: float) -> Iterate:
        jacobian, space = self._jacobian, self._jacobian.space
        if self._exact:
            return Iterate(*self.precondition(top, bottom), 0, 0.0)
        start = space.copy(0.0), np.where(jacobian.implicit, -bottom / self._dual, 0.0)
        if bottom[~jacobian.implicit].any():
            start = self.precondition(start[0], bottom)
        most = most_iterations(space.global_size, self._hessian.noise)
        if any(is_worth_forming(space, rows, most) for rows in jacobian.unpreconditioned):
            most = FEW_PRODUCTS // 2  # A longer solve would cost more than it takes to see that they should be formed.
        end = conjugate_gradients(
            self._hessian, self._primal, jacobian, self.precondition, start, (top, bottom), tolerance, most
        )
        self._report(end)
        return end


class SchurComplement:
    """A `BlockInverse` from an `inverse` of P + diag(primal), by way of the matrix J inverse J' + diag(dual).

    That takes one use of the inverse for each row, and gives its `images`. A row whose dual is infinite is left out.
    """

    def __init__(self, space: Space, inverse: Inverse, rows: Matrix, dual: Vector) -> None:
        self._space, self._inverse, self._kept = space, inverse, np.isfinite(dual)
        rows = rows if self._kept.all() else rows[np.flatnonzero(self._kept)]
        self.rows = rows.toarray() if issparse(rows) else rows
        self.images = np.empty_like(self.rows)
        for row, image in zip(self.rows, self.images, strict=True):
            image[:] = inverse(row)
        self.gram = gram = np.array([self._times(image) for image in self.images])
        self._core = _positive_inverse(gram, dual[self._kept]) if gram.size else np.copy

    def __call__(self, top: Vector, bottom: Vector) -> tuple[Vector, Vector]:
        space, y = self._space, np.zeros(bottom.size)
        s = space.copy(self._inverse(top) if space.any(top) else 0.0)
        y[self._kept] = kept = self._core(self._times(s) - bottom[self._kept])
        for weight, image in zip(kept, self.images, strict=True):
            space.combine(1.0, s, -weight, image, out=s)
        return s, y

    def _times(self, v: Vector) -> Vector:
        return self._space.dots(*((row, v) for row in self.rows))


def diagonal_schur_complement(space: Space, diagonal: Vector, rows: Matrix, dual: Vector) -> BlockInverse:
    """Return the same for a diagonal P + diag(primal) and many rows, whose columns may be spread over MPI ranks."""
    images = csr_array(csr_array(rows) @ diags_array(1 / diagonal))
    core = _positive_inverse(space.ranks.sum((images @ csr_array(rows).T).toarray()), dual)

    def apply(top: Vector, bottom: Vector) -> tuple[Vector, Vector]:
        y = core(space.ranks.sum(images @ top) - bottom)
        return top / diagonal - y @ images, y

    return apply


def _positive_inverse(gram: Vector, dual: Vector) -> Inverse:
    return modified_cholesky((gram + gram.T) / 2, dual)[0]
