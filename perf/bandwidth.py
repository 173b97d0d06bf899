"""The share of the memory bandwidth that the Hessian product and the smoother reach.

The bandwidth is that of the loop a = b + 2c over vectors far larger than the cache. A kernel's traffic is the
size of the arrays that it must read or write once.
"""

import time
from contextlib import closing
from unittest.mock import patch

import numpy as np
from harness.report import argument_parser, print_table

from sparsetr import problems
from sparsetr.hessians import matrices
from sparsetr.linalg.space import Space
from sparsetr.linalg.team import Team, default_threads
from sparsetr.preconditioners.smoothers import level_of

STREAM_SIZE = 20_000_000
REPEATS = 15


def rate(work, *arrays) -> float:
    """Gigabytes a second, in the quickest of a few runs."""
    seconds = []
    for _ in range(REPEATS):
        start = time.perf_counter()
        work()
        seconds.append(time.perf_counter() - start)
    return sum(array.nbytes for array in arrays) / min(seconds) / 1e9


def row(matrix, threads: int, storage: str) -> tuple:
    with closing(Team(threads)) as team:
        a, b, c = np.ones((3, STREAM_SIZE))
        stream = Space(a, team=team)
        peak = rate(lambda: stream.combine(1.0, b, 2.0, c, out=a), a, b, c)
        x = np.ones(matrix.shape[0])
        with patch.object(matrices, "SMALLEST_STENCIL", np.inf if storage == "CSR" else 0):
            hessian = matrices.SparseHessian(Space(x, team=team), matrix)
        level = level_of(matrix, team, hessian.diagonal, hessian.stencil)
        level.set_shift(x)
        swept = level.down(x)
        entries = [hessian.stencil.bands] if hessian.stencil else [matrix.indptr, matrix.indices, matrix.data]
        product = rate(lambda: hessian.product(x), *entries, *[x] * (3 if hessian.stencil else 2))
        if not hessian.stencil:  # Two halves without the diagonal, in single precision.
            entries = [*[matrix.indptr] * 3, *[matrix.indices[x.size :]] * 2]
        smoother = rate(lambda: level.up(x, *swept), *entries, *[x] * 4)
    return storage, threads, peak, f"{product / peak:.0%}", f"{smoother / peak:.0%}"


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("--grid", type=int, default=2000, help="large enough that the cache holds little of it")
    matrix, _ = problems.get("torsion", grid=parser.parse_args().grid).quadratic
    rows = (
        row(matrix, threads, storage) for storage in ("stencil", "CSR") for threads in sorted({1, default_threads()})
    )
    print_table(("storage", "threads", "bandwidth, GB/s", "product", "smoother"), rows)


if __name__ == "__main__":
    main()
