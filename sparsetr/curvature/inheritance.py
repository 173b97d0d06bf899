"""Carries the curvature memory over to a neighbouring problem, for one Hessian product.

Along a sequence H often changes by a factor, or by a multiple of the metric W, as with a new weight or time step.
So the product of the new H with one combination of the old steps is fitted by gamma H_old + delta W.
If that explains most of it, and the first term is the larger, all the pairs are corrected in the same way.
Otherwise they are of another problem.
"""

from collections.abc import Callable

import numpy as np

from sparsetr.arrays import Vector
from sparsetr.quasi_newton.model import LbfgsModel

# The fit may leave this fraction of the product unexplained, in the norm of the inverse of the L-BFGS matrix.
MOST_UNEXPLAINED = 0.3


def carry_over(lbfgs: LbfgsModel, product: Callable[[Vector], Vector]) -> float:
    """Correct the pairs for the H that has this `product`. Return gamma, or zero if they are not worth keeping."""
    space, memory = lbfgs.space, lbfgs.memory
    if (matrix := lbfgs.matrix()) is None or not memory.store.slots.size:
        return 0.0
    s, old = memory.store.combination(space)
    whole = product(s)
    new, shift = lbfgs.unknown_part(s, whole), space.weights * s
    known = 0.0 if lbfgs.known.matrix is None else np.abs(lbfgs.known.matrix.diagonal)
    inverse = matrix.shifted_inverse(space.copy(known))
    vectors = np.array([old, shift, new, whole])
    gram = space.gram(vectors, np.array([inverse(vector) for vector in vectors]))
    if not (np.isfinite(gram).all() and np.all(gram.diagonal()[:2] > 0)):
        return 0.0
    scale = gram.diagonal()[:2] ** -0.5
    parts = np.linalg.lstsq(scale[:, None] * gram[:2, :2] * scale, scale * gram[:2, 2], 1e-6)[0]
    gamma, delta = fit = scale * parts
    if not (parts[0] > abs(parts[1]) and gram[2, 2] - fit @ gram[:2, 2] <= MOST_UNEXPLAINED**2 * gram[3, 3]):
        return 0.0
    memory.transform(gamma, delta * space.weights)
    return gamma
