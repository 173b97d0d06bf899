"""The curvature memory: a limited-memory BFGS matrix from the steps and Hessian products already computed.

It holds pairs (s, y), where y is Hs or the change of the gradient over the step s, less the `KnownPart` of H.
The matrix is the BFGS update of a diagonal B_0 by these pairs. Pairs that one symmetric H could have given enter as
one block (Schnabel, 1983), so that the matrix satisfies all of their secant equations at once.
"""

from dataclasses import dataclass

import numpy as np

from sparsetr.arrays import Vector
from sparsetr.hessians.matrices import AssembledHessian
from sparsetr.kernels import pairs
from sparsetr.kernels.weights import rescale
from sparsetr.linalg.lowrank import LowRank
from sparsetr.linalg.space import Space
from sparsetr.quasi_newton.known_part import KnownPart
from sparsetr.quasi_newton.pairs import PairStore
from sparsetr.scaling.equilibration import LEAST_WEIGHT
from sparsetr.scaling.point import ScaledPoint

# A pair with a smaller cosine between s and y would make the matrix nearly singular, and is skipped.
LEAST_COSINE = 1e-8
# The spectrum of H is judged from this many pairs.
SAMPLE_PAIRS = 12
# The number of pairs in the matrix of a quasi-Newton step. A preconditioner may have twice as many.
STEP_PAIRS = 30
# The updated diagonal must fit the pairs this much better, in the logarithm, to become the shape of B_0.
# Where the variables are alike, its scatter only breaks up clusters of eigenvalues.
LEAST_ADVANTAGE = 0.2


@dataclass(slots=True)
class CurvatureMemory:
    """The pairs, and the initial matrix B_0.

    Attributes
    ----------
    initial, scaled
        The diagonal of B_0, and whether its scale is known as well as its shape.
    weights, updated, advantage
        Two shapes for it: the diagonal scaling, and the diagonal BFGS update of Gilbert and Lemaréchal (1989).
        The advantage is the running mean of the logarithm of how much better the second fits a new pair.
    useful
        False once the pairs have been given up for good, which leaves only B_0.
    stepped, needed
        Whether a quasi-Newton step has added a pair; and whether that is so or a solve by CG has been long.
    new_products
        The number of products since the matrix was last built.
    recycled
        Whether the pairs serve a sequence of problems. As many as there is room for are then in use.
    """

    store: PairStore
    initial: Vector
    weights: Vector
    updated: Vector
    scaled: bool = False
    advantage: float = 0.0
    useful: bool = True
    stepped: bool = False
    needed: bool = False
    new_products: int = 0
    recycled: bool = False

    @classmethod
    def empty(cls, weights: Vector, capacity: int) -> "CurvatureMemory":
        return cls(PairStore(capacity), weights, weights, weights)

    def reset_initial(self, weights: Vector) -> None:
        """Take the shape of B_0 from a new diagonal scaling."""
        self.initial = self.weights = self.updated = weights
        self.scaled, self.advantage = False, 0.0

    def start_from(self, diagonal: Vector) -> None:
        """Take this for B_0, in scale as well as in shape."""
        self.reset_initial(diagonal)
        self.scaled = True

    def add_pair(self, s: Vector, y: Vector) -> None:
        """Keep a pair if there is room. A matrix that is in use stays valid."""
        if self.useful:
            self.store.add(s, y)

    def add_product(self, space: Space, v: Vector, product: Vector) -> None:
        """Keep the pair (v, Hv). The pairs are given up if a long solve shows that they capture little of H."""
        self.add_pair(v, product)
        self.new_products += 1
        if self.new_products in (SAMPLE_PAIRS, 2 * SAMPLE_PAIRS) and self.useful:
            self.needed = True
            if not self.stepped:
                self._give_up_if_spread(space)

    def add_step(self, new: ScaledPoint, known: KnownPart, s: Vector, y: Vector) -> None:
        """Keep the pair of a quasi-Newton step to the point `new`, and fit B_0 to it."""
        space, box = new.space, new.box
        free_y = space.copy(y)  # The variables on their bounds say nothing of the diagonal, and are left out of it.
        if self.scaled:
            space.each(pairs.zero_active, new.x, new.g, box.lower, box.upper, self.initial, s, free_y)
        # The squares of s are under each of the two shapes, and those of y under their inverses.
        sy, plain_ss, plain_yy, ss, yy = space.sum(pairs.pair_terms, self.weights, self.updated, s, y, free_y)
        if not sy > LEAST_COSINE * np.sqrt(ss) * np.sqrt(yy) or not ss > 0:
            self.initial = np.maximum(self.initial / 2, LEAST_WEIGHT)  # The matrix has overestimated the curvature.
            if sy < 0:  # `KnownPart.exceeds_hessian` should see this pair. The next matrix drops it.
                self.add_pair(s, y)
            return
        self.add_pair(s, y)
        self.needed = self.stepped = True
        if known.diagonal is not None:  # The rest of H may have no diagonal to speak of, so Ritz values scale B_0.
            self.new_products += 1
            return
        if self.scaled and 0 < yy < np.inf:
            # By Cauchy and Schwarz, (s'Bs)(y'B^-1 y) is least if y is parallel to Bs.
            self.advantage += (np.log(plain_ss / ss * plain_yy / yy) - self.advantage) / 10
            earlier, self.updated = self.updated, space.vector()
            ss, yy = space.sum(pairs.updated_diagonal, earlier, s, free_y, ss, sy, self.updated)
        shape = self.updated
        if not self.advantage > LEAST_ADVANTAGE:
            shape, ss, yy = self.weights, plain_ss, plain_yy
        # The usual scale is y'y / s'y (Nocedal and Wright, 7.20). What a regulariser leaves of H is often of low rank,
        # and then y'y shows only the directions of high curvature.
        scale = yy / sy if known.matrix is None else sy / ss
        if self.recycled and known.matrix is None:  # So many pairs leave a step mostly in the directions of B_0.
            scale = 2 * sy / ss
        if 0 < scale < np.inf:
            self.initial, self.scaled = space.copy(shape), True
            # The pairs capture the directions of high curvature, so B_0 is for the others, and takes half that scale.
            space.each(rescale, self.initial, 0.5 * scale, LEAST_WEIGHT)

    def matrix(self, space: Space, known: KnownPart, for_step: bool = False) -> LowRank | None:
        """Build the matrix, without the known sparse part, or return None until B_0 has a scale.

        Any earlier matrix becomes invalid. One `for_step` is rebuilt after every call of f, so it keeps few pairs.
        Where no steps have fitted B_0, it is scaled to the least Ritz value of the pairs.
        """
        store, known_diagonal = self.store, known.diagonal
        # A preconditioner leaves room for the products of the next solve.
        most = min(STEP_PAIRS, store.capacity - 1) if for_step else min(2 * STEP_PAIRS, int(0.75 * store.capacity))
        if self.recycled:
            most = max(most, int(0.75 * store.capacity))
        store.compress(space, most, self.initial)
        blocks = store.prune(space, most)
        by_ritz_values = self.new_products and (known_diagonal is not None or not self.stepped)
        self.new_products = 0
        ss = store.gram(space, self.initial)
        if (by_ritz_values or not self.scaled) and blocks.size:
            ritz = store.ritz_values(ss, blocks) if by_ritz_values else np.empty(0)
            factor = ritz[0] if ritz.size else np.median(store.sy.diagonal() / ss.diagonal())
            may_grow = known_diagonal is None or not self.scaled
            if 0 < factor < (np.inf if may_grow else 1.0):
                self.initial, self.scaled = np.clip(factor * self.initial, LEAST_WEIGHT, 1 / LEAST_WEIGHT), True
                ss = store.gram(space, self.initial)
        if not self.scaled or not np.isfinite(ss).all():
            return None
        diagonal = self.initial if known_diagonal is None else self.initial + known_diagonal
        middle = pairs.middle_matrix(ss, store.sy, blocks)
        return LowRank(space, store.rows, store.slots, self.initial, diagonal, middle)

    def absorb(self, matrix: AssembledHessian) -> None:
        """Put a matrix that was left out of the pairs back into them."""
        self.store.add_to_images(matrix.product)
        self.scaled = False

    def transform(self, factor: float, shift: Vector) -> None:
        """Change over from H to factor H + diag(shift), which is the Hessian of the next problem in a sequence."""
        self.store.transform(factor, shift)
        self.initial = np.maximum(factor * self.initial + shift, 0.1 * factor * self.initial)
        self.recycled = self.needed = True

    def give_up(self) -> None:
        """Free the pairs for good."""
        self.store, self.useful = PairStore(self.store.capacity), False

    def forget_if_unneeded(self) -> None:
        """Drop the pairs of a short solve."""
        if not self.needed:
            self.forget()

    def forget(self) -> None:
        self.store, self.new_products = PairStore(self.store.capacity), 0

    def resize(self, capacity: int) -> None:
        self.store = self.store.resized(capacity)

    def _give_up_if_spread(self, space: Space) -> None:
        """Give up if the Ritz values are spread evenly, as a differential operator's are, and not clustered."""
        store = self.store
        blocks = store.blocks(space)
        if np.count_nonzero(blocks == 0) < SAMPLE_PAIRS or space.global_size <= store.capacity:
            return
        ritz = store.ritz_values(store.gram(space, self.initial), blocks)
        if ritz.size and np.median(ritz) > 0.1 * ritz[-1] > 3 * ritz[0]:
            self.initial = np.mean(ritz) * self.initial
            self.give_up()
