"""Which bounds and rows hold the minimiser, and where strict complementarity fails."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import diags_array

from sparsetr.arrays import Indices, Matrix, Vector
from sparsetr.sensitivity.minimiser import Minimiser

# A distance and a multiplier both count as zero up to this multiple of the error in complementarity.
# That error is taken to lie between the model's round-off and the run's tolerance.
ERROR_FACTOR = 100.0


@dataclass(frozen=True)
class ActiveSet:
    """The constraints that stay active as the problem changes a little.

    Attributes
    ----------
    side
        It is -1 for a variable that is held at its lower bound, 1 at its upper bound, and 0 for a free one.
    jacobian
        The active rows, with zeros in the columns of the held variables. Each has length 1 in the scaled variables.
    weakly_active
        The number of bounds and rows that are active with a multiplier of zero, on all ranks. They are held too.
    """

    side: Indices
    jacobian: Matrix
    weakly_active: int


def active_set(minimiser: Minimiser, hessian_norm: float) -> ActiveSet:
    """Return the run's active set, with the weakly active constraints added.

    A distance to a bound is compared with the move that its multiplier would cause, both in the scaled variables.
    The lesser of the two vanishes at the exact solution, so its largest value measures the error of the run
    (Facchinei, Fischer and Kanzow, 1998). A constraint is weakly active if the greater is within that error too.
    """
    space, box, x, g = minimiser.scaled.space, minimiser.scaled.box, minimiser.point.x, minimiser.point.g
    root = np.sqrt(space.weights)
    below, above = x - box.lower, box.upper - x
    distance, force = np.minimum(below, above) * root, np.abs(g) / (root * hessian_norm)
    error = space.largest(np.minimum(distance, force))
    if (rows := minimiser.rows) is not None:
        lengths = rows.norms(1 / root)
        row_distance = np.where(lengths > 0, np.maximum(rows.slack, 0.0) / lengths, np.inf)
        row_force = np.abs(rows.multipliers) * lengths / hessian_norm
        error = max(error, np.minimum(row_distance, row_force).max(initial=0.0))
    zero = ERROR_FACTOR * max(min(error, minimiser.tol * minimiser.size), minimiser.precision * minimiser.size / 10)

    weak = np.flatnonzero((distance <= zero) & (force <= zero))
    side = minimiser.active.astype(np.int8)
    side[weak] = np.where(below[weak] <= above[weak], -1, 1)
    count = int(space.ranks.sum(float(weak.size)))
    if rows is None:
        return ActiveSet(side, np.empty((0, x.size)), count)

    weak_rows = (row_distance <= zero) & (row_force <= zero) & ~rows.equalities
    held = rows.equalities | weak_rows | (row_force >= row_distance)
    # A row whose variables are all held adds nothing.
    lengths = rows.norms((side == 0) / root)
    held &= lengths > 0
    return ActiveSet(side, _scaled(1 / lengths[held], rows.entries(held), side == 0), count + int(weak_rows.sum()))


def _scaled(left: Vector, matrix: Matrix, right: Indices) -> Matrix:
    if isinstance(matrix, np.ndarray):
        return left[:, None] * matrix * right
    return (diags_array(left) @ matrix @ diags_array(right.astype(float))).tocsr()
