"""The diagonal of the inverse of a sparse matrix, from its Cholesky factor (Takahashi, Fagan and Chen, 1973).

Let Z be the inverse of U'U, S the rows of a supernode and R its other columns. With W = U_SS^-1 U_SR,

    Z_SR = -W Z_RR   and   Z_SS = U_SS^-1 U_SS^-T - Z_SR W'.

All of R lies among the columns of the parent supernode. So one pass from the root costs about as much as the
factorisation did.
"""

import numpy as np
from scipy.linalg import lapack

from sparsetr.arrays import Indices, Vector


def inverse_diagonal(
    owner: Indices, firsts: Indices, starts: Indices, members: Indices, offsets: Indices, U: Vector
) -> Vector:
    """Return the diagonal of Z in the order of elimination. `kernels/supernodes.py` describes the arguments."""
    diagonal = np.empty(owner.size)
    # The columns and the block of Z of each supernode on the path from the root. The supernodes are in postorder.
    path: list[tuple[int, Indices, Vector]] = []
    for s in range(firsts.size - 2, -1, -1):
        height, columns = firsts[s + 1] - firsts[s], members[starts[s] : starts[s + 1]]
        panel = U[offsets[s] : offsets[s + 1]].reshape(height, -1)
        corner = 1 / panel[:, :1] if height == 1 else np.triu(lapack.dtrtri(panel[:, :height])[0])
        block = np.empty((columns.size, columns.size))
        block[:height, :height] = corner @ corner.T
        parent = owner[columns[height]] if columns.size > height else -1
        while path and path[-1][0] != parent:
            path.pop()
        if path:
            _, outer_columns, outer = path[-1]
            places = outer_columns.searchsorted(columns[height:])
            block[height:, height:] = rest = outer[places[:, None], places]
            w = corner @ panel[:, height:]
            block[:height, height:] = coupling = -w @ rest
            block[height:, :height] = coupling.T
            block[:height, :height] -= coupling @ w.T
        diagonal[firsts[s] : firsts[s + 1]] = block.diagonal()[:height]
        path.append((s, columns, block))
    return diagonal
