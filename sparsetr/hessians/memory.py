"""The curvature memory: a model of H from the steps and the products that have been paid for.

It holds pairs (s, y), where y is Hs or the change of the gradient over the step s. The model is the BFGS update
of a diagonal by these pairs. A run of pairs that one symmetric H could have given enters as one block, so that
the model agrees with all of them. The steps also teach the diagonal (Gilbert and Lemaréchal, 1989).
"""

import numpy as np

from sparsetr.arrays import Arrays, Vector, section, sections
from sparsetr.hessians.equilibration import LEAST_WEIGHT
from sparsetr.hessians.store import PairStore
from sparsetr.kernels import pairs
from sparsetr.kernels.units import rescale
from sparsetr.linalg.box import Box
from sparsetr.linalg.lowrank import LowRank
from sparsetr.linalg.space import Space

# A pair with a smaller cosine between s and y would make the model nearly singular.
LEAST_COSINE = 1e-8
# The pairs hold the stiff directions, so the diagonal is for the others: this share of the usual y'y / s'y.
SOFTER = 0.5
# The spectrum is judged from this many pairs of one H. It is spread out if its median is above this share of its top.
EVIDENCE, SPREAD = 12, 0.1
# The pairs in a secant model; and the share of the room that a model for products fills, leaving some for the solve.
WINDOW, KEPT = 30, 0.75


class CurvatureMemory:
    """Holds at most `vectors` vectors, two to a pair.

    Attributes
    ----------
    base, scaled
        The diagonal that the pairs update, and whether its scale is known as well as its shape.
    known
        A diagonal part of H at the current point that the pairs leave out, or zero.
    useful
        False once the pairs have been given up, which leaves the diagonal.
    edition
        Rises whenever the models that were handed out become void.
    """

    def __init__(self, space: Space, vectors: int) -> None:
        self._space, self._store = space, PairStore(space, max(2, min(vectors // 2, 2 * space.global_size + 2)))
        self.base, self.scaled, self.useful, self.edition = space.weights, False, True, 0
        self.known: Vector | float = 0.0
        # Products since the last model; and steps for which the diagonal stays, because the pairs were fitted to it.
        self._heard = self._frozen = 0

    def rebase(self, weights: Vector) -> None:
        """Take the diagonal's shape from these weights."""
        self.base, self.scaled = weights, False

    def record(self, s: Vector, y: Vector) -> None:
        """Keep a pair if there is room. A model that is in use stays valid."""
        if self.useful:
            self._store.add(s, y)

    def hear(self, v: Vector, product: Vector) -> None:
        """Keep a product. The pairs are given up if a long solve shows that they are of little use."""
        self.record(v, product - self.known * v if np.ndim(self.known) else product)
        self._heard += 1
        if self._heard in (EVIDENCE, 2 * EVIDENCE) and self.useful and self.is_spread():
            self.clear(for_good=True)

    def learn(self, s: Vector, y: Vector, x: Vector, g: Vector, box: Box) -> None:
        """Keep the pair of a step to x, where the gradient is g, and fit the diagonal to it."""
        space, base, own = self._space, self._space.copy(self.base), self._space.copy(y)
        if self.scaled:
            space.each(pairs.unpinned, x, g, box.lower, box.upper, self.base, s, own)
        ss, sy, yy = space.sum(pairs.pair_terms, self.base, s, y, own)
        if not sy > LEAST_COSINE * np.sqrt(ss) * np.sqrt(yy) or not ss > 0:
            self.base = np.maximum(self.base / 2, LEAST_WEIGHT)  # The model has just overestimated the curvature.
            return
        self.record(s, y)
        if np.ndim(self.known):  # The rest of H may have no diagonal to speak of.
            self._heard += 1
            return
        self._frozen = max(self._frozen - 1, 0)
        if self.scaled and not self._frozen:
            space.each(pairs.updated_diagonal, self.base, s, own, ss, sy, base)
            yy = space.sum(pairs.pair_terms, base, s, y, own)[2]
        space.each(rescale, base, SOFTER * yy / sy if 0 < yy < np.inf else 1.0, LEAST_WEIGHT)
        self.base, self.scaled = base, True

    def model(self, secant: bool = False) -> LowRank | None:
        """The model, or None until it has a scale. It voids any earlier model.

        A `secant` model is rebuilt after every call, so it keeps few pairs. One for products keeps many, and its
        diagonal comes down to the least curvature that they show.
        """
        store, self.edition = self._store, self.edition + 1
        most = min(WINDOW if secant else int(KEPT * store.capacity), store.capacity - 1)
        if store.compress(most, self.base):
            self._frozen = WINDOW // 2
        labels = store.sort(most)
        ss, heard, self._heard = store.gram(self.base), self._heard, 0
        if (heard or not self.scaled) and labels.size:
            ritz = store.ritz_values(ss, labels) if heard else np.empty(0)
            if (
                0
                < (factor := ritz[0] if ritz.size else np.median(store.sy.diagonal() / ss.diagonal()))
                < (1.0 if np.ndim(self.known) else np.inf)
            ):
                self.base, self.scaled = np.clip(factor * self.base, LEAST_WEIGHT, 1 / LEAST_WEIGHT), True
                ss = store.gram(self.base)
        if not self.scaled or not np.isfinite(ss).all():
            return None
        diagonal = self.base + self.known if np.ndim(self.known) else self.base
        middle = pairs.middle_matrix(ss, store.sy, labels)
        return LowRank(self._space, store.rows, store.slots, self.base, diagonal, middle)

    def is_spread(self) -> bool:
        """Whether the pairs show a spectrum like a differential operator's, of which a few pairs capture little."""
        store, labels = self._store, self._store.runs()
        if np.count_nonzero(labels == 0) < EVIDENCE or self._space.global_size <= store.capacity:
            return False
        ritz = store.ritz_values(store.gram(self.base), labels)
        return bool(ritz.size and np.median(ritz) > SPREAD * ritz[-1] > 3 * ritz[0])

    def clear(self, for_good: bool = False) -> None:
        """Free the pairs."""
        self._store, self.useful = PairStore(self._space, self._store.capacity), not for_good

    def save(self) -> Arrays:
        flags = {"scaled": self.scaled, "useful": self.useful, "heard": self._heard, "frozen": self._frozen}
        return {"base": self.base, **flags, **sections(pairs=self._store.save())}

    def restore(self, saved: Arrays) -> None:
        self._store.restore(section(saved, "pairs"))
        self.base, self.scaled, self.useful = saved["base"], bool(saved["scaled"]), bool(saved["useful"])
        self._heard, self._frozen = int(saved["heard"]), int(saved["frozen"])
