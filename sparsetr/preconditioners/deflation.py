"""The curvature memory on top of another preconditioner.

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
    """`omitted` is the part of A that the pairs' y leave out."""
    rows, slots, m = store.rows, store.slots[: len(store.sy)], len(store.sy)
    if not m:
        return inverse
    local = [pairs.dots(0, space.size, rows, slots, image := omitted(rows[2 * k]), image)[:m] for k in slots]
    energies = store.sy + space.ranks.sum(np.array(local))
    scale = energies.diagonal() ** -0.5
    energies = scale[:, None] * energies * scale
    values, basis = eigen((energies + energies.T) / 2)
    # The asymmetry shows how much H has changed, and so how little energy still means something.
    kept = values > max(DEPENDENCE, np.abs(energies - energies.T).max())
    basis = scale[:, None] * basis[:, kept]
    core, plain, zero = basis / values[kept] @ basis.T, Pairs(space, rows, slots, np.ones(space.size)), np.zeros(m)

    def apply(r: Vector) -> Vector:
        a = core @ plain.project(r)[:m]
        s = plain.expand(np.r_[a, zero])
        z = inverse(r - omitted(s) - plain.expand(np.r_[zero, a]))
        b = space.sum(pairs.dots, rows, slots, omitted(z), z)
        return z + s - plain.expand(np.r_[core @ (b[:m] + b[m:]), zero])

    return apply
