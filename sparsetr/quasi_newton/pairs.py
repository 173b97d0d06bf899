"""The storage of the correction pairs (s, y) of limited-memory BFGS, and the choice of those that are worth keeping."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import reduce

import numpy as np

from sparsetr.arrays import Indices, Vector
from sparsetr.kernels import pairs
from sparsetr.linalg.dense import eigen
from sparsetr.linalg.lowrank import BLOCK, Pairs
from sparsetr.linalg.space import Space

# Pairs can come from one symmetric H if s_i'y_j and s_j'y_i agree to this fraction of their greatest possible size.
SYMMETRY = 0.02
# A pair is linearly dependent if less than this fraction of its s'y lies outside the span of the later ones.
DEPENDENCE = 1e-9


@dataclass(slots=True)
class PairStore:
    """Holds up to `capacity` pairs.

    Attributes
    ----------
    rows, slots
        Rows 2k and 2k + 1 are the s and the y in slot k. The slots in use are listed oldest first.
    sy
        The matrix S'Y, for as many of the pairs as `blocks` has seen.
    """

    capacity: int
    rows: Vector = field(default_factory=lambda: np.empty((0, 0)))
    slots: Indices = field(default_factory=lambda: np.empty(0, dtype=np.intp))
    sy: Vector = field(default_factory=lambda: np.empty((0, 0)))

    def add(self, s: Vector, y: Vector) -> None:
        """Keep a pair if there is room. No other pair moves."""
        count = self.slots.size
        if count == self.capacity:
            return
        if not len(self.rows):  # The system gives these rows memory only once they are written.
            self.rows = np.empty((2 * self.capacity, s.size))
        slot = np.bincount(self.slots, minlength=count + 1).argmin()
        self.rows[2 * slot], self.rows[2 * slot + 1] = s, y
        self.slots = np.concatenate([self.slots, [slot]])

    def gram(self, space: Space, initial: Vector) -> Vector:
        """Return S'B_0 S for the diagonal matrix B_0."""
        return space.ranks.sum(Pairs(space, self.rows, self.slots, initial).gram(1 / initial, both=False))

    def blocks(self, space: Space) -> Indices:
        """Group consecutive pairs into blocks that one symmetric H could have given, and return each pair's block.

        The latest block has the number 0. A pair that is dependent, or has no positive curvature, gets -1.
        """
        seen, slots = len(self.sy), self.slots
        if seen < slots.size:
            sy = np.zeros((slots.size, slots.size))
            for k in range(seen, slots.size):
                s, y = self.rows[2 * slots[k]], self.rows[2 * slots[k] + 1]
                both = reduce(np.add, space.pool.run(pairs.dots, space.size, self.rows, slots[: k + 1], y, s))
                sy[: k + 1, k], sy[k, : k + 1] = both[: k + 1], both[k + 1 :]
            sy = space.ranks.sum(sy)
            sy[:seen, :seen] = self.sy
            self.sy = sy
        return pairs.symmetric_blocks(self.sy, SYMMETRY, DEPENDENCE)

    def prune(self, space: Space, most: int) -> Indices:
        """Drop the dependent pairs, and then the oldest until `most` remain. Return the blocks of the others."""
        while True:
            blocks = self.blocks(space)
            if blocks.size <= most and blocks.min(initial=0) >= 0:
                return blocks
            kept = np.flatnonzero(blocks >= 0)[-most:]
            self.slots, self.sy = self.slots[kept], self.sy[kept].take(kept, axis=1)

    def compress(self, space: Space, most: int, initial: Vector) -> None:
        """If more than `most` pairs form one block, replace the older ones by Ritz pairs, as in a thick restart.

        A fifth of the room keeps the latest pairs. Three fifths go to the Ritz pairs in which H differs most from B_0.
        """
        if self.slots.size <= most:
            return
        blocks = self.prune(space, self.capacity)
        block = np.flatnonzero(blocks == 0)
        if blocks.size <= most or block.size < max(0.9 * most, 5):
            return
        older, latest = np.split(block, [-max(int(0.2 * most), 1)])
        values, combinations = self._ritz_pairs(self.gram(space, initial), older)
        combinations = combinations[:, np.argsort(np.abs(np.log(values)))[-int(0.6 * most) :]]
        count, sources = combinations.shape[1], 2 * self.slots[older]
        for start in range(0, space.size, BLOCK):
            for half in (self.rows[:, start : start + BLOCK], self.rows[1:, start : start + BLOCK]):
                half[sources[:count]] = combinations.T @ half[sources]
        self.slots, self.sy = self.slots[np.r_[older[:count], latest]], np.empty((0, 0))

    def ritz_values(self, ss: Vector, blocks: Indices) -> Vector:
        """Return the rising Ritz values of H against B_0, on the larger of the last two blocks. `ss` is S'B_0 S."""
        larger = np.argmax(np.bincount(blocks[blocks >= 0])[:2])
        return self._ritz_pairs(ss, np.flatnonzero(blocks == larger))[0]

    def _ritz_pairs(self, ss: Vector, block: Indices) -> tuple[Vector, Vector]:
        """Solve (S'Y)c = lambda (S'B_0 S)c on these pairs. Return the rising values lambda, and the vectors c."""
        scale = self.sy.diagonal()[block] ** -0.5
        sy, ss = (scale[:, None] * matrix[np.ix_(block, block)] * scale for matrix in (self.sy, ss))
        curvatures, basis = eigen((sy + sy.T) / 2)
        independent = curvatures > DEPENDENCE
        basis = basis[:, independent] / np.sqrt(curvatures[independent])
        reciprocals, rotation = eigen(basis.T @ ss @ basis)
        order = np.flatnonzero(reciprocals > 0)[::-1]
        return 1 / reciprocals[order], scale[:, None] * basis @ rotation[:, order]

    def add_to_images(self, product: Callable[[Vector], Vector]) -> None:
        """Replace the y of each pair by y + product(s)."""
        for slot in self.slots:
            self.rows[2 * slot + 1] += product(self.rows[2 * slot])
        self.sy = np.empty((0, 0))

    def transform(self, factor: float, shift: Vector) -> None:
        """Replace the y of each pair by factor y + shift s."""
        for slot in self.slots:
            self.rows[2 * slot + 1] *= factor
        self.add_to_images(lambda s: shift * s)

    def combination(self, space: Space) -> tuple[Vector, Vector]:
        """Return the sum of the pairs in the latest block, each scaled so that s'y = 1."""
        s, y = space.copy(0.0), space.copy(0.0)
        for k in np.flatnonzero(self.blocks(space) == 0):
            weight, row = self.sy[k, k] ** -0.5, 2 * self.slots[k]
            space.combine(1.0, s, weight, self.rows[row], out=s)
            space.combine(1.0, y, weight, self.rows[row + 1], out=y)
        return s, y

    def packed(self) -> "PairStore":
        """Return a copy that has the pairs in order and no empty rows, as a checkpoint holds them."""
        rows = self.rows.take(np.add.outer(2 * self.slots, [0, 1]).ravel(), axis=0)
        return PairStore(self.capacity, rows, np.arange(self.slots.size), self.sy)

    def resized(self, capacity: int) -> "PairStore":
        """Return a store of this capacity with the latest pairs that fit."""
        store = PairStore(capacity, sy=self.sy if self.slots.size <= capacity else np.empty((0, 0)))
        for slot in self.slots[-capacity:]:
            store.add(self.rows[2 * slot], self.rows[2 * slot + 1])
        return store
