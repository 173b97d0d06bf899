"""The vector space of x: its inner product, and the threads and MPI ranks over which a vector is divided."""

import weakref
from collections.abc import Callable
from typing import Any

import numpy as np

from sparsetr.arrays import Vector
from sparsetr.kernels import vectors
from sparsetr.linalg.ranks import Ranks
from sparsetr.linalg.threads import ThreadPool

# Below this size the allocator reuses memory by itself.
SMALLEST_RECYCLED = 100_000


class Space:
    """The operations on vectors. Every inner product, norm, minimum and maximum goes through this class.

    Results are NumPy floats, so that dividing by one of them never raises.

    Attributes
    ----------
    size, global_size
        The number of entries of a vector on this rank, and on all ranks together.
    weights
        The diagonal of the matrix W of the inner product a'Wb.
    """

    def __init__(self, weights: Vector, ranks: Ranks | None = None, pool: ThreadPool | None = None) -> None:
        self.weights = weights
        self.ranks = ranks or Ranks()
        self.pool = pool or ThreadPool()
        self.size = weights.size
        self._spare: list[Vector] = []
        self._alone = self.pool.chunk_count(self.size) == 1
        sizes = self.ranks.gather(self.size)
        self.global_size = sum(sizes)
        self._offset = sum(sizes[: self.ranks.rank])

    def weighted(self, weights: Vector) -> "Space":
        """Return the same space with the inner product that has these weights."""
        if weights is self.weights:
            return self
        other = object.__new__(Space)  # `copy` would be a tenth of a small problem's iteration.
        other.__dict__ = self.__dict__.copy()
        other.weights = weights
        return other

    def vector(self) -> Vector:
        """Return an uninitialised vector, whose memory is recycled when the last reference to it goes.

        The system takes back large blocks that are freed, and mapping them again costs more than most loops.
        """
        if self.size < SMALLEST_RECYCLED:
            return np.empty(self.size)
        block = self._spare.pop() if self._spare else np.empty(self.size)
        # Through a buffer, so that a view keeps this array alive and not merely the block.
        vector = np.frombuffer(block.data)
        weakref.finalize(vector, self._spare.append, block)
        return vector

    def release(self) -> None:
        """Free the memory that is held for recycling."""
        self._spare.clear()

    def copy(self, a: Vector | float) -> Vector:
        """Return a new vector with the entries of `a`, or filled with it if it is a number."""
        vector = self.vector()
        if self._alone:
            vector[:] = a
        else:
            whole = np.broadcast_to(a, vector.shape)
            self.pool.run(lambda start, stop: np.copyto(vector[start:stop], whole[start:stop]), self.size)
        return vector

    def each(self, kernel: Callable[..., Any], *arguments: Any) -> None:
        """Run a kernel over all entries."""
        if self._alone:
            kernel(0, self.size, *arguments)
        else:
            self.pool.run(kernel, self.size, *arguments)

    def sum(self, kernel: Callable[..., Any], *arguments: Any) -> Any:
        """Run a kernel that returns one or several partial sums, and add them up in one reduction."""
        if self._alone:
            return self.ranks.sum(np.float64(kernel(0, self.size, *arguments)))
        first, *others = self.pool.run(kernel, self.size, *arguments)
        return self.ranks.sum(sum(map(np.float64, others), np.float64(first)))

    def sums_and_maxima(self, kernel: Callable[..., Any], sums: int, *arguments: Any) -> Vector:
        """Run a kernel whose first `sums` results are partial sums and whose others are maxima, and reduce both."""
        if self._alone and self.ranks.count == 1:
            return np.array(kernel(0, self.size, *arguments))
        parts = np.array(self.pool.run(kernel, self.size, *arguments))
        return np.r_[self.ranks.sum(parts[:, :sums].sum(axis=0)), self.ranks.max(parts[:, sums:].max(axis=0))]

    def min(self, kernel: Callable[..., Any], *arguments: Any) -> float:
        """Run a kernel that returns the minimum over its chunk, and return the minimum over all chunks and ranks."""
        return -np.float64(self.ranks.max(-min(self._partial_results(kernel, arguments))))

    def max(self, kernel: Callable[..., Any], *arguments: Any) -> float:
        """Run a kernel that returns the maximum over its chunk, and return the maximum over all chunks and ranks."""
        return np.float64(self.ranks.max(max(self._partial_results(kernel, arguments))))

    def dot(self, a: Vector, b: Vector, weights: Vector | None = None) -> float:
        """Return a'b, or a' diag(weights) b."""
        if weights is None:
            return self.sum(vectors.dot, a, b)
        return self.sum(vectors.weighted_dot, a, b, weights)

    def dots(self, *pairs: tuple[Vector, ...]) -> Vector:
        """Return `dot` of each tuple of arguments, in one reduction."""
        local = [
            sum(self._partial_results(vectors.dot if len(pair) == 2 else vectors.weighted_dot, pair)) for pair in pairs
        ]
        return self.ranks.sum(np.array(local))

    def gram(self, a: Vector, b: Vector) -> Vector:
        """Return the inner products of the rows of `a` with the rows of `b`, or with the vector `b`."""
        return self.ranks.sum(a @ b.T)

    def norm(self, step: Vector) -> float:
        """Return sqrt(s'Ws), the norm of a step s."""
        return np.sqrt(self.dot(step, step, self.weights))

    def dual_norm(self, gradient: Vector) -> float:
        """Return sqrt(g'W^-1 g), the norm of a gradient g."""
        return np.sqrt(self.dot(gradient, gradient / self.weights))

    def largest(self, a: Vector) -> float:
        """Return max |a_i|, which is not finite if an entry is not."""
        return np.float64(self.ranks.max(abs(max(a.max(initial=0.0), -a.min(initial=0.0)))))

    def max_norm(self, step: Vector) -> float:
        """Return max sqrt(w_i) |s_i|, the infinity norm of a step s in the scaled variables."""
        return np.sqrt(self.max(vectors.largest_square, step, self.weights))

    def total(self, *parts: Any) -> Vector:
        """Return the sum of the entries of each part, in one reduction."""
        return self.ranks.sum(np.array([np.sum(part, dtype=float) for part in parts]))

    def mean(self, a: Vector) -> float:
        """Return the mean of the entries, of which a rank may hold any number, or NaN if there is none."""
        total, count = self.total(a, a.size)
        return total / count

    def finite(self, a: Vector) -> bool:
        """Return whether every entry is finite, on all ranks."""
        return not self.ranks.sum(float(a.size - np.count_nonzero(np.isfinite(a))))

    def any(self, condition: Any) -> bool:
        """Return whether a flag, or any entry of a mask, is true on any rank."""
        return bool(self.ranks.sum(float(np.count_nonzero(condition) > 0)))

    def combine(self, alpha: float, a: Vector, beta: float, b: Vector, out: Vector | None = None) -> Vector:
        """Return alpha a + beta b, in `out` if that is given."""
        out = self.vector() if out is None else out
        self.each(vectors.combine, float(alpha), a, float(beta), b, out)
        return out

    def random(self, seed: int) -> Vector:
        """Return a fixed pseudo-random vector in [0, 1), which is the same for every partition over ranks."""
        return np.random.Generator(np.random.PCG64(seed).advance(self._offset)).random(self.size)

    def _partial_results(self, kernel: Callable[..., Any], arguments: tuple[Any, ...]) -> list[Any]:
        """Run a kernel on this rank, and return its result for each thread's chunk."""
        return [kernel(0, self.size, *arguments)] if self._alone else self.pool.run(kernel, self.size, *arguments)
