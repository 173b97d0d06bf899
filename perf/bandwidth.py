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
from sparsetr.linalg import symmetric
from sparsetr.linalg.cores import default_threads
from sparsetr.linalg.space import Space
from sparsetr.linalg.threads import ThreadPool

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
    with closing(ThreadPool(threads)) as pool:
        a, b, c = np.ones((3, STREAM_SIZE))
        stream = Space(a, pool=pool)
        peak = rate(lambda: stream.combine(1.0, b, 2.0, c, out=a), a, b, c)
        x = np.ones(matrix.shape[0])
        with patch.object(symmetric, "SMALLEST_STENCIL", np.inf if storage == "rows" else 0):
            form = symmetric.quickest_form(pool, matrix.diagonal(), matrix)
        entries, (inverse, swept, out) = form.lower if storage == "rows" else [form.bands], np.full((3, x.size), 0.2)
        product = rate(lambda: form.product(x, out), *entries, *[x] * 3)
        smoother = rate(lambda: form.backward_sweep(inverse, x, swept, out), *entries, *[x] * 4)
    return storage, threads, peak, f"{product / peak:.0%}", f"{smoother / peak:.0%}"


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("--grid", type=int, default=2000, help="large enough that the cache holds little of it")
    matrix, _ = problems.get("torsion", grid=parser.parse_args().grid).quadratic
    rows = (
        row(matrix, threads, storage) for storage in ("stencil", "rows") for threads in sorted({1, default_threads()})
    )
    print_table(("storage", "threads", "bandwidth, GB/s", "product", "smoother"), rows)


if __name__ == "__main__":
    main()
