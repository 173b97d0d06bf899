"""Solves with the state Jacobian and its transpose: by SuperLU, by pyamg or by the user's own solver."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, Protocol

import numpy as np
import pyamg
import scipy.sparse as sp
from scipy.linalg import norm
from scipy.sparse.linalg import LinearOperator, bicgstab, cg, splu

from sparsetr.arrays import Vector, with_short_indices
from sparsetr.errors import EvaluationError
from sparsetr.pde.blocks import Matrix, as_vector, same_pattern, transposed_product

# A diagonal entry this large, relative to its column, is kept as the pivot, which preserves the ordering.
PIVOT_THRESHOLD = 0.01
# A diagonal that starts ten times above that threshold seldom falls below it during the elimination.
STRONG_DIAGONAL = 0.1
# SuperLU's own supernode settings suit denser matrices: these factorise 2-D meshes about a third faster.
SUPERNODES = {"relax": 1, "panel_size": 4}
# Assembly in floating point leaves a symmetric matrix unsymmetric by a few units in the last place.
SYMMETRY_TOLERANCE = 1e-14
# Relative residuals: gradients must be good nearly to round-off, but Newton's method corrects its own steps.
TIGHT_RESIDUAL, ROUGH_RESIDUAL = 1e-12, 1e-4
# Multigrid that suits the matrix needs about ten iterations; far beyond that it does not suit it.
KRYLOV_ITERATIONS = 200
# Below this size a level is cheaper to factorise than to coarsen.
COARSEST_SIZE = 300
# A solve that leaves this fraction of a generic right-hand side unmatched has met a singular matrix.
SINGULAR_RESIDUAL = 1e-2

SINGULAR = "c_y is singular: the state equation does not determine y. Is a boundary condition missing?"


class Inverse(Protocol):
    """The inverse of one state Jacobian. A solve that fails raises `EvaluationError`."""

    def solve(self, rhs: Vector, *, transposed: bool, rough: bool) -> Vector:
        """Solve with the matrix or its transpose, for a vector or for columns. A `rough` solve needs few digits."""
        ...


class DirectInverse:
    """A sparse LU factorisation. Pivots are chosen by size, so the rows of an unsymmetric matrix are first evened."""

    def __init__(self, matrix: Matrix) -> None:
        columns = _with_short_indices(matrix.tocsc())
        self._symmetric = _is_symmetric(matrix, columns)
        self._rows = (
            np.ones(matrix.shape[0]) if self._symmetric else _reciprocal(abs(matrix) @ np.ones(matrix.shape[1]))
        )
        columns.data = columns.data * self._rows[columns.indices]
        ordering: dict[str, Any] = {}
        if same_pattern(matrix, columns) and _has_strong_diagonal(columns):
            # Half the fill of the default ordering, which has to allow for any row interchange.
            ordering = {
                "permc_spec": "MMD_AT_PLUS_A",
                "diag_pivot_thresh": PIVOT_THRESHOLD,
                "options": {"SymmetricMode": True},
            }
        self._factors = _factorise(columns, **SUPERNODES, **ordering)

    def solve(self, rhs: Vector, *, transposed: bool, rough: bool) -> Vector:
        if self._symmetric:  # SuperLU's transposed solve is the faster of the two.
            return self._factors.solve(rhs, "T")
        rows = self._rows if rhs.ndim == 1 else self._rows[:, None]
        return rows * self._factors.solve(rhs, "T") if transposed else self._factors.solve(rows * rhs)


class MultigridInverse:
    """CG or BiCGStab, preconditioned by classical algebraic multigrid."""

    def __init__(self, matrix: Matrix) -> None:
        if not matrix.diagonal().all():
            entry = int(np.argmin(matrix.diagonal() != 0))
            raise EvaluationError(
                f"c_y[{entry}, {entry}] is zero: c_y is singular, or else it needs linear_solver='direct'"
            )
        # A row that only fixes its own unknown has no natural size. Multigrid needs it to have that of its column.
        sizes, diagonal = abs(matrix), np.abs(matrix.diagonal())
        self._rows = np.ones(diagonal.size)
        if (alone := np.ravel((sizes > 0).sum(axis=1)) == 1).any():
            self._rows[alone] = (_column_sizes(sizes) / diagonal)[alone]
            matrix = sp.csr_array(sp.diags_array(self._rows) @ matrix)
            matrix.sort_indices()
        self._matrix, self._diagonal = matrix, diagonal * self._rows
        self._symmetric = _is_symmetric(matrix, matrix.tocsc())
        self._cycle = _VCycle(matrix)

    @cached_property
    def _transposed_cycle(self) -> "_VCycle":
        return self._cycle if self._symmetric else _VCycle(self._matrix.T)

    def solve(self, rhs: Vector, *, transposed: bool, rough: bool) -> Vector:
        if rhs.ndim == 2:
            return np.column_stack([self.solve(b, transposed=transposed, rough=rough) if b.any() else b for b in rhs.T])
        matrix, cycle = (self._matrix.T, self._transposed_cycle) if transposed else (self._matrix, self._cycle)
        rhs, diagonal = rhs if transposed else self._rows * rhs, self._diagonal
        # Each residual counts against its diagonal entry, or else a penalty on a few rows would hide all the others.
        tolerance, scale = ROUGH_RESIDUAL if rough else TIGHT_RESIDUAL, norm(rhs / diagonal, check_finite=False)
        rhs = rhs / scale  # SciPy's tests for breakdown are absolute.
        operator = partial(LinearOperator, matrix.shape, dtype=np.float64)
        limits = {"rtol": 0.0, "maxiter": KRYLOV_ITERATIONS}
        with np.errstate(all="ignore"):
            solution, failed = rhs, True
            if self._symmetric:
                solution, failed = cg(matrix, rhs, atol=tolerance * diagonal.min(), M=operator(cycle), **limits)
            if failed:
                even, inverse = operator(lambda v: matrix @ v / diagonal), operator(lambda r: cycle(diagonal * r))
                solution, failed = bicgstab(even, rhs / diagonal, atol=tolerance, M=inverse, **limits)
        if not failed:
            return scale * solution * (self._rows if transposed else 1.0)
        raise EvaluationError(
            "multigrid did not converge on c_y: c_y is singular, or else it needs linear_solver='direct'"
        )


class UserInverse:
    """The operator that the user's `linear_solver` returns."""

    def __init__(self, linear_solver: Callable[[Matrix], Any], matrix: Matrix) -> None:
        self._operator = linear_solver(matrix if isinstance(matrix, LinearOperator) else matrix.copy())
        if not isinstance(self._operator, LinearOperator):
            raise TypeError(
                "linear_solver must return a LinearOperator whose matvec solves with c_y and whose rmatvec "
                f"solves with its transpose, not {type(self._operator).__name__}"
            )
        if self._operator.shape != matrix.shape:
            raise ValueError(f"linear_solver returned shape {self._operator.shape}, but c_y has shape {matrix.shape}")

    def solve(self, rhs: Vector, *, transposed: bool, rough: bool) -> Vector:
        name, operator = "the result of linear_solver", self._operator
        if rhs.ndim == 2:
            return np.column_stack([self.solve(b, transposed=transposed, rough=rough) for b in rhs.T])
        solution = transposed_product(name, operator, rhs.copy()) if transposed else operator @ rhs.copy()
        return as_vector(name, solution, rhs.size)


def invert(matrix: Matrix, linear_solver: str | Callable[[Matrix], Any]) -> Inverse:
    if callable(linear_solver):
        return UserInverse(linear_solver, matrix)
    if isinstance(matrix, LinearOperator):
        raise TypeError(
            f"c_y is a LinearOperator, but linear_solver={linear_solver!r} needs its entries: "
            "give a sparse matrix, or a linear_solver of your own"
        )
    return DirectInverse(matrix) if linear_solver == "direct" else MultigridInverse(matrix)


def check_regular(matrix: Matrix, solve: Callable[[Vector], Vector]) -> None:
    """Spend one solve to catch a singular matrix whose zero pivot round-off has hidden."""
    row_sizes = abs(matrix).sum(axis=1)
    weights = np.random.default_rng(0).uniform(0.5, 1.5, row_sizes.size)
    mismatch = matrix @ solve(row_sizes * weights) / row_sizes - weights
    if not norm(mismatch, check_finite=False) <= SINGULAR_RESIDUAL * norm(weights):
        raise EvaluationError(SINGULAR)


class _VCycle:
    """One V-cycle from zero, without the two residuals that pyamg's own preconditioner computes."""

    def __init__(self, matrix: Matrix) -> None:
        # The copy is because pyamg changes the matrix that it is given.
        fine = _with_short_indices(sp.csr_array(matrix, copy=True))
        fine.eliminate_zeros()
        self._levels = pyamg.ruge_stuben_solver(
            fine,
            max_coarse=COARSEST_SIZE,
            presmoother=("gauss_seidel", {"sweep": "forward"}),
            postsmoother=("gauss_seidel", {"sweep": "backward"}),
        ).levels
        self._coarsest = _factorise(_with_short_indices(self._levels[-1].A.tocsc()))

    def __call__(self, rhs: Vector, depth: int = 0) -> Vector:
        if depth == len(self._levels) - 1:
            return self._coarsest.solve(rhs)
        level = self._levels[depth]
        solution = np.zeros_like(rhs)
        level.presmoother(level.A, solution, rhs)
        solution += level.P @ self(level.R @ (rhs - level.A @ solution), depth + 1)
        level.postsmoother(level.A, solution, rhs)
        return solution


def _factorise(columns: Matrix, **options: Any) -> Any:
    try:
        return splu(columns, **options)
    except RuntimeError as error:
        if "singular" not in str(error):
            raise
        raise EvaluationError(SINGULAR) from error


def _with_short_indices(matrix: Matrix) -> Matrix:
    return with_short_indices(matrix, "give c_y a linear_solver of your own")


def _reciprocal(sizes: Vector) -> Vector:
    """About 1 / sizes, in powers of two, which change no digit."""
    return np.ldexp(1.0, -np.frexp(sizes)[1])


def _column_sizes(sizes: Matrix) -> Vector:
    """Return the largest entry of each column off the diagonal.

    A column with none gets the median of the others.
    """
    others = np.ravel((sizes - sp.diags_array(sizes.diagonal())).max(axis=0).toarray())
    return np.where(others > 0, others, np.median(others[others > 0]) if others.any() else 1.0)


def _has_strong_diagonal(columns: Matrix) -> bool:
    owner = np.repeat(np.abs(columns.diagonal()), np.diff(columns.indptr))
    return bool(np.all(owner >= STRONG_DIAGONAL * np.abs(columns.data)))


def _is_symmetric(rows: Matrix, columns: Matrix) -> bool:
    if not same_pattern(rows, columns):
        return False
    root = np.sqrt(np.abs(rows.diagonal()))
    scale = np.repeat(root, np.diff(rows.indptr)) * root[rows.indices]
    return bool(np.all(np.abs(rows.data - columns.data) <= SYMMETRY_TOLERANCE * scale))
