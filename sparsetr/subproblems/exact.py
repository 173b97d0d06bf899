"""The exact solution of (4.5), for the paper's dense method (section 5)."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from sparsetr.arrays import Indices, Vector
from sparsetr.kernels.scaling import TINY
from sparsetr.linalg.ball import ball_multiplier, minimise_in_ball
from sparsetr.linalg.dense import cholesky, cholesky_solve, eigen, singular
from sparsetr.preconditioners.base import positive_diagonal
from sparsetr.subproblems.model import Direction, ScaledModel, Subproblem

# Curvature this small against the diagonal may be round-off in a singular matrix, whatever its sign.
FLAT = 1e-8
# With that much added to the diagonal, round-off in g gives a step below this share of x.
NOISE_STEP = 1e-6
# Singular values below this share of the largest may be round-off.
RANK = 1e-14
# The errors of a Jacobian are estimated to within this factor.
UNDERESTIMATE = 4.0
# If a column's error is above this share of it, a direction that they hide may well be a real valley.
ROUGH_COLUMN = 1e-5
# Directions that those errors hide are left out once the others are within this share of x. Until then they may help.
NEARLY_DONE = 0.01


class Exact(Subproblem):
    """Works on the matrix M-hat and the gradient g-hat of (4.4)."""

    exact = True

    def __init__(self, model: ScaledModel, entries: Vector, radius: float, negligible: float) -> None:
        self.model = model
        self._scale = model.region**-0.5
        self._matrix = self._scale[:, None] * entries * self._scale
        self._matrix.ravel("K")[:: len(entries) + 1] += model.shift / model.region
        self._gradient = -self._scale * model.force
        self._newton = self._newton_step(negligible)
        self.first = self._newton or self.solve(radius)

    def solve(self, radius: float) -> Direction:
        if self._newton is not None and self.length <= radius:
            return self._newton
        return self._direction(minimise_in_ball(self._matrix, self._gradient, radius), newton=False)

    def worth_keeping(self) -> None:
        return None

    def _newton_step(self, negligible: float) -> Direction | None:
        """The Newton step. A singular matrix has one too if the gradient has no part in its null space."""
        diagonal = self._matrix.diagonal()
        ignored = (
            0.0 if np.count_nonzero(diagonal) == diagonal.size else ~self._matrix.any(axis=1) & (self._gradient == 0)
        )
        for share in (0.0, FLAT):
            factor = cholesky(self._matrix, share * diagonal + ignored if share else ignored)
            if factor is not None:
                scaled = -cholesky_solve(factor, self._gradient)
                step = self._direction(scaled, newton=True)
                size = self.model.space.norm(step.vector)
                if share == 0 and size < np.inf and step.curvature >= 0:
                    return step
                if size <= negligible or (share == 0 and size < np.inf):
                    return replace(step, damped=bool(share * diagonal @ scaled**2 > step.curvature))
        return None

    def _direction(self, scaled: Vector, newton: bool) -> Direction:
        return Direction(self._scale * scaled, scaled.dot(self._matrix).dot(scaled), newton)


class ExactBySvd(Subproblem):
    """The same for H = R'R, without forming it: M-hat is diagonal in the singular vectors of [R; sqrt(C)] D^-1.

    `nullity` is the fewest directions that R has failed to resolve at any iterate, this one included. So many are
    taken for redundant parameters. Any more are an accident of the point, as when two peaks of a model merge.
    """

    exact = True

    def __init__(self, model: ScaledModel, root: Vector, radius: float, negligible: float, nullity: float) -> None:
        self.model, scale = model, model.region**-0.5
        rows = np.concatenate([root, np.diag(np.sqrt(model.shift))]) if np.count_nonzero(model.shift) else root
        sizes, vectors = singular(rows * scale)
        self._basis, self._values = scale[:, None] * vectors, sizes**2
        self._gradient = -model.force @ self._basis
        self.nullity = self._leave_out_redundant(root, nullity) if nullity else 0
        # A direction that round-off cannot tell from the null space gets that much curvature.
        self._floor = floor = (RANK * sizes[0]) ** 2
        scaled = -self._gradient / np.maximum(self._values, floor)
        step, regular = self._direction(scaled, newton=True), self._values.min() > floor
        size = model.space.norm(step.vector)
        self._newton, self._newton_length = None, np.inf
        self._by_radius: dict[float, Vector] = {}
        if size <= negligible or (regular and np.isfinite(size)):
            self._newton = replace(step, damped=bool(floor * scaled @ scaled > step.curvature))
            self._newton_length = np.sqrt(scaled @ scaled)
        self.first = self._newton or self.solve(radius)

    def solve(self, radius: float) -> Direction:
        if self._newton is not None and self._newton_length <= radius:
            return self._newton
        return self._direction(-self._gradient / self._damped(radius), newton=False)

    def response(self, radius: float) -> Callable[[Vector], Vector]:
        values = self._damped(radius)
        return lambda b: self._basis @ (b @ self._basis / values)

    def worth_keeping(self) -> None:
        return None

    def _leave_out_redundant(self, root: Vector, nullity: float) -> float:
        """A step along a direction whose curvature and slope are both within their errors could have any length."""
        model, unit = self.model, self.model.space.weights**-0.5
        size_errors, slope_errors = (UNDERESTIMATE * model.hessian.root_errors()) ** 2

        def unresolved(basis: Vector) -> Indices:
            squares = np.square(root @ basis).sum(axis=0)
            return squares <= np.maximum(size_errors @ basis**2, RANK**2 * squares.max())

        nullity = min(nullity, float(unresolved(unit[:, None] * singular(root * unit)[1]).sum()))
        if np.any(size_errors > ROUGH_COLUMN**2 * model.hessian.diagonal):
            return nullity
        idle = unresolved(self._basis) & (self._gradient**2 <= slope_errors @ self._basis**2)
        rest = np.linalg.norm(self._gradient[~idle] / self._values[~idle])
        if 0 < idle.sum() <= nullity and rest <= NEARLY_DONE * model.natural_radius():
            self._gradient[idle], self._values[idle], self.partial = 0.0, self._values[0], True
        return nullity

    def _damped(self, radius: float) -> Vector:
        """The eigenvalues of M-hat, with the multiplier of the radius added."""
        if radius not in self._by_radius:
            values = np.maximum(self._values, max(self._floor, TINY))
            inside = self._newton is not None and self._newton_length <= radius
            self._by_radius[radius] = values if inside else values + ball_multiplier(values, self._gradient, radius)
        return self._by_radius[radius]

    def _direction(self, scaled: Vector, newton: bool) -> Direction:
        return Direction(self._basis @ scaled, np.dot(self._values, scaled**2), newton)


def dense_negative_curvature(model: ScaledModel, entries: Vector) -> Vector | None:
    """The direction in which H + C, scaled to a unit diagonal, curves down most. None if it does not."""
    unit = model.space.weights**-0.5
    matrix = unit[:, None] * (entries + np.diag(model.shift)) * unit
    scale = positive_diagonal(matrix.diagonal()) ** -0.5
    values, vectors = eigen(scale[:, None] * matrix * scale)
    return unit * scale * vectors[:, 0] if values[0] < -1e-12 * np.abs(values).max() else None
