"""Deflation of another preconditioner by the L-BFGS pairs (s, y), in the balancing form.

With A = H + C, S the directions of the pairs, G = S'AS and P the other preconditioner, this is

    (I - S G^-1 S'A) P (I - AS G^-1 S') + S G^-1 S'.

It inverts A on the span of S, is positive definite however stale the pairs are, and uses P once.
"""

from collections.abc import Callable

import numpy as np

from sparsetr.arrays import Vector
from sparsetr.kernels import pairs
from sparsetr.linalg.dense import eigen
from sparsetr.linalg.lowrank import Pairs
from sparsetr.linalg.space import Space
from sparsetr.preconditioners.base import Inverse
from sparsetr.quasi_newton.pairs import DEPENDENCE, PairStore


def deflated(space: Space, inverse: Inverse, store: PairStore, omitted: Callable[[Vector], Vector]) -> Inverse:
    """Return the function that applies the operator above, where `inverse` applies P.

    `omitted` applies the part of A that the pairs leave out, so that As = y + omitted(s).
    """
    rows, slots, m = store.rows, store.slots[: len(store.sy)], len(store.sy)
    if not m:
        return inverse
    images = (omitted(rows[2 * k]) for k in slots)
    local = [pairs.dots(0, space.size, rows, slots, image, image)[:m] for image in images]
    energies = store.sy + space.ranks.sum(np.array(local))  # G = S'AS.
    scale = energies.diagonal() ** -0.5
    energies = scale[:, None] * energies * scale
    values, basis = eigen((energies + energies.T) / 2)
    # The asymmetry of G shows how much H has changed between pairs. Smaller eigenvalues are not significant.
    kept = values > max(DEPENDENCE, np.abs(energies - energies.T).max())
    basis = scale[:, None] * basis[:, kept]
    core = basis / values[kept] @ basis.T  # G^-1 on the eigenvectors that are kept.
    plain = Pairs(space, rows, slots, np.ones(space.size))
    zero = np.zeros(m)

    def apply(r: Vector) -> Vector:
        a = core @ plain.project(r)[:m]
        s = plain.expand(np.r_[a, zero])
        z = inverse(r - omitted(s) - plain.expand(np.r_[zero, a]))
        b = space.sum(pairs.dots, rows, slots, omitted(z), z)
        return z + s - plain.expand(np.r_[core @ (b[:m] + b[m:]), zero])

    return apply
