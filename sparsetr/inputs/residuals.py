"""Checking the residuals and the Jacobian that the functions of a least-squares problem return."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array, diags_array, issparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from sparsetr.arrays import Matrix, Vector
from sparsetr.checks import is_operator
from sparsetr.inputs.masks import with_mask
from sparsetr.inputs.vectors import as_vector, real_array


class ResidualReader:
    """Holds all residuals to the number and the mask of the first.

    Those that are masked at the start are missing data. They count as zero, and so do their rows of the Jacobian.
    One that is masked only later is NaN. If it were left out, the cost would fall wherever the model fails.
    """

    def __init__(self) -> None:
        self._size: int | None = None
        self._missing: NDArray[np.bool_] | None = None

    def residuals(self, answer: Any) -> Vector:
        """Return the answer of `fun` as a new vector."""
        masked = with_mask(answer)
        residuals = as_vector(answer if masked is None else masked.filled(0), "fun", self._size)
        first, self._size = self._size is None, residuals.size
        if masked is None and self._missing is None:
            return residuals
        mask = np.zeros(residuals.size, bool) if masked is None else masked.mask.flatten()
        if first:
            if mask.all():
                raise ValueError("fun: every residual is masked at x0")
            self._missing = mask
        elif self._missing is None:
            residuals[mask] = np.nan
        elif (returned := self._missing & ~mask).any():
            raise ValueError(
                f"fun: residual {np.argmax(returned)} is masked at x0 but not at a later point. "
                "Mask only missing data, and start where the model is defined"
            )
        else:
            residuals[mask & ~self._missing] = np.nan
        return residuals

    def jacobian(self, answer: Any, shape: tuple[int, int]) -> Matrix | LinearOperator:
        """Return the answer of `jac` as a new array, a new CSR matrix or an operator."""
        missing = self._missing
        if missing is None:
            return _as_jacobian(answer, shape)
        if (masked := with_mask(answer)) is not None:
            mask = _as_jacobian(masked.mask, shape) > 0
            answer = np.ma.array(_as_jacobian(masked.filled(0), shape), mask=mask & ~missing[:, None])
        jacobian = _as_jacobian(answer, shape)
        if isinstance(jacobian, LinearOperator):
            return aslinearoperator(diags_array(1.0 - missing)) @ jacobian
        if issparse(jacobian):
            jacobian.data[np.repeat(missing, np.diff(jacobian.indptr))] = 0.0
        else:
            jacobian[missing] = 0.0
        return jacobian


def _as_jacobian(value: Any, shape: tuple[int, int]) -> Matrix | LinearOperator:
    if is_operator(value):
        jacobian = aslinearoperator(value)
    elif issparse(value):
        jacobian = csr_array(value, copy=True)
        jacobian.data = real_array(jacobian.data, "jac")
    else:
        jacobian = real_array(value, "jac")
        if jacobian.ndim < 2 and min(shape) == 1 and jacobian.size == max(shape):
            jacobian = jacobian.reshape(shape)
    if jacobian.shape != shape:
        raise ValueError(
            f"jac: expected shape {shape}, a row for each residual and a column for each variable, "
            f"got shape {jacobian.shape}"
        )
    return jacobian
