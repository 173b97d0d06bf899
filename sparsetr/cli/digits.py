"""A warning if a matrix was written with too few digits for its condition.

The problem is solved twice more, with each entry moved by half a unit in its last place, one way and then the other.
The signs are random, as in statistical condition estimation, since the bound for the worst signs is far too large
where the entries differ. Equal entries were rounded alike, so they move together.
"""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import OptimizeResult

from sparsetr import Status
from sparsetr.arrays import Vector
from sparsetr.cli.readers.precision import Rounding, Spelling, rounding_of

DRAWS = 8  # Of this many draws of the signs, the one that changes x'Hx most is used.
NEGLIGIBLE = 1e-3  # A smaller relative change needs no warning. Nor does one that leaves x half of the matrix's digits.
GROSS = 0.1  # Entries that are likely to be exact get a warning only if the change would be larger than this.
TOLERANCE = NEGLIGIBLE / 100
LEAST_ITERATIONS = 30
CURE = "Write 17 digits, or a binary file in double precision"
PETSC_CURE = "PETSc writes exact files with its binary viewer, or with the format ascii_matlab"


@dataclass(frozen=True)
class Source:
    """The matrices of a problem as a file gave them, with H first. `solve` takes such matrices, and options."""

    path: str
    spelling: Spelling
    matrices: Sequence[Any]
    solve: Callable[..., OptimizeResult]


def warn_of_few_digits(source: Source, result: OptimizeResult, **options: Any) -> None:
    """Warn if the rounding of the matrices may have changed the result. `options` are for the two further solves."""
    if result.status not in (Status.CONVERGED, Status.UNBOUNDED):
        return
    entries = [matrix.data if sparse.issparse(matrix) else matrix.ravel() for matrix in source.matrices]
    rounding = rounding_of(entries[0] if len(entries) == 1 else np.concatenate(entries), source.spelling)
    if rounding is None:
        return
    changes = _perturbations(source.matrices, rounding, result)
    options |= {"tol": TOLERANCE, "maxiter": max(LEAST_ITERATIONS, result.nit)}
    if result.success:
        options["x0"] = result.x
    ends = []
    for sign in (1, -1):
        moved = (matrix + sign * change for matrix, change in zip(source.matrices, changes, strict=True))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # The user has had those of the problem itself.
            ends.append(source.solve(*moved, **options))
    negligible = GROSS if rounding.likely_exact else max(NEGLIGIBLE, 10 ** (-rounding.digits / 2))
    effect = _effect(result, ends, negligible, linear=not entries[0].any())
    if effect:
        warnings.warn(
            f"{source.path} has {rounding.digits} significant digits, which are too few unless they are exact: "
            f"half a unit in their last place {effect}. {PETSC_CURE if source.spelling.digits else CURE}",
            stacklevel=1,
        )


def _perturbations(matrices: Sequence[Any], rounding: Rounding, result: OptimizeResult) -> list[Any]:
    """Return a change of each matrix, which for H is symmetric."""
    x = result.x / (np.abs(result.x).max() or 1.0)
    tables = [sparse.coo_array(matrix) for matrix in matrices]
    places = [np.searchsorted(rounding.magnitudes, np.abs(table.data)) for table in tables]
    # The derivative of x'Hx, and of the sum of any rows Ax, with respect to each magnitude.
    weights = np.zeros_like(rounding.errors)
    for k, (table, place) in enumerate(zip(tables, places, strict=True)):
        left = x[table.row] if k == 0 else 1.0
        weights += np.bincount(place, np.sign(table.data) * left * x[table.col], weights.size)
    generator = np.random.default_rng(0)
    draws = (rounding.errors * generator.choice([-1.0, 1.0], weights.size)[rounding.groups] for _ in range(DRAWS))
    errors = max(draws, key=lambda draw: abs(draw @ weights))
    hessian, *rows = (
        sparse.csr_array((np.sign(table.data) * errors[place], (table.row, table.col)), shape=table.shape)
        for table, place in zip(tables, places, strict=True)
    )
    return [(hessian + hessian.T) / 2, *rows]


def _effect(result: OptimizeResult, ends: list[OptimizeResult], negligible: float, *, linear: bool) -> str | None:
    """Say what the perturbation does, unless that is negligible. A linear program is judged by f, which is unique."""
    unbounded = [run.status == Status.UNBOUNDED for run in (result, *ends)]
    if any(unbounded):
        return None if all(unbounded) else "decides whether f has a minimum"
    if any(end.status == Status.INFEASIBLE for end in ends):
        return None  # Rows that depend on one another do not survive independent changes.
    plus, minus = ends
    if linear:
        terms = np.abs(result.jac) @ np.abs(result.x)
        name, change = "f", abs(plus.fun - minus.fun) / 2 / terms if terms else 0.0
    else:
        # Variables that stay on one bound have no part in it, however large they are.
        moving = (plus.active_mask == 0) | (plus.active_mask != minus.active_mask)
        name, change = "x", _relative_change(result.x[moving], plus.x[moving], minus.x[moving])
    return f"changes {name} by about {float(f'{100 * change:.1g}'):g}%" if change > negligible else None


def _relative_change(x: Vector, plus: Vector, minus: Vector) -> float:
    size = max(np.abs(vector).max(initial=0.0) for vector in (x, plus, minus))
    return float(np.abs(plus - minus).max() / 2 / size) if size else 0.0
