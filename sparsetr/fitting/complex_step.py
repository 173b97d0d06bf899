"""The Jacobian of the user's residuals by complex steps."""

from collections.abc import Callable

import numpy as np
from scipy.sparse import csr_array

from sparsetr.arrays import Matrix, Vector
from sparsetr.differences.colouring import colour_columns
from sparsetr.differences.gradient import imaginary_steps
from sparsetr.inputs.vectors import imaginary_part
from sparsetr.objectives.workers import Bound, Map


def complex_step_jacobian(fun: Bound, mapper: Map, pattern: Matrix | None) -> Callable[[Vector], Matrix]:
    """Return a function that computes J by complex steps: column j is Im r(x + ih e_j) / h.

    Given a sparsity pattern, it perturbs together the variables whose columns have no row in common.
    """
    colours = None if pattern is None else colour_columns(pattern)

    def jacobian(x: Vector) -> Matrix:
        steps, groups = imaginary_steps(x), np.arange(x.size) if colours is None else colours
        probes = (x + 1j * steps * (groups == group) for group in range(groups.max() + 1))
        columns = np.column_stack([imaginary_part(answer) for answer in mapper(fun, probes)])
        if pattern is None:
            return columns / steps
        if pattern.shape[0] != len(columns):
            raise ValueError(f"jac_sparsity has {pattern.shape[0]} rows, but fun gives {len(columns)} residuals")
        rows = np.repeat(np.arange(len(columns)), np.diff(pattern.indptr))
        values = columns[rows, groups[pattern.indices]] / steps[pattern.indices]
        return csr_array((values, pattern.indices, pattern.indptr), pattern.shape)

    return jacobian
