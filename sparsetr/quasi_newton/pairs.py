"""The pairs (s, y) of the curvature memory: where they are kept, and which of them are worth their room."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import reduce

import numpy as np

from sparsetr.arrays import Indices, Vector
from sparsetr.kernels import pairs
from sparsetr.linalg.dense import eigen
from sparsetr.linalg.lowrank import BLOCK, Pairs
from sparsetr.linalg.space import Space

# Pairs belong to one H if s_i'y_j and s_j'y_i agree to this share of their greatest possible size.
ONE_HESSIAN = 0.02
# A pair with less than this share of its energy outside the span of later ones holds only round-off.
DEPENDENCE = 1e-9
# The shares of the room that compression fills: with Ritz pairs, and with the latest pairs as they are.
RITZ, LATEST = 0.6, 0.2


@dataclass(slots=True)
class PairStore:
    """Up to `capacity` pairs.

    Attributes
    ----------
    rows, slots
        Rows 2k and 2k + 1 are the s and the y in slot k. The slots are listed oldest first.
    sy
        s_i'y_j, for as many of the pairs as have been looked at.
    """

    capacity: int
    rows: Vector = field(default_factory=lambda: np.empty((0, 0)))
    slots: Indices = field(default_factory=lambda: np.empty(0, dtype=np.intp))
    sy: Vector = field(default_factory=lambda: np.empty((0, 0)))

    def add(self, s: Vector, y: Vector) -> None:
        """Keep a pair if there is room. No other pair moves."""
        if (count := self.slots.size) == self.capacity:
            return
        if not len(self.rows):  # Rows take up memory only once they are written.
            self.rows = np.empty((2 * self.capacity, s.size))
        slot = np.bincount(self.slots, minlength=count + 1).argmin()
        self.rows[2 * slot], self.rows[2 * slot + 1] = s, y
        self.slots = np.concatenate([self.slots, [slot]])

    def gram(self, space: Space, base: Vector) -> Vector:
        """S'DS for the diagonal D."""
        return space.ranks.sum(Pairs(space, self.rows, self.slots, base).gram(1 / base, both=False))

    def runs(self, space: Space) -> Indices:
        """For each pair, the number of its run of pairs from one H: 0 for the latest, and -1 if it adds nothing."""
        old, slots = len(self.sy), self.slots
        if old < slots.size:
            new = np.zeros((slots.size, slots.size))
            for k in range(old, slots.size):
                s, y = self.rows[2 * slots[k]], self.rows[2 * slots[k] + 1]
                both = reduce(np.add, space.pool.run(pairs.dots, space.size, self.rows, slots[: k + 1], y, s))
                new[: k + 1, k], new[k, : k + 1] = both[: k + 1], both[k + 1 :]
            new = space.ranks.sum(new)
            new[:old, :old], self.sy = self.sy, new
        return pairs.runs(self.sy, ONE_HESSIAN, DEPENDENCE)

    def sort(self, space: Space, most: int) -> Indices:
        """Drop the pairs that add nothing, and then the oldest. Return the runs of the others."""
        while True:
            labels = self.runs(space)
            if labels.size <= most and labels.min(initial=0) >= 0:
                return labels
            kept = np.flatnonzero(labels >= 0)[-most:]
            self.slots, self.sy = self.slots[kept], self.sy[kept].take(kept, axis=1)

    def compress(self, space: Space, most: int, base: Vector) -> None:
        """If too many pairs are all from one H, keep the directions in which it differs most from the diagonal."""
        if self.slots.size <= most or (labels := self.sort(space, self.capacity)).size <= most:
            return
        if (run := np.flatnonzero(labels == 0)).size < max(0.9 * most, 5):
            return
        old, latest = np.split(run, [-max(int(LATEST * most), 1)])
        values, mix = self._ritz_pairs(self.gram(space, base), old)
        mix = mix[:, np.argsort(np.abs(np.log(values)))[-int(RITZ * most) :]]
        sources = 2 * self.slots[old]
        for start in range(0, space.size, BLOCK):
            for half in (self.rows[:, start : start + BLOCK], self.rows[1:, start : start + BLOCK]):
                half[sources[: mix.shape[1]]] = mix.T @ half[sources]
        self.slots, self.sy = self.slots[np.r_[old[: mix.shape[1]], latest]], np.empty((0, 0))

    def ritz_values(self, ss: Vector, labels: Indices) -> Vector:
        """Those of H against the diagonal of `ss`, on the longer of the last two runs, in rising order."""
        return self._ritz_pairs(ss, np.flatnonzero(labels == np.argmax(np.bincount(labels[labels >= 0])[:2])))[0]

    def _ritz_pairs(self, ss: Vector, run: Indices) -> tuple[Vector, Vector]:
        """The Ritz values on these pairs, and the combinations of the pairs that give their vectors."""
        scale = self.sy.diagonal()[run] ** -0.5
        sy, ss = (scale[:, None] * matrix[np.ix_(run, run)] * scale for matrix in (self.sy, ss))
        energies, basis = eigen((sy + sy.T) / 2)
        basis = basis[:, energies > DEPENDENCE] / np.sqrt(energies[energies > DEPENDENCE])
        softness, rotation = eigen(basis.T @ ss @ basis)
        order = np.flatnonzero(softness > 0)[::-1]
        return 1 / softness[order], scale[:, None] * basis @ rotation[:, order]

    def absorb(self, product: Callable[[Vector], Vector]) -> None:
        """Add this product with s to each y."""
        for slot in self.slots:
            self.rows[2 * slot + 1] += product(self.rows[2 * slot])
        self.sy = np.empty((0, 0))

    def packed(self) -> "PairStore":
        """A copy without the empty rows, for a checkpoint."""
        rows = self.rows.take(np.add.outer(2 * self.slots, [0, 1]).ravel(), axis=0)
        return PairStore(self.capacity, rows, np.arange(self.slots.size), self.sy)

    def resized(self, capacity: int) -> "PairStore":
        """The latest pairs that fit in this capacity, with room for more."""
        store = PairStore(capacity, sy=self.sy if self.slots.size <= capacity else np.empty((0, 0)))
        for slot in self.slots[-capacity:]:
            store.add(self.rows[2 * slot], self.rows[2 * slot + 1])
        return store
