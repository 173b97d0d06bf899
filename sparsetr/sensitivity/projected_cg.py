"""Solves with a large Hessian, by CG in the tangent space of the active constraints (Gould, Hribar and Nocedal, 2001).

The bounds enter the run's own preconditioner as a vast diagonal shift. The rows border that preconditioner.
"""

from collections.abc import Callable
from functools import cached_property
from typing import TypeAlias

import numpy as np
from numpy.linalg import LinAlgError
from scipy.linalg import pinvh
from scipy.sparse import block_array, csc_array, csr_array, diags_array, eye_array, issparse
from scipy.sparse.linalg import splu

from sparsetr.arrays import EPS, Matrix, Vector, with_short_indices
from sparsetr.hessians.matrices import AssembledHessian
from sparsetr.kernels.vectors import advance
from sparsetr.preconditioners.base import PLAIN, Inverse, Preconditioner, System
from sparsetr.quasi_newton.model import HessianApproximation
from sparsetr.sensitivity.reduced_hessian import INDEFINITE, ReducedHessian

# A held variable's shift is this multiple of its diagonal entry.
PINNED = 1e20
# Every solve reduces its residual by this factor. The search for a singular or indefinite H goes no further.
ROUGH = 0.01
# More sparse rows than this are factorised with the matrix, since bordering takes one dense vector for each.
MOST_BORDERED = 50
# The second diagonal block of the saddle matrix is minus this, which lets it have dependent rows.
DUAL_SHIFT = 1e-14

# Maps a residual r to a z in the tangent space, and to r less the part of it that the rows bear.
Projection: TypeAlias = Callable[[Vector], tuple[Vector, Vector]]


class _Restart(Exception):
    """The preconditioner has changed."""


class ProjectedCG:
    """The first solve is for a random force. CG cannot reduce its residual far if H is singular or indefinite."""

    def __init__(self, reduced: ReducedHessian) -> None:
        self._reduced, self._space, self._choice = reduced, reduced.space, reduced.minimiser.choice
        self._shift = PINNED * reduced.diagonal * (1 - reduced.free)
        self._bordered: tuple[Inverse | None, Projection] | None = None
        self._plain = False
        self.solve(reduced.random_force(), ROUGH)

    def solve(self, b: Vector, tol: float) -> Vector:
        """Return the product of the inverse with b, with about this relative error in the scaled variables."""
        b = b * self._reduced.free
        if not (size := self._space.largest(b)):
            return b
        b /= size  # Otherwise its squares could underflow.
        while True:
            try:
                x, relative_curvature = self._iterate(b, max(tol, EPS))
                break
            except _Restart:
                self._bordered = None
        if self._reduced.may_be_unsettled(relative_curvature):
            self._reduced.require_settled(x, lambda g: self.solve(g, ROUGH))
        x *= size
        return x

    def _iterate(self, b: Vector, tol: float) -> tuple[Vector, float]:
        """Return the solution, and its curvature relative to the diagonal of H."""
        reduced, space, choice = self._reduced, self._space, self._choice
        preconditioner, project = self._projection()
        patience = choice.patience(preconditioner, space) * max(1.0, np.log10(tol) / np.log10(ROUGH))
        x, energy, relative_curvature = space.copy(0.0), 0.0, np.inf
        z, r = project(b)
        p, rz = space.copy(z), space.dot(r, z)
        # If the rows bear all of b, what the projection leaves is round-off.
        if r is not b and space.dual_norm(r) <= 100 * EPS * space.dual_norm(b):
            return x, relative_curvature
        first_rz = rz
        for iteration in range(1, most := 1000 + 20 * min(reduced.size, 100 * int(reduced.size**0.5))):
            if not rz > 0:
                self._replace(preconditioner)
            product = reduced.product(p)
            if not (curvature := space.dot(p, product)) > 0:
                reduced.require_curvature(p, curvature)
            alpha = rz / curvature
            space.each(advance, alpha, p, product, x, r)  # The new residual overwrites `product`.
            energy += alpha * rz
            relative_curvature = reduced.require_curvature(x, energy)
            z, r = project(product)
            last_rz, rz = rz, space.dot(r, z)
            if (reduction := np.sqrt(abs(rz) / first_rz)) <= min(tol, ROUGH):
                # If the steps go on shrinking at the mean rate, they sum to this.
                rate = reduction ** (1 / iteration)
                rest = rate / (1 - rate) * alpha * space.norm(p)
                if tol >= ROUGH or reduction <= EPS or rest <= tol * space.norm(x):
                    return x, relative_curvature
            if iteration >= patience:
                if choice.improve(preconditioner, space, indefinite=False):
                    raise _Restart
                patience *= 2
            space.combine(1.0, z, rz / last_rz, p, out=p)
        raise LinAlgError(
            f"CG has not converged in {most} iterations, so the Hessian at the answer is singular or very "
            "ill-conditioned. In the latter case, solve with hess, hess_approx or a preconditioner"
        )

    def _replace(self, preconditioner: Preconditioner) -> None:
        """Start again with another preconditioner, since this one is not positive definite."""
        if self._is_factorised and isinstance(self._reduced.hessian, AssembledHessian):
            raise LinAlgError(INDEFINITE)
        if self._plain:
            raise LinAlgError("the active constraints are too nearly dependent for the inverse of the Hessian")
        self._plain = self._is_factorised or not self._choice.improve(preconditioner, self._space, indefinite=True)
        raise _Restart

    @cached_property
    def _is_factorised(self) -> bool:
        jacobian = self._reduced.jacobian
        return self._space.ranks.count == 1 and issparse(jacobian) and jacobian.shape[0] > MOST_BORDERED

    def _projection(self) -> tuple[Preconditioner, Projection]:
        """Return the preconditioner, and the solver of the system that has it in the place of H.

        It is asked for at each solve, since a later run in the workspace may have changed the curvature memory.
        """
        reduced, minimiser = self._reduced, self._reduced.minimiser
        approximation = minimiser.approximation()
        if approximation.matrix is None and isinstance(reduced.hessian, AssembledHessian):
            approximation = HessianApproximation(reduced.hessian)
        if self._is_factorised:
            matrix = reduced.hessian if isinstance(reduced.hessian, AssembledHessian) else approximation.matrix
            self._bordered = self._bordered or (None, self._factorised(None if self._plain else matrix))
            return PLAIN, self._bordered[1]
        if approximation.lbfgs is not None and not approximation.lbfgs.memory.scaled:
            approximation = HessianApproximation(approximation.matrix)
        system = System(minimiser.point.x, approximation, self._shift, reduced.diagonal, lambda: reduced.diagonal)
        preconditioner = PLAIN if self._plain else self._choice.pick(system)
        inverse = self._choice.inverse(preconditioner, system)
        if self._bordered is None or self._space.any(self._bordered[0] is not inverse):
            self._bordered = inverse, self._with_border(inverse)
        return preconditioner, self._bordered[1]

    def _with_border(self, inverse: Inverse) -> Projection:
        """Return the projection by the Schur complement J M^-1 J', for a preconditioner M."""
        space, free, jacobian = self._space, self._reduced.free, self._reduced.jacobian

        def apply(r: Vector) -> Vector:
            return np.multiply(inverse(r), free, out=space.vector())

        if not jacobian.shape[0]:
            return lambda r: (apply(r), r)
        rows = jacobian.toarray() if issparse(jacobian) else jacobian
        images = np.array([apply(np.ascontiguousarray(row)) for row in rows])
        schur = space.gram(rows, images)
        scale = np.abs(schur.diagonal()) ** -0.5
        core = scale[:, None] * pinvh(scale[:, None] * (schur + schur.T) / 2 * scale, rtol=1e-13) * scale

        def project(r: Vector) -> tuple[Vector, Vector]:
            r = r - core @ space.gram(images, r) @ rows
            z = apply(r)
            y = core @ space.gram(rows, z)  # This step of refinement keeps z in the tangent space.
            return z - y @ images, r - y @ rows

        return project

    def _factorised(self, matrix: AssembledHessian | None) -> Projection:
        """Return the projection by an LU factorisation of [M J'; J 0], where M is the matrix or else a diagonal."""
        reduced = self._reduced
        scale = reduced.free / np.sqrt(reduced.diagonal)
        rows = reduced.jacobian @ diags_array(scale)
        rows = diags_array(rows.power(2).sum(axis=1) ** -0.5) @ rows
        block: Matrix = eye_array(scale.size)
        if matrix is not None:
            block = diags_array(scale) @ csr_array(matrix.matrix) @ diags_array(scale)
            block = block + diags_array(1 - reduced.free + EPS)
        saddle = block_array([[block, rows.T], [rows, -DUAL_SHIFT * eye_array(rows.shape[0])]])
        factors = splu(with_short_indices(csc_array(saddle)))

        def project(r: Vector) -> tuple[Vector, Vector]:
            r = scale * r
            for _ in range(2):  # The second pass has multipliers near zero, so the dual shift does no harm to it.
                z, y = np.split(factors.solve(np.r_[r, np.zeros(rows.shape[0])]), [r.size])
                r -= y @ rows
            return scale * z, r * np.sqrt(reduced.diagonal)

        return project
