"""The feasible box, and the variables that it leaves free."""

from copy import copy
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from sparsetr.arrays import Indices, Matrix, Vector
from sparsetr.kernels.paths import move_bounds_inside

# Beside a bound of zero, iterates stop here and not at a denormal, whose reciprocal overflows.
LEAST_DISTANCE = 1e-100
# A start on a bound moves in by this fraction of the size of x: too little to spoil a warm start.
START_OFFSET = 1e-10


@dataclass(frozen=True)
class Box:
    """The closed box of the floats that are strictly inside the user's bounds."""

    lower: Vector
    upper: Vector

    @classmethod
    def inside(cls, lower: Vector, upper: Vector) -> "Box":
        """Return the box strictly inside these bounds.

        Where they hold no interior float, it is the lower bound alone.
        """
        low, high = lower.copy(), upper.copy()
        move_bounds_inside(low, high, LEAST_DISTANCE)
        return cls(low, high)

    def clip(self, x: Vector) -> Vector:
        """Move x into the box, in place."""
        return np.minimum(np.maximum(x, self.lower, out=x), self.upper, out=x)

    def room_downhill(self, x: Vector, g: Vector) -> Vector:
        """Return the distance from each x_i to the bound that -g_i points at, which is |v| of Definition 4.1."""
        return np.where(g >= 0, x - self.lower, self.upper - x)

    def moved_inside(self, x: Vector, size: Vector) -> Vector:
        """Return a copy of x in which the entries outside the box are moved a little inside it.

        The distance is `START_OFFSET` times the entry's typical `size`, or times the box's width if that is less.
        """
        x = x.copy()
        for outside, bound, sign in ((x < self.lower, self.lower, 1.0), (x > self.upper, self.upper, -1.0)):
            width = self.upper[outside] - self.lower[outside]
            x[outside] = bound[outside] + sign * START_OFFSET * np.minimum(width, size[outside])
        return x


class FreeVariables:
    """Maps between the user's vectors and the solver's, which leave the fixed variables out."""

    # The permutation, if the solver's variables are the user's in another order.
    order: Indices | None = None

    def __init__(self, box: Box) -> None:
        free = box.lower < box.upper
        self.full_size = free.size
        self.indices: Indices | None = None if free.all() else np.flatnonzero(free)
        self._fixed_values = box.lower
        # The column indices of the last sparse matrix, and its free block, whose values are positions in its `data`.
        self._block: tuple[Indices, Matrix] | None = None
        self.box = Box(self.restrict(box.lower), self.restrict(box.upper))

    def restrict(self, full: Vector) -> Vector:
        """Return the free entries of a full vector. If no variable is fixed, that is the vector itself."""
        return full if self.indices is None else full[self.indices]

    def restrict_matrix(self, full: Matrix) -> Matrix:
        """Return the rows and columns of the free variables. For a sparse matrix, their pattern is found only once."""
        if self.indices is None:
            return full
        if isinstance(full, np.ndarray):
            return full[np.ix_(self.indices, self.indices)]
        if self._block is None or self._block[0] is not full.indices:
            places = csr_array(
                (np.arange(1, full.nnz + 1, dtype=full.indices.dtype), full.indices, full.indptr), full.shape
            )
            self._block = full.indices, places[self.indices][:, self.indices]
            self._block[1].data -= 1
        positions = self._block[1]
        block = copy(positions)
        block.data = full.data[positions.data]
        return block

    def point(self, x: Vector) -> Vector:
        """Return x as a new full vector, with the fixed variables at their values."""
        return self.extend(x, self._fixed_values)

    def extend(self, vector: Vector, fill: float | Vector = 0.0) -> Vector:
        """Return a new full vector, with `fill` at the fixed variables."""
        if self.indices is None:
            return vector.copy()
        full = np.full(self.full_size, fill, dtype=vector.dtype)
        full[self.indices] = vector
        return full
