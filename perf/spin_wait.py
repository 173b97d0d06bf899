"""What the spin wait of the thread pool is worth: whole solves on two threads with it and without it, and on one.

The three settings take turns within one process, in an order that rotates, so that a drift in the machine's speed falls
on all alike. Times are medians of the wall clock. The spread is the largest (max - min) / median of a setting: a ratio
that is closer to 1 than that shows little. Run it on a quiet machine with two free cores.
"""

import os

os.environ.update(dict.fromkeys(("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1"))

import time

import numpy as np
from harness.report import argument_parser, print_table
from harness.timing import WARM_UP_SIZE, grid_for

from sparsetr import problems
from sparsetr.linalg import threads

# The problems, and about how many unknowns each has.
CASES = (
    ("torsion", 62_500),
    ("minimal_surface", 62_500),
    ("elastic_contact", 62_500),
    ("obstacle", 250_000),
    ("triangles", 250_000),
    ("obstacle_3d", 250_000),
    ("torsion", 1_000_000),
)
# For each setting: the number of threads, and whether they spin.
SETTINGS = {"spinning": (2, True), "sleeping": (2, False), "one thread": (1, False)}
# A case has at least this many rounds, however long they take.
FEWEST_ROUNDS = 3


def seconds(problem, setting: str) -> float:
    count, threads.CAN_YIELD = SETTINGS[setting]
    start = time.perf_counter()
    result = problem.solve(threads=count)
    elapsed = time.perf_counter() - start
    if not result.success:
        raise RuntimeError(f"{problem.name}, {setting}: {result.message}")
    return elapsed


def row(name: str, n: float, options) -> tuple:
    small = problems.get(name, grid=grid_for(name, min(n, WARM_UP_SIZE)))
    for setting in ("spinning", "one thread"):  # Compile or load the kernels.
        seconds(small, setting)
    problem = problems.get(name, grid=grid_for(name, n))
    times = {setting: [] for setting in SETTINGS}
    order, rounds, deadline = list(SETTINGS), 0, time.perf_counter() + options.budget
    while rounds < options.repeats and (rounds < FEWEST_ROUNDS or time.perf_counter() < deadline):
        for setting in order:
            times[setting].append(seconds(problem, setting))
        order, rounds = order[1:] + order[:1], rounds + 1
    spinning, sleeping, single = (np.median(times[setting]) for setting in SETTINGS)
    spread = max(np.ptp(each) / np.median(each) for each in times.values())
    return name, problem.x0.size, rounds, spinning, sleeping, single, sleeping / spinning, single / spinning, spread


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("--scale", type=float, default=1.0, help="multiply the number of unknowns by this")
    parser.add_argument("--repeats", type=int, default=15, help="the most rounds of a case")
    parser.add_argument("--budget", type=float, default=7.0, help="seconds after which a case starts no further round")
    options = parser.parse_args()
    if not threads.CAN_YIELD:
        parser.exit(1, "This system has no sched_yield, so the threads never spin.\n")
    header = ("problem", "n", "rounds", *(f"{setting}, s" for setting in SETTINGS))
    ratios = ("sleeping / spinning", "one thread / spinning", "spread")
    print_table(header + ratios, (row(name, options.scale * n, options) for name, n in CASES))


if __name__ == "__main__":
    main()
