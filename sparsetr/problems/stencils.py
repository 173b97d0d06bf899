"""Uniform grids, and the sparse matrices of stencils on them."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.sparse import csr_array

from sparsetr.problems.checks import require_at_least
from sparsetr.problems.problem import Vector

Shape = tuple[int, ...]


def interior_nodes(grid: int, dimensions: int = 2) -> tuple[float, tuple[Vector, ...]]:
    """Return the spacing, and broadcastable coordinates, of `grid` interior nodes a side in the unit cube."""
    require_at_least("grid", grid, 1)
    spacing = 1 / (grid + 1)
    axis = spacing * np.arange(1.0, grid + 1)
    return spacing, tuple(np.meshgrid(*[axis] * dimensions, indexing="ij", sparse=True))


def stencil_matrix(shape: Shape, stencil: Mapping[Shape, ArrayLike]) -> csr_array:
    """Return the matrix that couples each node of a grid to the node at each offset, where there is one.

    `stencil` maps an offset to its coefficient, which broadcasts to `shape` and is read at the row's node.
    The entries go straight to their sorted places, so little more than the matrix itself is ever held.
    """
    size = math.prod(shape)
    index_type = np.int32 if size * len(stencil) <= np.iinfo(np.int32).max else np.int64
    indptr: NDArray[np.integer] = np.zeros(size + 1, dtype=index_type)
    row_lengths = indptr[1:].reshape(shape)
    for offset in stencil:
        row_lengths[_having_neighbour(shape, offset)] += 1
    np.cumsum(indptr, out=indptr)

    data = np.empty(indptr[-1])
    indices = np.empty(indptr[-1], dtype=index_type)
    nodes = np.arange(size, dtype=index_type).reshape(shape)
    cursor = indptr[:-1].reshape(shape).astype(np.intp)
    for offset in sorted(stencil):
        rows = _having_neighbour(shape, offset)
        columns = _having_neighbour(shape, tuple(-step for step in offset))
        data[cursor[rows]] = np.broadcast_to(stencil[offset], shape)[rows]
        indices[cursor[rows]] = nodes[columns]
        cursor[rows] += 1
    return csr_array((data, indices, indptr), shape=(size, size))


def diffusion_matrix(shape: Shape, conductances: Sequence[ArrayLike], shift: float = 0.0) -> csr_array:
    """Return the Hessian of half the sum over edges of conductance * difference**2, with zero boundary values.

    There is one conductance for each axis. It broadcasts to that axis's edges, which outnumber the nodes
    along it by one. `shift` is added to the diagonal.
    """
    diagonal = np.full(shape, shift)
    stencil: dict[Shape, ArrayLike] = {(0,) * len(shape): diagonal}
    for axis, conductance in enumerate(conductances):
        unit = np.eye(len(shape), dtype=int)[axis]
        couplings = np.broadcast_to(np.negative(conductance), tuple(shape + unit))
        for sign, side in ((-1, slice(None, -1)), (1, slice(1, None))):
            coupling = couplings[(slice(None),) * axis + (side,)]
            stencil[tuple(sign * unit)] = coupling
            diagonal -= coupling
    return stencil_matrix(shape, stencil)


def forward_differences(grid: int) -> tuple[csr_array, csr_array]:
    """Return each node's difference to the next along either axis of a square grid, or zero where there is none."""
    inner = (np.arange(grid) < grid - 1).astype(float)
    shape = (grid, grid)
    return (
        stencil_matrix(shape, {(0, 0): -inner[:, None], (1, 0): 1.0}),
        stencil_matrix(shape, {(0, 0): -inner, (0, 1): 1.0}),
    )


def _having_neighbour(shape: Shape, offset: Shape) -> tuple[slice, ...]:
    return tuple(
        slice(max(0, -step), max(0, length - max(0, step))) for length, step in zip(shape, offset, strict=True)
    )
