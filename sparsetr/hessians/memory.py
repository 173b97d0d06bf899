"""The curvature memory: a model of H from the steps and the products that have been paid for.

It holds pairs (s, y), where y is Hs or the change of the gradient over the step s. The model is the BFGS update
of a diagonal by these pairs. A run of pairs that one symmetric H could have given enters as one block, so that
the model agrees with all of them. The steps also teach the diagonal (Gilbert and Lemaréchal, 1989).
"""

import numpy as np

from sparsetr.arrays import Arrays, Vector, section, sections
from sparsetr.hessians.equilibration import LEAST_WEIGHT
from sparsetr.hessians.matrices import AssembledHessian
from sparsetr.hessians.store import DEPENDENCE, PairStore
from sparsetr.kernels import pairs
from sparsetr.kernels.units import rescale
from sparsetr.linalg.box import Box
from sparsetr.linalg.dense import eigen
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
# The learnt diagonal is used once it has fitted new pairs better than the units do: by this logarithm, on average
# over about so many steps. Where the variables are alike, its scatter would only break up clusters of eigenvalues.
MERIT, PATIENCE = 0.2, 10
# A matrix with at least the reciprocal of this share of the curvature is a good preconditioner by itself.
CLOSE = 3.0
SAVED = "base", "scaled", "useful", "needed", "_plain", "_learnt", "_merit", "_stepped", "_heard", "_frozen"


class CurvatureMemory:
    """Holds at most `vectors` vectors, two to a pair.

    Attributes
    ----------
    base, scaled
        The diagonal that the pairs update, and whether its scale is known as well as its shape.
    known, part
        A diagonal and a sparse matrix, or None: parts of H at the current point that the pairs leave out.
    needed
        Whether the model has been stepped on, or a solve has been long. Until then another preconditioner will do.
    useful
        False once the pairs have been given up, which leaves the diagonal.
    edition
        Rises whenever the models that were handed out become void.
    """

    def __init__(self, space: Space, vectors: int) -> None:
        self._space, self.store = space, PairStore(space, max(2, min(vectors // 2, 2 * space.global_size + 2)))
        self.useful, self.needed, self.edition, self._stepped = True, False, 0, False
        self.rebase(space.weights)
        self.known: Vector | None = None
        self.part: AssembledHessian | None = None
        # Products since the last model; and steps for which the diagonal stays, because the pairs were fitted to it.
        self._heard = self._frozen = 0

    @property
    def diagonal(self) -> Vector:
        return self.base if self.known is None else self.base + self.known

    def rebase(self, weights: Vector) -> None:
        """Take the diagonal's shape from these weights."""
        self.base = self._plain = self._learnt = weights
        self.scaled, self._merit = False, 0.0

    def know(self, diagonal: Vector | None, matrix: AssembledHessian | None) -> None:
        """Hear of the parts of H that are known at a new point."""
        self.known, self.part = diagonal, matrix

    def part_exceeds_h(self) -> bool:
        """Whether, in some direction of the latest pairs, H clearly has less curvature than `part`."""
        if self.part is None or not self.store.runs().size:
            return False
        latest = self.store.slots[-EVIDENCE:]
        rest, steps = self.store.sy[-EVIDENCE:, -EVIDENCE:], self.store.rows[2 * latest]
        margins = rest + self._space.gram(steps, np.array([self.part.product(s) for s in steps])) / 5
        scale = np.abs(margins.diagonal()) ** -0.5
        margins = scale[:, None] * margins * scale
        return bool(eigen((margins + margins.T) / 2)[0][0] < -DEPENDENCE - np.linalg.norm(margins - margins.T))

    def absorb_part(self) -> None:
        """Put `part` back into the pairs."""
        for slot in self.store.slots if self.part is not None else ():
            self.store.rows[2 * slot + 1] += self.part.product(self.store.rows[2 * slot])  # type: ignore[union-attr]
        self.part, self.scaled, self.store.sy = None, False, np.empty((0, 0))

    def rest(self, v: Vector, product: Vector) -> Vector:
        """Hv without the known parts. If the first such product shows that little is left, the memory is given up."""
        if self.known is not None:
            product = product - self.known * v
        if self.part is None or not self.useful:
            return product
        image = self.part.product(v)
        if not self.store.slots.size and not self.needed:
            whole, part = self._space.dots((v, product), (v, image))
            self.useful = bool(whole > CLOSE * part)
        return product - image

    def record(self, s: Vector, y: Vector) -> None:
        """Keep a pair if there is room. A model that is in use stays valid."""
        if self.useful:
            self.store.add(s, y)

    def hear(self, v: Vector, product: Vector) -> None:
        """Keep a product. The pairs are given up if a long solve shows that they are of little use."""
        self.record(v, self.rest(v, product))
        self._heard += 1
        if self._heard in (EVIDENCE, 2 * EVIDENCE) and self.useful:
            self.needed = True
            if not self._stepped:
                self._give_up_if_spread()

    def learn(self, s: Vector, y: Vector, x: Vector, g: Vector, box: Box) -> None:
        """Keep the pair of a step to x, where the gradient is g, and fit the diagonal to it."""
        space, own = self._space, self._space.copy(y)
        if self.scaled:
            space.each(pairs.unpinned, x, g, box.lower, box.upper, self.base, s, own)
        sy, plain_ss, plain_yy, ss, yy = space.sum(pairs.pair_terms, self._plain, self._learnt, s, y, own)
        if not sy > LEAST_COSINE * np.sqrt(ss) * np.sqrt(yy) or not ss > 0:
            self.base = np.maximum(self.base / 2, LEAST_WEIGHT)  # The model has just overestimated the curvature.
            if sy < 0:  # `part_exceeds_h` should see it. It is dropped with the next model.
                self.record(s, y)
            return
        self.record(s, y)
        self.needed, self._stepped, self._frozen = True, True, max(self._frozen - 1, 0)
        if self.known is not None:  # The rest of H may have no diagonal to speak of.
            self._heard += 1
            return
        if self.scaled and not self._frozen and 0 < yy < np.inf:
            # A diagonal fits a pair as well as it makes y parallel to Ds.
            self._merit += (np.log(plain_ss / ss * plain_yy / yy) - self._merit) / PATIENCE
            learnt, self._learnt = self._learnt, space.vector()
            ss, yy = space.sum(pairs.updated_diagonal, learnt, s, own, ss, sy, self._learnt)
        shape, ss, yy = (self._learnt, ss, yy) if self._merit > MERIT else (self._plain, plain_ss, plain_yy)
        # What a regulariser leaves is often of low rank, and then y'y shows only the stiff directions.
        if 0 < (size := yy / sy if self.part is None else sy / ss) < np.inf:
            self.base, self.scaled = space.copy(shape), True
            space.each(rescale, self.base, SOFTER * size, LEAST_WEIGHT)

    def model(self, secant: bool = False) -> LowRank | None:
        """The model of all but `part`, or None until it has a scale. It voids any earlier model.

        A `secant` model is rebuilt after every call, so it keeps few pairs. Where no steps have fitted the
        diagonal, it comes down to the least curvature that the pairs show.
        """
        store, self.edition = self.store, self.edition + 1
        most = min(WINDOW, store.capacity - 1) if secant else min(2 * WINDOW, int(KEPT * store.capacity))
        if store.compress(most, self.base):
            self._frozen = WINDOW // 2
        labels = store.sort(most)
        heard, self._heard = self._heard and (self.known is not None or not self._stepped), 0
        ss = store.gram(self.base)
        if (heard or not self.scaled) and labels.size:
            ritz = store.ritz_values(ss, labels) if heard else np.empty(0)
            factor = ritz[0] if ritz.size else np.median(store.sy.diagonal() / ss.diagonal())
            if 0 < factor < (np.inf if self.known is None or not self.scaled else 1.0):
                self.base, self.scaled = np.clip(factor * self.base, LEAST_WEIGHT, 1 / LEAST_WEIGHT), True
                ss = store.gram(self.base)
        if not self.scaled or not np.isfinite(ss).all():
            return None
        middle = pairs.middle_matrix(ss, store.sy, labels)
        return LowRank(self._space, store.rows, store.slots, self.base, self.diagonal, middle)

    def _give_up_if_spread(self) -> None:
        """Free the pairs for good if their spectrum is like a differential operator's, of which they capture little."""
        store, labels = self.store, self.store.runs()
        if np.count_nonzero(labels == 0) < EVIDENCE or self._space.global_size <= store.capacity:
            return
        ritz = store.ritz_values(store.gram(self.base), labels)
        if ritz.size and np.median(ritz) > SPREAD * ritz[-1] > 3 * ritz[0]:
            self.base, self.useful = np.mean(ritz) * self.base, False
            self.store = PairStore(self._space, store.capacity)

    def forget_if_unneeded(self) -> None:
        """Drop the pairs of a short solve."""
        if not self.needed:
            self.store, self._heard = PairStore(self._space, self.store.capacity), 0

    def save(self) -> Arrays:
        return {name.lstrip("_"): getattr(self, name) for name in SAVED} | sections(pairs=self.store.save())

    def restore(self, saved: Arrays) -> None:
        self.store.restore(section(saved, "pairs"))
        for name in SAVED:
            value = np.asarray(saved[name.lstrip("_")])
            setattr(self, name, value if value.ndim else value.item())
