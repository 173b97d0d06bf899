"""The inverse of H as that of a sparse prior R, less an update of low rank (Bui-Thanh et al., 2013).

Let R = LL', and let (1 + lambda_j, v_j) be the eigenpairs of L^-1 H L^-T. Then

    H^-1 = L^-T (I - sum_j lambda_j / (1 + lambda_j) v_j v_j') L^-1.

The data of an inversion inform only so many directions however fine the mesh is, and the other lambda_j are near 0.
Leaving those out changes no variance by a larger fraction than the largest of them (Spantini et al., 2015).
An active row counts as a direction with an infinite lambda.
"""

import numpy as np
from numpy.linalg import LinAlgError
from scipy.sparse import csr_array, issparse

from sparsetr.arrays import Indices, Matrix, Vector
from sparsetr.hessians.matrices import AssembledHessian
from sparsetr.linalg.dense import eigen
from sparsetr.linalg.supernodal import SupernodalFactor, SymbolicCholesky
from sparsetr.preconditioners.automatic import WIDEST_SEPARATOR
from sparsetr.preconditioners.graphs import separator_size
from sparsetr.sensitivity.lanczos import Lanczos
from sparsetr.sensitivity.reduced_hessian import ReducedHessian

# A prior that is not definite gets the first of these multiples of H's diagonal that leaves its pivots clear of zero.
# The update takes that out again, since it is computed from H itself.
JITTERS = (0.0, 1e-9, 1e-6, 1e-3, 1.0, 1e3)
LEAST_PIVOT = 5e-10
# The update may have so many vectors, and so many entries in all on one rank.
MOST_VECTORS, MOST_ENTRIES = 3000, 2**29


class LowRankLaplace:
    """`rank` is the number of eigenpairs in the update. Over MPI, R has only the ranks' diagonal blocks."""

    def __init__(self, reduced: ReducedHessian, prior: AssembledHessian, tol: float) -> None:
        self._reduced, self._space, space = reduced, reduced.space, reduced.space
        self._free = np.flatnonzero(reduced.free)
        most = min(MOST_VECTORS, int(MOST_ENTRIES / space.ranks.max(max(self._free.size, 1.0))))
        if (rows := reduced.jacobian.shape[0]) > most:
            raise LinAlgError(f"{rows} constraints are active, and at this size variances allow at most {most}")
        with space.ranks.together():
            self._factor = _factorised(prior.matrix, self._free, reduced.diagonal[self._free])
        normals = self._normals()
        lanczos = Lanczos(space, self._product, normals, reduced.size - len(normals), self._inspect)
        tol = max(tol, 1e-8, reduced.noise)  # The errors of the products would pass for further eigenvalues.
        if not lanczos.run(tol, most):
            raise LinAlgError(
                f"the Hessian differs from hess_approx by more than tol={tol:g} in over {most} directions. For "
                "variances, hess_approx must be the prior's own Hessian, with its weight"
            )
        values, coefficients = lanczos.eigenpairs()
        softest = coefficients[:, 0] @ lanczos.basis if values.size else None
        relative_curvature = np.inf if softest is None else self._inspect(softest, values[0])
        kept = np.abs(values - 1) > 1e-3 * tol
        self.rank = int(np.count_nonzero(kept))
        self._vectors = np.concatenate([normals, coefficients[:, kept].T @ lanczos.basis])
        # The variance along each of those vectors, as a fraction of the prior's.
        self._fractions = np.r_[np.zeros(len(normals)), 1 / values[kept]]
        if softest is not None and reduced.may_be_unsettled(relative_curvature):
            reduced.require_settled(self._coloured(softest), self.solve)

    def variances(self) -> Vector:
        variances = np.zeros(self._space.size)
        if self._factor is not None:
            variances[self._free] = self._factor.inverse_diagonal()
        for vector, fraction in zip(self._vectors, self._fractions, strict=True):
            variances -= (1 - fraction) * self._coloured(vector) ** 2
        return np.maximum(variances, 0.0)  # Round-off may leave less where the rows determine a variable.

    def sample(self, rng: np.random.Generator) -> Vector:
        """Return a draw with mean zero. The generator must be in the same state on all ranks."""
        own = np.random.default_rng([int(rng.integers(2**63)), self._space.ranks.rank])
        return self._coloured(self._updated(own.standard_normal(self._free.size), np.sqrt(self._fractions)))

    def solve(self, b: Vector) -> Vector:
        return self._coloured(self._updated(self._whitened(b), self._fractions))

    def _updated(self, z: Vector, factors: Vector) -> Vector:
        """Return z with its component along each vector of the update multiplied by that vector's factor."""
        return z - ((1 - factors) * self._space.gram(self._vectors, z)) @ self._vectors

    def _whitened(self, gradient: Vector) -> Vector:
        """Return L^-1 times the free entries."""
        return np.empty(0) if self._factor is None else self._factor.forward(gradient[self._free])

    def _coloured(self, z: Vector) -> Vector:
        """Return L^-T z, with zeros for the held variables."""
        vector = np.zeros(self._space.size)
        if self._factor is not None:
            vector[self._free] = self._factor.backward(z)
        return vector

    def _product(self, z: Vector) -> Vector:
        return self._whitened(self._reduced.product(self._coloured(z)))

    def _inspect(self, z: Vector, curvature: float) -> float:
        return self._reduced.require_curvature(self._coloured(z), curvature)

    def _normals(self) -> Vector:
        """Return an orthonormal basis of the active rows after whitening."""
        jacobian = self._reduced.jacobian
        rows = (jacobian[[i]].toarray()[0] if issparse(jacobian) else jacobian[i] for i in range(jacobian.shape[0]))
        normals = np.reshape([self._whitened(row) for row in rows], (jacobian.shape[0], self._free.size))
        for _ in range(2 if len(normals) else 0):  # The second pass restores what forming the Gram matrix has lost.
            gram = self._space.gram(normals, normals)
            scale = gram.diagonal() ** -0.5
            values, vectors = eigen(scale[:, None] * gram * scale)
            kept = values > 1e-14 * values[-1]
            normals = (scale[:, None] * vectors[:, kept] / np.sqrt(values[kept])).T @ normals
        return normals


def _factorised(prior: Matrix, free: Indices, diagonal: Vector) -> SupernodalFactor | None:
    """Return the Cholesky factor of the prior on the free variables, or None if this rank has none."""
    if not free.size:
        return None
    block = csr_array(prior[free][:, free])
    block.sort_indices()
    if free.size > 10 * WIDEST_SEPARATOR and separator_size(block) > 2 * WIDEST_SEPARATOR:
        raise LinAlgError("the prior is too large to factorise. Use inverse_hessian for the variances that matter")
    plan, own = SymbolicCholesky(block), np.abs(block.diagonal())
    sizes = np.where(own > 0, own, diagonal)
    for jitter in JITTERS:
        factors = plan.factorise(block, jitter * sizes)
        if factors is not None and np.all(factors[1] > LEAST_PIVOT * sizes):
            return factors[0]
    raise LinAlgError("hess_approx is far from positive definite, so it cannot be the Hessian of a prior")
