"""The default threads against `threads=1`: alone, and with twice as many processes as there are cores.

Each process solves one problem again and again for some seconds, and gives its mean time. The two settings take turns,
so that a drift in the machine's speed falls on both alike, and the table has the medians of the rounds.
"""

import multiprocessing
import os
import time

import numpy as np
from harness.report import argument_parser, geometric_mean, print_table
from harness.timing import grid_for

from sparsetr import problems
from sparsetr.linalg.cores import default_threads

# The problems, and about how many unknowns each has.
CASES = (
    ("torsion", 62_500),
    ("minimal_surface", 62_500),
    ("elastic_contact", 62_500),
    ("triangles", 250_000),
    ("tetrahedra", 250_000),
    ("torsion", 1_000_000),
)
SETTINGS = ({}, {"threads": 1})


def take_turns(name: str, n: float, options, barrier, times) -> None:
    problem = problems.get(name, grid=grid_for(name, n))
    for setting in SETTINGS:  # Compile or load the kernels.
        problem.solve(**setting)
    means = []
    for setting in SETTINGS * options.repeats:
        barrier.wait()
        start, solves = time.perf_counter(), 0
        while time.perf_counter() < start + options.seconds:
            if not problem.solve(**setting).success:
                raise RuntimeError(f"{name} was not solved")
            solves += 1
        means.append((time.perf_counter() - start) / solves)
    times.put(means)


def default_and_single(name: str, n: float, processes: int, options) -> tuple[float, float]:
    context = multiprocessing.get_context("spawn")
    barrier, times = context.Barrier(processes), context.Queue()
    for _ in range(processes):
        context.Process(target=take_turns, args=(name, n, options, barrier, times), daemon=True).start()
    means = np.mean([times.get(timeout=900) for _ in range(processes)], axis=0)
    return np.median(means[::2]), np.median(means[1::2])


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("--repeats", type=int, default=5, help="the rounds of each case")
    parser.add_argument("--seconds", type=float, default=1.0, help="the least length of a turn")
    options = parser.parse_args()
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    counts, rows = (1, 2 * default_threads()), []
    for name, n in CASES:
        times = [default_and_single(name, n, processes, options) for processes in counts]
        rows.append((name, n, *(figure for default, single in times for figure in (single, default / single))))
    rows.append(
        ("geometric mean", None, *(each for k in (3, 5) for each in (None, geometric_mean([row[k] for row in rows]))))
    )
    columns = (f"{what}, {count} at once" for count in counts for what in ("threads=1, s", "default / threads=1"))
    print_table(("problem", "n", *columns), rows)


if __name__ == "__main__":
    main()
