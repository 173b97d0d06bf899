"""The callbacks of a TAO object, as functions of this rank's slice."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.linalg import LinearOperator

from sparsetr.arrays import Matrix, Vector
from sparsetr.linalg.ranks import ranks_of

# The types of Mat whose entries can be read, by a part of their name.
WITH_ENTRIES = ("aij", "dense", "nest", "sell", "diagonal")
# PETSC_ERR_ARG_WRONGSTATE, by which TAO says that a routine is missing.
WRONG_STATE = 73


def has_entries(matrix: Any) -> bool:
    kind = matrix.getType() or ""
    if kind == "nest":
        blocks = (matrix.getNestSubMatrix(i, j) for i, j in np.ndindex(matrix.getNestSize()))
        return all(has_entries(block) for block in blocks if block)
    return kind == "is" or any(part in kind for part in WITH_ENTRIES)


def as_aij(matrix: Any) -> Any:
    """Return the matrix itself if it is stored by rows, and otherwise a copy that is."""
    return matrix if matrix.getType().startswith(("seqaij", "mpiaij")) else matrix.convert("aij", type(matrix)())


def own_block(matrix: Any) -> Matrix:
    """Return this rank's diagonal block of an AIJ matrix."""
    pointers, columns, values = matrix.getDiagonalBlock().getValuesCSR()
    return csr_array((values, columns, pointers), shape=matrix.getLocalSize())


class TaoModel:
    """All methods are collective.

    Attributes
    ----------
    H, P
        The user's Hessian and the matrix that preconditions it. Both are false if there are none.
    fixed
        Marks the variables whose bounds are equal.
    """

    def __init__(self, petsc: Any, tao: Any, x: Any, fixed: Vector) -> None:
        self._petsc, self._tao, self._like, self.fixed = petsc, tao, x, fixed
        self.comm = x.getComm().tompi4py()
        self.H, self.P = tao.getHessian()[:2]
        self.P = self.P or self.H
        self._source, self._image = x.duplicate(), x.duplicate()
        self._hessian_point: Vector | None = None
        self._entries: Any = None

    def vec(self, values: Vector) -> Any:
        """Return a new Vec with the layout of x."""
        # PETSc frees a distributed object only when all ranks agree to.
        self._petsc.garbage_cleanup(self._like.getComm())
        vec = self._like.duplicate()
        vec.setArray(values)
        return vec

    def value_and_gradient(self, x: Vector) -> tuple[float, Vector]:
        self._image.zeroEntries()
        try:
            return self._call(self._tao.computeObjectiveGradient, x, self._image), self._image.array_r
        except self._petsc.Error as error:
            if error.ierr != WRONG_STATE or any(map(self._tao.getAttr, ("__objgrad__", "__gradient__"))):
                raise
            raise ValueError("tao: it has no objective and gradient; call tao.setObjectiveGradient") from error

    def operator(self, x: Vector) -> LinearOperator:
        """H by its products."""

        def product(v: Vector) -> Vector:
            if self._hessian_point is not x:
                self._move_to(x)
            self._source.setArray(v)
            self._unwrapping(self.H.mult, self._source, self._image)
            return self._image.array_r

        self._hessian_point = None  # A stateful model may have been elsewhere.
        self._move_to(x)
        return LinearOperator((x.size, x.size), product, dtype=float)

    def matrix(self, x: Vector) -> Matrix:
        """H by its entries, on one process."""
        self._move_to(x)
        return self._without_fixed(own_block(self.entries(x) if self.H == self.P else as_aij(self.H)))

    def block(self, x: Vector) -> Matrix:
        """Return this rank's diagonal block of P."""
        return self._without_fixed(own_block(self.entries(x)))

    def entries(self, x: Vector) -> Any:
        """P as an AIJ matrix."""
        self._move_to(x)
        self._entries = self._entries or as_aij(self.P)
        return self._entries

    def _move_to(self, x: Vector) -> None:
        known = self._hessian_point
        if not self.comm.allreduce(known is None or not np.array_equal(x, known)):
            return
        self._hessian_point = self._entries = None
        with ranks_of(self.comm if self.comm.size > 1 else None).together():  # Collective work follows.
            self._call(self._tao.computeHessian, x, self.H, self.P)
            if not (self.H.isAssembled() and self.P.isAssembled()):
                raise ValueError("tao: its Hessian routine must end by assembling the matrices, with H.assemble()")
        self._hessian_point = x

    def _without_fixed(self, block: Matrix) -> Matrix:
        """Clear the off-diagonal entries in the rows and columns of fixed variables.

        Users often clear only the rows.
        """
        if self.fixed.any():
            rows = np.repeat(np.arange(block.shape[0]), np.diff(block.indptr))
            block.data[(self.fixed[rows] | self.fixed[block.indices]) & (rows != block.indices)] = 0.0
        return block

    def _call(self, compute: Callable[..., Any], x: Vector, *outputs: Any) -> Any:
        # TAO leaves x locked if a callback raises, and a shell matrix may keep it. So each call has its own.
        return self._unwrapping(compute, self.vec(x), *outputs)

    def _unwrapping(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """Call into PETSc, and raise an exception from the user's Python as itself."""
        try:
            return function(*arguments)
        except self._petsc.Error as error:
            cause: BaseException = error
            while isinstance(cause, self._petsc.Error) and cause.__cause__ is not None:
                cause = cause.__cause__
        raise cause
