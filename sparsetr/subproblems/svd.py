"""The global solution of (4.5) for a Gauss-Newton Hessian R'R, by the SVD and without forming that product.

M-hat is diagonal in the right singular vectors of the stacked matrix [R; sqrt(C)] D^-1.
So each radius costs only a scalar equation for the Levenberg-Marquardt parameter (Nocedal and Wright, section 10.3).
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from sparsetr.arrays import Indices, Vector
from sparsetr.hessians.matrices import FactoredHessian
from sparsetr.kernels.affine import TINY
from sparsetr.linalg.ball import ball_multiplier
from sparsetr.linalg.dense import singular
from sparsetr.subproblems.exact import ExactSolver
from sparsetr.subproblems.model import Direction, ScaledModel, Subproblem

# Singular values below this fraction of the largest may be round-off.
RANK_TOLERANCE = 1e-14


@dataclass(slots=True)
class Rank:
    """`deficiency` is the fewest directions that the Jacobian has failed to resolve at any iterate.

    That many are taken for redundant parameters. Any more are an accident of the point, as when two peaks merge.
    """

    deficiency: float = np.inf


class ExactBySvd(Subproblem):
    """Solves (4.5) in the singular vectors of [R; sqrt(C)] D^-1, which avoids squaring the condition number of J.

    A singular matrix is given a Newton step only if the norm of that step is at most `negligible`.
    """

    exact = True

    def __init__(self, model: ScaledModel, radius: float, negligible: float, rank: Rank) -> None:
        assert isinstance(model.hessian, FactoredHessian)
        self.model, root, d_inverse = model, model.hessian.root, model.d_squared**-0.5
        stacked = np.concatenate([root, np.diag(np.sqrt(model.c))]) if np.count_nonzero(model.c) else root
        sigma, vectors = singular(stacked * d_inverse)
        self._basis, self._eigenvalues = d_inverse[:, None] * vectors, sigma**2
        self._gradient = -model.rhs @ self._basis
        if rank.deficiency:
            self._truncate(model.hessian, rank)
        # A direction that round-off cannot tell from the null space gets that much curvature.
        self._floor = (RANK_TOLERANCE * sigma[0]) ** 2
        self._shifted: dict[float, Vector] = {}

        scaled = -self._gradient / np.maximum(self._eigenvalues, self._floor)
        step = self._direction(scaled, newton=True)
        norm, nonsingular = model.space.norm(step.vector), self._eigenvalues.min() > self._floor
        self._newton, self._newton_length = None, np.inf
        if norm <= negligible or (nonsingular and np.isfinite(norm)):
            self._newton = replace(step, regularised=bool(self._floor * scaled @ scaled > step.curvature))
            self._newton_length = np.sqrt(scaled @ scaled)
        self.first = self._newton or self.solve(radius)

    def solve(self, radius: float) -> Direction:
        if self._newton is not None and self._newton_length <= radius:
            return self._newton
        return self._direction(-self._gradient / self._shifted_eigenvalues(radius), newton=False)

    def follows_round_off(self) -> bool:
        """Return False, because J resolves far smaller slopes than the round-off of J'J would allow."""
        return False

    def inverse(self, radius: float) -> Callable[[Vector], Vector]:
        """Return the inverse of H + C + lambda D^2, with the multiplier lambda of this radius."""
        eigenvalues = self._shifted_eigenvalues(radius)
        return lambda b: self._basis @ (b @ self._basis / eigenvalues)

    def _truncate(self, hessian: FactoredHessian, rank: Rank) -> None:
        """Leave out the directions whose curvature and slope are both within the errors of the Jacobian.

        A step along one would be the ratio of two errors. But it may help until the other directions are nearly done.
        """
        model, root, unit = self.model, hessian.root, self.model.space.weights**-0.5
        column_variances, gradient_variances = (4 * hessian.errors()) ** 2  # The errors are known only to that factor.

        def unresolved(basis: Vector) -> Indices:
            squares = np.square(root @ basis).sum(axis=0)
            return squares <= np.maximum(column_variances @ basis**2, RANK_TOLERANCE**2 * squares.max())

        rank.deficiency = min(rank.deficiency, float(unresolved(unit[:, None] * singular(root * unit)[1]).sum()))
        # A column with under five digits may hide a real valley.
        if np.any(column_variances > 1e-10 * hessian.diagonal):
            return
        hidden = unresolved(self._basis) & (self._gradient**2 <= gradient_variances @ self._basis**2)
        rest = np.linalg.norm(self._gradient[~hidden] / self._eigenvalues[~hidden])
        if 0 < hidden.sum() <= rank.deficiency and rest <= 0.01 * model.typical_radius():
            self._gradient[hidden], self._eigenvalues[hidden] = 0.0, self._eigenvalues[0]
            self.truncated = True

    def _shifted_eigenvalues(self, radius: float) -> Vector:
        """Return the eigenvalues of M-hat plus the multiplier of the radius."""
        if radius not in self._shifted:
            eigenvalues = np.maximum(self._eigenvalues, max(self._floor, TINY))
            inside = self._newton is not None and self._newton_length <= radius
            multiplier = 0.0 if inside else ball_multiplier(eigenvalues, self._gradient, radius)
            self._shifted[radius] = eigenvalues + multiplier
        return self._shifted[radius]

    def _direction(self, scaled: Vector, newton: bool) -> Direction:
        return Direction(self._basis @ scaled, np.dot(self._eigenvalues, scaled**2), newton)


@dataclass(frozen=True)
class SvdSolver(ExactSolver):
    """The solver for a `FactoredHessian`."""

    rank: Rank

    def factorised(self, model: ScaledModel, radius: float, negligible: float) -> Subproblem:
        return ExactBySvd(model, radius, negligible, self.rank)
