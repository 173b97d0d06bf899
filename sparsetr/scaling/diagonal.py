"""The diagonal scaling of the variables, kept as the weights W of the norm |s|^2 = s'Ws (Moré, 1978).

W is about proportional to |diag(H)|. So 1 / sqrt(W_ii), the unit of variable i, is a distance over which f changes by a
fixed amount, and a run does not depend on the units in which the user wrote the variables.
"""

from dataclasses import dataclass, replace

import numpy as np

from sparsetr.arrays import Vector, same
from sparsetr.kernels import weights as kernels
from sparsetr.kernels.affine import REMOTE
from sparsetr.linalg.space import Space
from sparsetr.scaling.equilibration import LEAST_WEIGHT, log_spread
from sparsetr.scaling.point import ScaledPoint

# A weight falls by at most this factor an iteration, so that a passing flat spot does not free a variable.
WEIGHT_DECAY = 0.9
# But it stays within this factor of the curvature, so that a steep start is forgotten.
LARGEST_LAG = 1e3
# A scaling from products is out of date once x has moved by this fraction of its whole path.
OUTDATED = 0.1


@dataclass(slots=True)
class DiagonalScaling:
    """The weights W. A change of them keeps the norm of the last step, and so the meaning of the radius.

    Attributes
    ----------
    hessian_norm
        An estimate of the norm of H in the scaled variables, so that |H_ii| is about this times W_ii.
    last_step
        The last accepted step.
    diagonal
        The diagonal of H from which the weights were last taken, or None if H has no entries.
    raised
        Whether the typical size of a variable, which x may since have outgrown, raised a weight far above H_ii.
    restricted
        Whether every variable is kept near its typical size, even where that size is only a guess.
    moved, path
        If H has no entries: the distances that x has gone since the weights were checked, and since the start.
    """

    weights: Vector
    hessian_norm: float = 0.0
    last_step: Vector | None = None
    diagonal: Vector | None = None
    raised: bool = False
    restricted: bool = False
    moved: float = np.inf
    path: float = 0.0

    @property
    def unchecked(self) -> bool:
        return self.moved == np.inf

    @property
    def outdated(self) -> bool:
        return self.diagonal is None and not self.moved <= OUTDATED * self.path

    def inherit(self, other: "DiagonalScaling") -> None:
        """Start from the weights of a neighbouring problem. They are checked before the run may end."""
        self.weights, self.hessian_norm = other.weights, other.hessian_norm

    def note_norm(self, hessian_norm: float) -> None:
        self.hessian_norm = hessian_norm

    def add_step(self, new: ScaledPoint, step: Vector, old_g: Vector) -> None:
        """Record a step. Without entries, the norm of H is taken as |y| / |s|, since s'y can vanish in a valley."""
        self.last_step = step
        if self.diagonal is None:
            y, path, weights = new.g - old_g, new.typical.path_length, self.weights
            squares = new.space.dots((step, step, weights), (path, path, weights), (y, y / weights))
            length, self.path, change = np.sqrt(squares)
            self.moved += length
            self.hessian_norm = change / length

    def follow_diagonal(self, point: ScaledPoint, diagonal: Vector, trusted_size: float) -> bool:
        """Take the weights from the diagonal of H, as `weights_from_diagonal` does. Return whether they changed."""
        unchanged = same(diagonal, self.diagonal)
        if unchanged and not self.raised:
            return False
        kept = 0.0 if unchanged or self.diagonal is None else WEIGHT_DECAY * self.hessian_norm
        if self.restricted:
            point, trusted_size = _with_all_sizes(point), 0.0
        weights, self.raised = weights_from_diagonal(point, diagonal, kept, trusted_size)
        self.diagonal = diagonal
        self.hessian_norm = 1 / self._adopt(point.space, weights)
        return True

    def restrict(self, point: ScaledPoint) -> bool:
        """Keep all variables near their typical sizes from now on, if that raises a weight greatly. Return whether so.

        A slope or a curvature of mere round-off can give a variable a vast unit, and then every step fails.
        """
        if self.restricted:
            return False
        if self.diagonal is None:
            weights = _restricted(point, self.weights)
        else:
            weights, _ = weights_from_diagonal(_with_all_sizes(point), self.diagonal, trusted_size=0.0)
            weights = weights / self.hessian_norm
        self.restricted = bool(point.space.largest(weights / self.weights) > LARGEST_LAG**2)
        if self.restricted and self.diagonal is None:
            self._adopt(point.space, weights)
        self.raised |= self.restricted
        return self.restricted

    def note_check(self, point: ScaledPoint, weights: Vector | None) -> None:
        """Record a check by products, which has found better weights or None."""
        self.moved = 0.0
        if weights is not None:
            self._adopt(point.space, _restricted(point, weights) if self.restricted else weights.copy())

    def estimate_norm(self, space: Space, y: Vector) -> None:
        """Estimate the norm of H under new weights, from its product y with the last step."""
        assert self.last_step is not None
        change, length = space.dots((y, y / self.weights), (self.last_step, self.last_step, self.weights))
        if 0 < change < np.inf:
            self.hessian_norm = np.sqrt(change / length)

    def _adopt(self, space: Space, weights: Vector) -> float:
        """Change to these weights, which are multiplied in place by the factor that is returned."""
        step, factor = self.last_step, np.nan
        if step is not None:
            old_square, new_square = space.dots((step, step, self.weights), (step, step, weights))
            factor = old_square / new_square
        if not 0 < factor < np.inf:
            # Then no step grows longer in the old norm, which is the one that the user's first radius is in.
            factor = space.largest(self.weights / weights)
        space.each(kernels.rescale, weights, float(factor), LEAST_WEIGHT)
        self.weights = weights
        return factor


def weights_from_diagonal(
    point: ScaledPoint, diagonal: Vector, kept: float = 0.0, trusted_size: float = np.inf
) -> tuple[Vector, bool]:
    """Return the weights max(|H_ii|, kept W_ii, 3 m / r_i^2), and whether any is far above H_ii.

    Here m is the mean reduction of f that one variable predicts on its own, and r_i is size plus path length.
    So the last term keeps a variable of little curvature from going far beyond its typical size.
    A size below `trusted_size` may stand for zero, and r_i is then at least the variable's own Newton step.
    """
    space, g, lower, upper = point.space, point.g, point.box.lower, point.box.upper
    weights = space.vector()
    space.each(kernels.typical_ranges, point.typical.size, point.typical.path_length, weights)
    total, count = space.sum(kernels.own_reductions, point.x, g, diagonal, lower, upper, weights, REMOTE)
    mean = total / count
    if not mean > 0:
        mean = 0.0 if kept or space.any(diagonal) else 1.0
    limits = float(kept), LARGEST_LAG, 3.0 * mean, trusted_size, REMOTE
    space.each(kernels.raised_diagonal, g, diagonal, lower, upper, space.weights, *limits, weights)
    any_flat, any_raised = space.sum(kernels.count_extremes, weights, diagonal, LEAST_WEIGHT, 2 * LARGEST_LAG) > 0
    if any_flat:
        # With neither curvature nor a size, the slope gives the weight, and failing that the other variables do.
        weights = np.where(weights < LEAST_WEIGHT, np.nan_to_num(g * g / mean, posinf=0.0), weights)
        flat = weights < LEAST_WEIGHT
        typical = np.exp(space.mean(np.log(weights[~flat])))
        weights[flat] = typical if typical > 0 else 1.0
    space.each(kernels.rescale, weights, 1.0, LEAST_WEIGHT)
    return weights, bool(any_raised)


def guessed_from_sizes(point: ScaledPoint) -> ScaledPoint:
    """Return the point with each variable's starting size as its unit, if that makes the slopes more alike."""
    space, g, size, width = point.space, point.g, point.typical.size, point.box.upper - point.box.lower
    size = np.where(size > 0, size, np.where(width < REMOTE, width, 0.0))
    known = size > 0
    if not log_spread(space, g * size) < log_spread(space, g * known * space.weights**-0.5) - 1:
        return point
    # A variable of unknown size gets the unit in which its slope is like the others'.
    slope = np.exp(space.mean(np.log(np.abs(g * size)[known & (g != 0)])))
    others = np.where(g != 0, slope / np.abs(g), np.exp(space.mean(np.log(size[known]))))
    return point.weighted(np.clip(np.where(known, size, others) ** -2.0, LEAST_WEIGHT, 1 / LEAST_WEIGHT))


def _with_all_sizes(point: ScaledPoint) -> ScaledPoint:
    return replace(point, typical=point.typical.filled_in(point.space))


def _restricted(point: ScaledPoint, weights: Vector) -> Vector:
    """Raise the weights of the variables of unknown size, until their scaled ranges are nearly like the others'.

    The others enter a geometric mean, each weighted by the reduction of f that it predicts.
    """
    space, box, typical = point.space, point.box, point.typical.filled_in(point.space)
    ranges = np.minimum(typical.size + typical.path_length, box.upper - box.lower)
    reductions = np.abs(point.g) * np.minimum(ranges, box.room_downhill(point.x, point.g))
    logs, total = space.total(reductions * (np.log(weights) + 2 * np.log(ranges)), reductions)
    least = np.minimum(np.exp(logs / total) / LARGEST_LAG / ranges**2, 1 / LEAST_WEIGHT)
    return np.fmax(weights, (point.typical.size == 0) * least)
