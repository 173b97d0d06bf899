"""Random programs with constraints and a known status: solvable, infeasible or unbounded. A third are badly scaled.

A success is false unless the program has a solution, the violation is at most 1e-6, and f is within 1e-5 of its least.
A run that has not ended after 500 iterations has the wrong status.
"""

import warnings
from collections import Counter
from concurrent.futures import ProcessPoolExecutor

from harness.report import argument_parser, print_table
from inputs.planted_rows import ROUTES, STATUSES, planted_rows

import sparsetr

MOST_ITERATIONS = 500


def status_of(seed):
    """Three programs in five have a solution."""
    return STATUSES[max(seed % 5 - 2, 0)]


def verdict(seed):
    program = planted_rows(seed, status_of(seed))
    with warnings.catch_warnings(action="ignore"):
        result = sparsetr.minimize(**program.keywords(ROUTES[seed % len(ROUTES)]), maxiter=MOST_ITERATIONS, threads=1)
    return program.verdict(result)


if __name__ == "__main__":
    parser = argument_parser(__doc__)
    parser.add_argument("--seeds", nargs=2, type=int, default=(0, 2000), metavar=("FIRST", "END"))
    seeds = range(*parser.parse_args().seeds)
    with ProcessPoolExecutor(2) as pool:
        verdicts = dict(zip(seeds, pool.map(verdict, seeds, chunksize=10), strict=True))
    counts = {status: Counter(verdicts[seed] for seed in seeds if status_of(seed) == status) for status in STATUSES}
    rows = [(status, each.total(), each["right"], each["false"]) for status, each in counts.items()]
    print_table(["planted", "programs", "right status", "false successes"], rows)
    print(*(f"{seed} {status_of(seed)}: {found}" for seed, found in verdicts.items() if found != "right"), sep="\n")
