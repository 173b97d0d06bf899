"""`sparsetr compile`: fill the cache of kernels ahead of time, by solving a small problem of every kind."""

import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from scipy.sparse import csr_array, eye_array

import sparsetr
from sparsetr import problems
from sparsetr.arrays import Matrix
from sparsetr.cli.console import Console
from sparsetr.cli.outcomes import ExitCode, Outcome
from sparsetr.kernels import jit
from sparsetr.kernels.notice import announcing
from sparsetr.kernels.stencil import MOST_BANDS
from sparsetr.kernels.vectors import dot
from sparsetr.linalg.symmetric import SMALLEST_STENCIL

# Small problems have kernels of their own, so most kinds are solved on a grid that is small and on one that is not.
GRIDS = (6, 40)
WITHOUT_MATRIX: dict[str, Any] = {"hess": None}
WITHOUT_HESSIAN: dict[str, Any] = {"hess": None, "hessp": None}
# A name from the gallery, its grids, and the solver's options.
GALLERY: tuple[tuple[str, tuple[int, ...], dict[str, Any]], ...] = (
    ("torsion", (*GRIDS, 240), {"threads": 2}),
    ("torsion", (75,), {"preconditioner": "direct"}),
    ("minimal_surface", GRIDS, {}),
    ("minimal_surface", GRIDS, WITHOUT_MATRIX),
    ("minimal_surface", GRIDS, WITHOUT_HESSIAN),
    ("phase_field", GRIDS, {}),
    ("triangles", (240,), {"threads": 2}),
    ("tetrahedra", (15,), {}),
    ("elastic_contact", (40,), {}),
    ("plate", (40,), {}),
    ("coefficient_inversion", (7, 31), {}),
    ("conserved_phases", GRIDS, {}),
    ("limited_control", (7, 15), {}),
)


def fill_cache(console: Console) -> Outcome:
    """Compile the kernels that are not yet in the cache. Raises `ValueError` if there is nowhere to keep them."""
    folder = dot.compiled(reordered=False).stats.cache_path  # type: ignore[attr-defined]
    if folder is None:
        raise ValueError("no folder for the compiled code can be written to; name one in NUMBA_CACHE_DIR")
    start = time.monotonic()
    jit.Kernel.interpreted_seconds = np.inf
    with announcing(console.progress.line):
        for solve in _rehearsals():
            solve()
    seconds = time.monotonic() - start
    return Outcome(ExitCode.OK, {"cache": folder, "seconds": seconds}, f"The compiled code is in {folder}")


def _rehearsals() -> Iterator[Callable[[], object]]:
    for name, grids, options in GALLERY:
        for grid in grids:
            yield partial(problems.get(name, grid=grid).solve, **options)
    for grid in (4, 20):
        yield partial(_solve_quadratic, _stencil(grid, 2).toarray())
        yield partial(problems.get("torsion", grid=grid).solve, hess_sparsity=_stencil(grid, 2))
    yield partial(sparsetr.lsq_linear, _stencil(40, 2), np.ones(40**2), bounds=(-1, 1))
    for bands in range(1, MOST_BANDS + 1):  # The kernels for a stencil are compiled for its number of diagonals.
        yield partial(_solve_quadratic, _stencil(int(SMALLEST_STENCIL**0.5) + 1, bands))


def _solve_quadratic(matrix: Matrix) -> None:
    sparsetr.solve_qp(matrix, np.ones(matrix.shape[0]), bounds=(-1, 1))


def _stencil(side: int, bands: int) -> csr_array:
    """Return a positive definite matrix on a square grid, with this many diagonals below the main one."""
    offsets = (1, side, side + 1, side - 1, 2, 2 * side, 3)[:bands]
    below: Matrix = sum(eye_array(side**2, k=-offset) for offset in offsets)
    return csr_array(2 * bands * eye_array(side**2) - below - below.T)
