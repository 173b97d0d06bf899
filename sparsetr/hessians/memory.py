"""The curvature memory: a model of H from every product and step that has been paid for.

The pairs (v, Hv) are compressed to Ritz pairs (V, Y) with V'WV = I and V'Y = diag(theta). The model is the
block BFGS update of a multiple of the metric W:

    B = sigma (W - WV V'W) + Y diag(1 / theta) Y'.

It suits a compact operator plus a regulariser, whose spectrum falls quickly to a cluster.
"""

import numpy as np

from sparsetr.arrays import Arrays, Vector
from sparsetr.hessians.equilibration import log_spread
from sparsetr.linalg.dense import eigen
from sparsetr.linalg.lowrank import BLOCK, LowRank, weighted_gram
from sparsetr.linalg.space import Space

# A direction this close to the span of the others holds more round-off than curvature.
DEPENDENCE = 1e-5
# The spectrum is judged once a solve has taken this many products, and again at twice as many.
EVIDENCE = 12
# It is too spread out to model if its median is above this share of its top, with a tail below.
SPREAD = 0.1
# If old and new pairs disagree by this much, H has changed and the old ones are dropped.
DISAGREEMENT = 0.3
# The share of the room that compressed pairs may fill. The rest is for the next solve.
KEPT = 0.75
# sigma is this share of the least Ritz value, which approaches the cluster from above.
BELOW_LEAST = 0.9


class CurvatureMemory:
    """Holds at most `vectors` vectors, two to a pair. With `always`, it serves an assembled H too.

    Attributes
    ----------
    edition
        Rises whenever the models that were handed out become void.
    """

    def __init__(self, space: Space, vectors: int, always: bool = False) -> None:
        self.capacity = max(1, min(vectors // 2, 2 * space.global_size))
        self.always, self.edition = always, 0
        self.restart(space)

    def restart(self, space: Space) -> None:
        """Forget everything, and work in the inner product of `space` from now on."""
        self.space = space
        self.useful = True
        self.sigma = np.nan
        # Rows 2i and 2i + 1 are Wv and Hv. The first `len(self._ritz)` pairs are compressed.
        self._rows = np.empty((0, space.size))
        self._count = 0
        self._ritz = np.empty(0)

    def adapt(self, space: Space) -> None:
        """Start again in `space`, unless its units are much like those of the pairs."""
        if self.always and log_spread(space, space.weights / self.space.weights) > 1.0:
            self.restart(space)

    @property
    def in_use(self) -> bool:
        return self.useful and not np.isnan(self.sigma)

    def record(self, v: Vector, product: Vector) -> None:
        """Keep a pair if there is room. A model that is in use stays valid."""
        if not self.useful or self._count == self.capacity:
            return
        if len(self._rows) < 2 * self.capacity:
            # Rows take up memory only once they are written.
            self._rows, held = np.empty((2 * self.capacity, self.space.size)), self._rows
            self._rows[: len(held)] = held
        np.multiply(v, self.space.weights, out=self._rows[2 * self._count])
        self._rows[2 * self._count + 1] = product
        self._count += 1
        if self._count - self._ritz.size in (EVIDENCE, 2 * EVIDENCE):
            self._analyse()

    def model(self) -> LowRank | None:
        """The model of H, or None while no positive curvature has been seen. It voids any earlier model."""
        if self._count > self._ritz.size:
            self._compress(*self._analyse())
        if np.isnan(self.sigma):
            return None
        core = np.column_stack([np.full(self._count, -self.sigma), 1.0 / self._ritz]).ravel()
        return LowRank(self.space, self.sigma, self._rows[: core.size], np.diag(core), np.diag(1.0 / core))

    def _analyse(self) -> tuple[Vector, Vector]:
        """The Ritz pairs. The memory steps aside if their values are spread like a differential operator's."""
        gram = weighted_gram(self.space, self._rows[: 2 * self._count], 1.0 / self.space.weights)
        ritz, mix = _ritz_pairs(np.nan_to_num(gram), self._ritz.size)
        # While solves are short the memory is doing its job, whatever the values look like.
        long_solve = self._count - self._ritz.size >= EVIDENCE or self._count == self.capacity
        enough = long_solve and ritz.size > 2 and self.space.global_size > self.capacity
        if enough and np.median(ritz) > SPREAD * ritz[0] > 3 * ritz[-1]:
            self.useful, self.sigma, self._count = False, float(np.mean(ritz)), 0
            self._rows, self._ritz = np.empty((0, self.space.size)), np.empty(0)
            return self._ritz, mix[:0, :0]
        return ritz, mix

    def _compress(self, ritz: Vector, mix: Vector) -> None:
        rows, keep = self._rows[: 2 * self._count], int(KEPT * self.capacity)
        self.edition += 1
        if ritz.size:
            self.sigma = BELOW_LEAST * ritz[min(keep, ritz.size - 1)]
        self._ritz, mix = ritz[:keep], mix[:, :keep]
        self._count = self._ritz.size
        for start in range(0, self.space.size, BLOCK):
            for half in (rows[0::2, start : start + BLOCK], rows[1::2, start : start + BLOCK]):
                half[: self._count] = mix.T @ half

    def save(self) -> Arrays:
        return {
            "rows": self._rows[: 2 * self._count],
            "ritz": self._ritz,
            "sigma": self.sigma,
            "useful": self.useful,
        }

    def restore(self, saved: Arrays) -> None:
        self._rows, self._ritz = saved["rows"][: 2 * self.capacity], saved["ritz"][: self.capacity]
        self._count = len(self._rows) // 2
        self.sigma, self.useful = float(saved["sigma"]), bool(saved["useful"])


def _ritz_pairs(gram: Vector, old: int) -> tuple[Vector, Vector]:
    """The positive Ritz values, largest first, and the combinations of the pairs that give their vectors."""
    vv, vy = gram[0::2, 0::2], gram[0::2, 1::2]
    lengths = np.sqrt(vv.diagonal())
    scale = np.where(lengths > 0, 1.0 / lengths, 0.0)
    vv, vy = (scale[:, None] * block * scale for block in (vv, vy))
    # v_i'Hv_j = v_j'Hv_i if H is constant, so the asymmetry measures how much it has changed.
    sizes = np.sqrt(np.abs(vy.diagonal()))
    asymmetry = np.nan_to_num(np.abs(vy - vy.T) / np.outer(sizes, sizes), posinf=0.0)
    first = old if asymmetry[:old, old:].max(initial=0.0) > DISAGREEMENT else 0
    noise = min(max(DEPENDENCE, asymmetry[first:, first:].max(initial=0.0)), DISAGREEMENT)
    spread, basis = eigen(vv[first:, first:])
    independent = spread > noise**2
    basis = basis[:, independent] / np.sqrt(spread[independent])
    basis = np.vstack([np.zeros((first, basis.shape[1])), basis])
    ritz, rotation = eigen(basis.T @ ((vy + vy.T) / 2) @ basis)
    positive = np.flatnonzero(ritz > 1e-15 * ritz.max(initial=0.0))[::-1]
    return ritz[positive], scale[:, None] * (basis @ rotation[:, positive])
