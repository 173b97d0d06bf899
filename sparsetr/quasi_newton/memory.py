"""The curvature memory: a model of H from the steps and the products that have been paid for.

It holds pairs (s, y), where y is Hs or the change of the gradient over the step s. The model is the BFGS update
of a diagonal by these pairs. A run of pairs that one symmetric H could have given enters as one block, so that
the model agrees with all of them. The steps also teach the diagonal (Gilbert and Lemaréchal, 1989).
"""

from dataclasses import dataclass

import numpy as np

from sparsetr.arrays import Vector
from sparsetr.hessians.matrices import AssembledHessian
from sparsetr.kernels import pairs
from sparsetr.kernels.units import rescale
from sparsetr.linalg.lowrank import LowRank
from sparsetr.linalg.space import Space
from sparsetr.quasi_newton.known_part import Known
from sparsetr.quasi_newton.pairs import PairStore
from sparsetr.scaling.equilibration import LEAST_WEIGHT
from sparsetr.scaling.point import ScaledPoint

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
MERIT, MERIT_STEPS = 0.2, 10


@dataclass(slots=True)
class CurvatureMemory:
    """The pairs, and the diagonal that they update. They leave out the parts of H that are `Known`.

    Attributes
    ----------
    base, scaled
        That diagonal, and whether its scale is known as well as its shape.
    plain, learnt, merit
        Its shape by the units, its shape by the steps, and how much better the second has fitted of late.
    useful
        False once the pairs have been given up, which leaves the diagonal.
    stepped, needed
        Whether the model has been stepped on; and whether that is so or a solve has been long.
    heard
        Products since the last model.
    """

    store: PairStore
    base: Vector
    plain: Vector
    learnt: Vector
    scaled: bool = False
    merit: float = 0.0
    useful: bool = True
    stepped: bool = False
    needed: bool = False
    heard: int = 0

    @classmethod
    def empty(cls, weights: Vector, capacity: int) -> "CurvatureMemory":
        return cls(PairStore(capacity), weights, weights, weights)

    def rebase(self, weights: Vector) -> None:
        """Take the diagonal's shape from these weights."""
        self.base = self.plain = self.learnt = weights
        self.scaled, self.merit = False, 0.0

    def record(self, s: Vector, y: Vector) -> None:
        """Keep a pair if there is room. A model that is in use stays valid."""
        if self.useful:
            self.store.add(s, y)

    def hear(self, space: Space, v: Vector, product: Vector) -> None:
        """Keep a product. The pairs are given up if a long solve shows that they are of little use."""
        self.record(v, product)
        self.heard += 1
        if self.heard in (EVIDENCE, 2 * EVIDENCE) and self.useful:
            self.needed = True
            if not self.stepped:
                self._give_up_if_spread(space)

    def learn(self, site: ScaledPoint, known: Known, s: Vector, y: Vector) -> None:
        """Keep the pair of a step to `site`, and fit the diagonal to it."""
        space, box, own = site.space, site.box, site.space.copy(y)
        if self.scaled:
            space.each(pairs.unpinned, site.x, site.g, box.lower, box.upper, self.base, s, own)
        sy, plain_ss, plain_yy, ss, yy = space.sum(pairs.pair_terms, self.plain, self.learnt, s, y, own)
        if not sy > LEAST_COSINE * np.sqrt(ss) * np.sqrt(yy) or not ss > 0:
            self.base = np.maximum(self.base / 2, LEAST_WEIGHT)  # The model has just overestimated the curvature.
            if sy < 0:  # `Known.exceeds` should see it. It is dropped with the next model.
                self.record(s, y)
            return
        self.record(s, y)
        self.needed = self.stepped = True
        if known.diagonal is not None:  # The rest of H may have no diagonal to speak of.
            self.heard += 1
            return
        if self.scaled and 0 < yy < np.inf:
            # A diagonal fits a pair as well as it makes y parallel to Ds.
            self.merit += (np.log(plain_ss / ss * plain_yy / yy) - self.merit) / MERIT_STEPS
            learnt, self.learnt = self.learnt, space.vector()
            ss, yy = space.sum(pairs.updated_diagonal, learnt, s, own, ss, sy, self.learnt)
        shape, ss, yy = (self.learnt, ss, yy) if self.merit > MERIT else (self.plain, plain_ss, plain_yy)
        # What a regulariser leaves is often of low rank, and then y'y shows only the stiff directions.
        if 0 < (size := yy / sy if known.matrix is None else sy / ss) < np.inf:
            self.base, self.scaled = space.copy(shape), True
            space.each(rescale, self.base, SOFTER * size, LEAST_WEIGHT)

    def model(self, space: Space, known: Known, secant: bool = False) -> LowRank | None:
        """The model of all but the known matrix, or None until it has a scale. It voids any earlier model.

        A `secant` model is rebuilt after every call, so it keeps few pairs. Where no steps have fitted the
        diagonal, it comes down to the least curvature that the pairs show.
        """
        store, extra = self.store, known.diagonal
        most = min(WINDOW, store.capacity - 1) if secant else min(2 * WINDOW, int(KEPT * store.capacity))
        store.compress(space, most, self.base)
        labels = store.sort(space, most)
        heard, self.heard = self.heard and (extra is not None or not self.stepped), 0
        ss = store.gram(space, self.base)
        if (heard or not self.scaled) and labels.size:
            ritz = store.ritz_values(ss, labels) if heard else np.empty(0)
            factor = ritz[0] if ritz.size else np.median(store.sy.diagonal() / ss.diagonal())
            if 0 < factor < (np.inf if extra is None or not self.scaled else 1.0):
                self.base, self.scaled = np.clip(factor * self.base, LEAST_WEIGHT, 1 / LEAST_WEIGHT), True
                ss = store.gram(space, self.base)
        if not self.scaled or not np.isfinite(ss).all():
            return None
        diagonal = self.base if extra is None else self.base + extra
        return LowRank(space, store.rows, store.slots, self.base, diagonal, pairs.middle_matrix(ss, store.sy, labels))

    def absorb(self, matrix: AssembledHessian) -> None:
        """Put a matrix that was left out back into the pairs."""
        self.store.absorb(matrix.product)
        self.scaled = False

    def give_up(self) -> None:
        """Free the pairs for good."""
        self.store, self.useful = PairStore(self.store.capacity), False

    def forget_if_unneeded(self) -> None:
        """Drop the pairs of a short solve."""
        if not self.needed:
            self.forget()

    def forget(self) -> None:
        self.store, self.heard = PairStore(self.store.capacity), 0

    def resize(self, capacity: int) -> None:
        self.store = self.store.resized(capacity)

    def _give_up_if_spread(self, space: Space) -> None:
        """The pairs capture little of a spectrum that is like a differential operator's."""
        store, labels = self.store, self.store.runs(space)
        if np.count_nonzero(labels == 0) < EVIDENCE or space.global_size <= store.capacity:
            return
        ritz = store.ritz_values(store.gram(space, self.base), labels)
        if ritz.size and np.median(ritz) > SPREAD * ritz[-1] > 3 * ritz[0]:
            self.base = np.mean(ritz) * self.base
            self.give_up()
