"""Limited-memory BFGS in compact form (Byrd, Nocedal and Schnabel, 1994), in the metric W."""

import numpy as np

from sparsetr.arrays import Arrays, Vector
from sparsetr.linalg.dense import pseudo_inverse
from sparsetr.linalg.lowrank import LowRank
from sparsetr.linalg.space import Space

# A pair with a smaller cosine between s and y would make the model nearly singular, and is skipped.
LEAST_COSINE = 1e-8


class Secants:
    """The latest pairs of a step s and the change y of the gradient, in at most `vectors` vectors."""

    def __init__(self, space: Space, vectors: int) -> None:
        self.capacity, self._steps = max(1, vectors // 2), 0
        # A ring: rows 2i and 2i + 1 are Ws and y, scaled to |s| = 1.
        self._rows = np.empty((2 * self.capacity, space.size))
        # Entry (i, j) of these is s_i'Ws_j and s_i'y_j, where pair i is no older than pair j.
        self._ss = np.zeros((self.capacity, self.capacity))
        self._sy = np.zeros((self.capacity, self.capacity))
        self.restart(space)

    def restart(self, space: Space) -> None:
        """Forget the pairs, and work in the inner product of `space` from now on."""
        self.space, self.sigma, self._recorded = space, np.nan, 0

    @property
    def overdue(self) -> bool:
        """Whether the steps so far would have paid for several whole Hessians, as when scaling is very bad."""
        return self._steps > 50 + 5 * self.space.global_size

    def record(self, s: Vector, y: Vector) -> None:
        weights = self.space.weights
        ss, sy, yy = self.space.dots((s, s, weights), (s, y), (y, y / weights))
        if not sy > LEAST_COSINE * np.sqrt(ss) * np.sqrt(yy) > 0:
            # The model has just overestimated the curvature.
            self.sigma /= 2
            return
        slot, length = self._recorded % self.capacity, np.sqrt(ss)
        self._recorded, self._steps = self._recorded + 1, self._steps + 1
        self.sigma = yy / sy
        unit = s / length
        self._rows[2 * slot], self._rows[2 * slot + 1] = weights * unit, y / length
        count = min(self._recorded, self.capacity)
        dots = self.space.gram(self._rows[: 2 * count], unit)
        self._ss[slot, :count] = self._ss[:count, slot] = dots[0::2]
        self._sy[slot, :count] = dots[1::2]

    def model(self) -> LowRank | None:
        """The model of H, or None while no positive curvature has been seen."""
        if not self._recorded:
            return None
        count = min(self._recorded, self.capacity)
        age = (self._recorded - 1 - np.arange(count)) % self.capacity
        ss, sy = self._ss[:count, :count], self._sy[:count, :count]
        lower = np.where(age[:, None] < age, sy, 0.0) / self.sigma
        middle = np.empty((2 * count, 2 * count))
        middle[0::2, 0::2], middle[0::2, 1::2] = -ss / self.sigma, -lower
        middle[1::2, 0::2], middle[1::2, 1::2] = -lower.T, np.diag(sy.diagonal())
        scale = 1.0 / np.sqrt(np.abs(middle.diagonal()))
        if not np.isfinite(scale).all() or not np.isfinite(middle).all():
            return None
        core = scale[:, None] * pseudo_inverse(scale[:, None] * middle * scale) * scale
        return LowRank(self.space, self.sigma, self._rows[: 2 * count], core, middle)

    def save(self) -> Arrays:
        rows = self._rows[: 2 * self._recorded]
        counts = {"recorded": self._recorded, "steps": self._steps}
        return {"rows": rows, "sigma": self.sigma, "ss": self._ss, "sy": self._sy, **counts}

    def restore(self, saved: Arrays) -> None:
        if len(saved["ss"]) == self.capacity:
            self._rows[: len(saved["rows"])] = saved["rows"]
            self._recorded, self.sigma = int(saved["recorded"]), float(saved["sigma"])
            self._ss, self._sy, self._steps = saved["ss"], saved["sy"], int(saved["steps"])
