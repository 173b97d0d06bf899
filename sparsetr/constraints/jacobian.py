"""The Jacobian of all the rows, in the free variables.

Over MPI each rank holds its own columns. A vector with an entry for each row is whole, and the same, on every rank.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import TypeGuard

import numpy as np
from scipy.sparse import csr_array, issparse, vstack

from sparsetr.arrays import Indices, Matrix, Vector
from sparsetr.kernels.vectors import dot
from sparsetr.linalg.space import Space
from sparsetr.linalg.threads import ThreadPool
from sparsetr.preconditioners.base import Inverse

# The random products from which the sizes of an operator's rows are estimated.
ROW_PROBES = 3


class Invertible(ABC):
    """An operator J that knows the problem well enough to precondition its Newton systems."""

    @abstractmethod
    def penalised_inverse(self, weights: Vector, shift: Vector) -> Inverse:
        """About the inverse of H + diag(shift) + J'diag(weights)J. The shift of a fixed variable is infinite."""


@dataclass(frozen=True)
class Implicit:
    """Rows that are known only by their products, and perhaps an `Invertible`'s inverse in the free variables."""

    rows: int
    times: Callable[[Vector], Vector]
    transposed: Callable[[Vector], Vector]
    inverse: Callable[[Vector, Vector], Inverse] | None = None
    probes: list[Vector] = field(default_factory=list)


@dataclass(frozen=True)
class ConstraintJacobian:
    """`blocks` has a matrix or an `Implicit` for each constraint, whose rows are the matching one of `slices`."""

    space: Space
    blocks: tuple[Matrix | Implicit, ...]
    slices: tuple[slice, ...]

    def times(self, v: Vector) -> Vector:
        return self.space.ranks.sum(np.concatenate([local_product(self.space.pool, block, v) for block in self.blocks]))

    def pulled(self, y: Vector, g: Vector | float = 0.0) -> Vector:
        """g + J'y."""
        if isinstance(g, np.ndarray) and y.size == 1 and y[0] and _is_row(row := self.blocks[0]):
            return self.space.combine(1.0, g, y[0], row[0])
        total = self.space.copy(g)
        for block, transpose, rows in zip(self.blocks, self._transposes, self.slices, strict=True):
            if not y[rows].any():
                continue
            if _is_row(block):
                self.space.combine(1.0, total, y[rows][0], block[0], out=total)
            else:
                total += block.transposed(y[rows]) if isinstance(block, Implicit) else transpose @ y[rows]
        return total

    def reach(self, moves: Vector) -> Vector:
        """Return about the most that each row changes if the variables move this far, which is |J| times `moves`."""
        parts = [
            np.max([np.abs(image) for image in self._probes(block, moves)], axis=0)
            if isinstance(block, Implicit)
            else local_product(self.space.pool, block, moves)
            for block in self._magnitudes
        ]
        return self.space.ranks.sum(np.concatenate(parts))

    def norms(self, moves: Vector) -> Vector:
        """Return the 2-norm of each row of J diag(moves)."""
        parts = [
            np.mean([image**2 for image in self._probes(block, moves)[1:]], axis=0)
            if isinstance(block, Implicit)
            else local_product(self.space.pool, block, moves**2)
            for block in self._squares
        ]
        return np.sqrt(self.space.ranks.sum(np.concatenate(parts)))

    def influence(self, moves: Vector, least: Vector) -> Vector:
        """Return the norm of each column, once each row is divided by its `norms`, or by `least` if that is more."""
        sizes, total = np.maximum(self.norms(moves), least), np.zeros(moves.size)
        weights = np.divide(1.0, sizes**2, out=np.zeros(sizes.size), where=sizes > 1e-140)
        for block, rows in zip(self._squares, self.slices, strict=True):
            if not isinstance(block, Implicit):
                total += weights[rows] @ block
        return np.sqrt(total)

    def _probes(self, block: Implicit, moves: Vector) -> list[Vector]:
        """Return the products with these moves, and with random signs on them. Earlier ones serve again, rescaled."""
        length = np.sqrt(self.space.dot(moves, moves))
        if not length:
            return [np.zeros(block.rows)] * 2
        if not block.probes:
            signs = [np.where(self.space.random(10 + k) < 0.5, -1.0, 1.0) for k in range(ROW_PROBES)]
            block.probes.extend(block.times(sign * moves) / length for sign in (np.ones(1), *signs))
        return [length * image for image in block.probes]

    @cached_property
    def _magnitudes(self) -> list[Matrix | Implicit]:
        return [block if isinstance(block, Implicit) else abs(block) for block in self.blocks]

    @cached_property
    def _squares(self) -> list[Matrix | Implicit]:
        return [block if isinstance(block, Implicit) else block * block for block in self.blocks]

    @cached_property
    def _transposes(self) -> list[Matrix]:
        return [None if isinstance(block, Implicit) else block.T for block in self.blocks]

    @cached_property
    def implicit(self) -> Indices:
        """Whether each row is known only by its products."""
        lengths = [rows.stop - rows.start for rows in self.slices]
        return np.repeat([isinstance(block, Implicit) for block in self.blocks], lengths)

    @property
    def unpreconditioned(self) -> list[int]:
        """The number of rows of each implicit block that brings no inverse."""
        return [block.rows for block in self.blocks if isinstance(block, Implicit) and block.inverse is None]

    @cached_property
    def inverse(self) -> Callable[[Vector, Vector], Inverse] | None:
        """That of the implicit rows if they are one block, as a function of the weights of all rows and a shift."""
        implicit = [block for block in self.blocks if isinstance(block, Implicit)]
        if len(implicit) != 1 or (own := implicit[0].inverse) is None:
            return None
        rows = self.implicit
        return lambda weights, shift: own(weights[rows], shift)

    def formed(self, chosen: Indices) -> Matrix:
        """Return the rows of this mask. Each that is implicit takes a product."""
        if not (chosen & self.implicit).any():
            return self.entries(chosen)
        return np.array([self.pulled(1.0 * (np.arange(chosen.size) == i)) for i in np.flatnonzero(chosen)])

    def entries(self, chosen: Indices) -> Matrix:
        """The rows of this mask, of which none may be implicit. They are dense if all their blocks are."""
        parts = [
            block if chosen[rows].all() else block[np.flatnonzero(chosen[rows])]
            for block, rows in zip(self.blocks, self.slices, strict=True)
            if chosen[rows].any() and not isinstance(block, Implicit)
        ]
        if len(parts) == 1:
            return parts[0]
        if any(issparse(part) for part in parts):
            return csr_array(vstack([csr_array(part) for part in parts]))
        return np.concatenate([np.empty((0, self.space.size)), *parts])


def local_product(pool: ThreadPool, block: Matrix | Implicit, v: Vector) -> Vector:
    """This rank's part of a block's product with v."""
    if _is_row(block):
        return np.array([sum(pool.run(dot, v.size, block[0], v))])
    return block.times(v) if isinstance(block, Implicit) else block @ v


def _is_row(block: Matrix | Implicit) -> TypeGuard[Vector]:
    """Whether it is a single dense row, for which BLAS's threads would only get in the way of ours."""
    return isinstance(block, np.ndarray) and len(block) == 1
