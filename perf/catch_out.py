"""Tries to catch sparsetr out: CUTEst's bounded problems and nonlinear fits, in disguise.

Each variable gets a random unit, from a spread of 12 decades. On top of that come offsets in x and f, or a model
that works in float32, or noise. SciPy's solvers then go on from each answer, on the undisguised problem. A success
from which they gain more than 1e-6 of f, and more than the disguise can account for, is false.

A second table has no derivatives, and values that are printed to a few digits. A third has unbounded problems.

    python perf/catch_out.py
    python perf/catch_out.py --kinds units --routes hessp --problems 'PALMER*' --seed 1
"""

import fnmatch
import multiprocessing
from collections import Counter
from functools import partial

import numpy as np
from harness.report import argument_parser, geometric_mean, print_table
from inputs import cutest_sets
from inputs.disguises import DIGITS, FIT_ROUTES, KINDS, ROUTES, Disguise, judged
from inputs.planted import SHAPES, planted
from inputs.sif import Sif

MOST_VARIABLES, MOST_TERMS = 12, 50  # In a problem that is also solved without derivatives.
TABLES = ("disguised", "printed", "unbounded")
UNBOUNDED_PROBLEMS = 60  # Of each shape.


def rows_of(name: str, kinds: list[str], routes: list[str], seed: int) -> dict:
    problem = Sif(name)
    if not problem.agrees():
        raise RuntimeError(f"{name} is not evaluated as S2MPJ does it")
    disguises = {kind: Disguise(problem, kind, seed) for kind in kinds}
    routes = [route for route in routes if problem.is_fit or route in ROUTES]
    return {(kind, route): judged(d, d.solve(route)) for kind, d in disguises.items() for route in routes}


def printed_rows_of(name: str, seed: int) -> dict:
    problem = Sif(name)
    small = problem.x0.size <= MOST_VARIABLES and problem.terms <= MOST_TERMS
    routes = ["values", *["differences"] * problem.is_fit] if small else []
    disguises = {kind: Disguise(problem, kind, seed) for kind in ("plain", *DIGITS)}
    return {(kind, route): judged(d, d.solve(route, maxiter=300)) for kind, d in disguises.items() for route in routes}


def unbounded_row(shape: str, kind: str, route: str) -> tuple:
    problems = [planted(seed, bounded=False, shape=shape) for seed in range(UNBOUNDED_PROBLEMS)]
    results = [Disguise(problem, kind).solve(route, maxiter=300) for problem in problems]
    statuses, iterations = Counter(result.status.name for result in results), [result.nit for result in results]
    return shape, kind, route, len(results), statuses["UNBOUNDED"], statuses["CONVERGED"], np.median(iterations)


def solved(rows: dict) -> set[str]:
    return {name for name, row in rows.items() if row["success"] and row["minimum"]}


def summary(kind: str, route: str, rows: dict, plain: dict) -> tuple:
    false = [name for name, row in rows.items() if row["success"] and not row["minimum"]]
    unclaimed = [name for name, row in rows.items() if row["minimum"] and not row["success"]]
    uphill = sum(row["uphill"] for row in rows.values())
    cost = geometric_mean([rows[name]["calls"] / plain[name]["calls"] for name in solved(rows) & solved(plain)])
    return kind, route, len(rows), len(solved(rows)), ", ".join(false) or 0, len(unclaimed), uphill, cost


def print_results(results: dict[str, dict], with_misses: bool) -> None:
    def rows(kind, route):
        return {name: result[kind, route] for name, result in results.items() if (kind, route) in result}

    pairs = list(max(results.values(), key=len))
    if with_misses:
        fields = ("status", "minimum", "calls", "f", "gain", "allowed")
        missed = [(name, *pair, row) for pair in pairs for name, row in rows(*pair).items() if not solved({name: row})]
        print_table(("problem", "disguise", "route", *fields), [(*run, *map(row.get, fields)) for *run, row in missed])
    header = "disguise", "route", "run", "solved", "false successes", "failures at a minimum", "uphill", "calls / plain"
    print_table(header, [summary(kind, route, rows(kind, route), rows("plain", route)) for kind, route in pairs])


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("--kinds", nargs="+", choices=KINDS, default=list(KINDS))
    parser.add_argument("--routes", nargs="+", choices=ROUTES + FIT_ROUTES, default=list(ROUTES + FIT_ROUTES))
    parser.add_argument("--problems", nargs="+", default=["*"], metavar="PATTERN")
    parser.add_argument("--seed", type=int, default=0, help="of the units and the offsets")
    parser.add_argument("--tables", nargs="+", choices=TABLES, default=TABLES)
    parser.add_argument("--rows", action="store_true", help="also print each run that was not solved")
    options = parser.parse_args()

    names = cutest_sets.bounded_and_fits()
    names = [name for name in names if any(fnmatch.fnmatch(name, pattern) for pattern in options.problems)]
    with multiprocessing.Pool() as pool:
        if "disguised" in options.tables:
            job = partial(rows_of, kinds=options.kinds, routes=options.routes, seed=options.seed)
            print_results(dict(zip(names, pool.map(job, names, chunksize=1), strict=True)), options.rows)
        if "printed" in options.tables:
            job = partial(printed_rows_of, seed=options.seed)
            print_results(dict(zip(names, pool.map(job, names, chunksize=1), strict=True)), options.rows)
        if "unbounded" in options.tables:
            runs = [(shape, kind, route) for shape in SHAPES for kind in ("plain", "units") for route in ROUTES]
            header = "shape", "disguise", "route", "run", "UNBOUNDED", "false successes", "median iterations"
            print_table(header, pool.starmap(unbounded_row, runs))


if __name__ == "__main__":
    main()
