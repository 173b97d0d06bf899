"""Evaluations of f on the 34 problems of Table 1 in Li's report, beside the counts printed there.

The problems are rebuilt from secondary sources, and the report states no stopping test, so the counts compare
only roughly. "dogleg" is the report's own method with our stopping test. At the large size, each large-scale step runs.
"""

import fnmatch
import time

import numpy as np
from harness.report import argument_parser, print_table
from harness.rule import projected_gradient

from sparsetr import problems

# For U and then C: the report's evaluations at its small size, which is at most 50, and at n = 100.
PUBLISHED = {
    "genrose": ((43, 23), (12, 11)),
    "gensing": ((27, 22), (17, 16)),
    "chainsing": ((26, 21), (17, 16)),
    "degensing": ((26, 21), (24, 30)),
    "genwood": ((71, 65), (10, 9)),
    "chainwood": ((60, 84), (10, 9)),
    "broyden1a": ((14, 11), (10, 9)),
    "broyden1b": ((7, 7), (9, 9)),
    "broyden2a": ((20, 19), (20, 17)),
    "broyden2b": ((9, 9), (16, 15)),
    "tointbroy": ((8, 8), (10, 10)),
    "cragglevy": ((33, 27), (28, 25)),
    "augmlagn": ((26, 59), (29, 31)),
    "brown1": ((21, 20), (31, 30)),
    "brown3": ((9, 9), (10, 9)),
    "bvp": ((21, 15), (20, 16)),
    "var": ((12, 9), (12, 23)),
}
COUNTS = {f"{name}_{kind}": pair for name in PUBLISHED for kind, pair in zip("uc", PUBLISHED[name], strict=True)}
SMALL_STEPS = ("dogleg", "auto")
LARGE_STEPS = ("auto", "subspace", "steihaug")
TIME_CAP = 60  # Seconds: far above any healthy run.


def solve(problem, **options):
    result = problem.solve(max_time=TIME_CAP, **options)
    residual = projected_gradient(result.x, problem.jac(result.x), problem.bounds.lb, problem.bounds.ub)
    result.residual = float(np.abs(residual).max())
    return result


def count(result) -> object:
    return result.nfev if result.success else f"{result.nfev} ({result.status.name})"


def total(results) -> str:
    return f"{sum(result.nfev for result in results)} ({sum(result.success for result in results)} converged)"


def published_sizes(names: list[str]):
    table = []
    for name in names:
        small, hundred = problems.get(name), problems.get(name, n=100)
        results = [solve(problem, subproblem=step) for problem in (small, hundred) for step in SMALL_STEPS]
        table.append(results)
        counts = beside_the_report(list(map(count, results)), COUNTS[name])
        yield name, small.x0.size, *counts, f"{results[-1].fun:.8g}", max(result.residual for result in results)
    totals = [total(column) for column in zip(*table, strict=True)]
    yield "total", None, *beside_the_report(totals, np.sum([COUNTS[name] for name in names], axis=0)), None, None


def beside_the_report(ours: list, theirs) -> tuple:
    return theirs[0], *ours[:2], theirs[1], *ours[2:]


def large_size(names: list[str], n: int):
    table = []
    for name in names:
        problem, start = problems.get(name, n=n), time.perf_counter()
        results = [solve(problem, subproblem=step) for step in LARGE_STEPS]
        seconds = (time.perf_counter() - start) / len(results)
        table.append(results)
        worst = max(result.residual for result in results)
        yield name, *map(count, results), f"{results[0].fun:.8g}", worst, seconds
    yield "total", *map(total, zip(*table, strict=True)), None, None, None


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("--problems", nargs="+", default=["*"], metavar="PATTERN")
    parser.add_argument("--large", type=int, default=10_000, metavar="N", help="a multiple of 20; 0 to skip")
    options = parser.parse_args()
    names = [name for name in COUNTS if any(fnmatch.fnmatch(name, pattern) for pattern in options.problems)]
    if not names:
        parser.error(f"no problem matches {' or '.join(options.problems)}")
    residual = "largest projected gradient"
    columns = "report", "dogleg", "default"
    header = "problem", "small n", *columns, *[f"{column}, n = 100" for column in columns], "f, n = 100", residual
    print_table(header, published_sizes(names))
    if options.large:
        header = (f"n = {options.large}", *LARGE_STEPS, "f, auto", residual, "mean seconds")
        print_table(header, large_size(names, options.large))


if __name__ == "__main__":
    main()
