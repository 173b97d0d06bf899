"""The curvature memory: a model of H from every product and step that has been paid for.

The pairs (v, Hv) are compressed to Ritz pairs (V, Y) with V'WV = I and V'Y = diag(theta). The model is the
block BFGS update of a multiple of the metric W:

    B = sigma (W - WV V'W) + Y diag(1 / theta) Y'.

It suits a compact operator plus a regulariser, whose spectrum falls quickly to a cluster.
"""

import numpy as np
import scipy.linalg

from sparsetr.arrays import Arrays, Vector
from sparsetr.linalg.lowrank import LowRank, weighted_gram
from sparsetr.linalg.space import Space

# A direction this close to the span of the others holds more round-off than curvature.
DEPENDENCE = 1e-5
# The spectrum is judged once there are this many Ritz values.
EVIDENCE = 20
# It is too spread out to model if its median is above this share of its top, with a tail below.
SPREAD = 0.1
# If old and new pairs disagree by this much, H has changed and the old ones are dropped.
DISAGREEMENT = 0.3
# sigma is this share of the least Ritz value, which approaches the cluster from above.
BELOW_LEAST = 0.9


class CurvatureMemory:
    """Holds at most `vectors` vectors, two to a pair."""

    def __init__(self, space: Space, vectors: int) -> None:
        self.space = space
        self.capacity = max(1, min(vectors // 2, 2 * space.global_size))
        self.useful = True
        self.sigma = np.nan
        # Rows 2i and 2i + 1 are Wv and Hv. The first `len(self._ritz)` pairs are compressed.
        self._rows = np.empty((0, space.size))
        self._count = 0
        self._ritz = np.empty(0)

    def record(self, v: Vector, product: Vector) -> None:
        if self.useful and (self._count == self.capacity or self._count == EVIDENCE > self._ritz.size):
            self._compress(keep=3 * self.capacity // 4)
        if not self.useful:
            return
        if 2 * self._count == len(self._rows):
            # Most memories that will step aside do so while they are small.
            grown = np.empty((2 * min(self.capacity, max(EVIDENCE, 4 * self._count)), self.space.size))
            grown[: len(self._rows)] = self._rows
            self._rows = grown
        np.multiply(v, self.space.weights, out=self._rows[2 * self._count])
        self._rows[2 * self._count + 1] = product
        self._count += 1

    def model(self) -> LowRank | None:
        """The model of H, or None while no positive curvature has been seen."""
        if self._count > self._ritz.size:
            self._compress(keep=self.capacity)
        if np.isnan(self.sigma):
            return None
        core = np.column_stack([np.full(self._count, -self.sigma), 1.0 / self._ritz]).ravel()
        return LowRank(self.space, self.sigma, self._rows[: core.size], np.diag(core), np.diag(1.0 / core))

    def _compress(self, keep: int) -> None:
        rows, old = self._rows[: 2 * self._count], self._ritz.size
        gram = weighted_gram(self.space, rows, 1.0 / self.space.weights)
        self._ritz, mix = _ritz_pairs(np.nan_to_num(gram), old)
        if self._ritz.size:
            self.sigma = BELOW_LEAST * self._ritz[min(keep, self._ritz.size - 1)]
        if self._spread_out():
            self.useful, self.sigma, keep = False, float(np.mean(self._ritz)), 0
            self._rows = np.empty((0, self.space.size))
        self._ritz, mix = self._ritz[:keep], mix[:, :keep]
        self._count = self._ritz.size
        for start in range(0, self.space.size, 4096):
            for half in (rows[0::2, start : start + 4096], rows[1::2, start : start + 4096]):
                half[: self._count] = mix.T @ half

    def _spread_out(self) -> bool:
        """Whether the spectrum looks like a differential operator's, which no few vectors capture."""
        ritz = self._ritz
        if ritz.size < min(EVIDENCE, self.capacity) - 2 or self.space.global_size <= self.capacity:
            return False
        return ritz.size > 2 and np.median(ritz) > SPREAD * ritz[0] > 3 * ritz[-1]

    def save(self) -> Arrays:
        return {"rows": self._rows[: 2 * self._count], "ritz": self._ritz, "sigma": self.sigma, "useful": self.useful}

    def restore(self, saved: Arrays) -> None:
        self._rows, self._ritz = saved["rows"][: 2 * self.capacity], saved["ritz"][: self.capacity]
        self._count = len(self._rows) // 2
        self.sigma, self.useful = float(saved["sigma"]), bool(saved["useful"])


def _ritz_pairs(gram: Vector, old: int) -> tuple[Vector, Vector]:
    """The positive Ritz values, largest first, and the combinations of the pairs that give their vectors."""
    vv, vy, yy = gram[0::2, 0::2], gram[0::2, 1::2], gram[1::2, 1::2]
    lengths = np.sqrt(vv.diagonal())
    scale = np.where(lengths > 0, 1.0 / lengths, 0.0)
    vv, vy = (scale[:, None] * block * scale for block in (vv, vy))
    # v_i'Hv_j = v_j'Hv_i if H is constant, so the asymmetry measures how much it has changed.
    sizes = np.sqrt(np.abs(vy.diagonal()))
    asymmetry = np.nan_to_num(np.abs(vy - vy.T) / np.outer(sizes, sizes), posinf=0.0)
    first = old if asymmetry[:old, old:].max(initial=0.0) > DISAGREEMENT else 0
    noise = min(max(DEPENDENCE, asymmetry[first:, first:].max(initial=0.0)), DISAGREEMENT)
    spread, basis = scipy.linalg.eigh(vv[first:, first:], check_finite=False)
    independent = spread > noise**2
    basis = basis[:, independent] / np.sqrt(spread[independent])
    basis = np.vstack([np.zeros((first, basis.shape[1])), basis])
    ritz, rotation = np.linalg.eigh(basis.T @ ((vy + vy.T) / 2) @ basis)
    positive = np.flatnonzero(ritz > 1e-15 * ritz.max(initial=0.0))[::-1]
    return ritz[positive], scale[:, None] * (basis @ rotation[:, positive])
