"""CUTEst's bound-constrained problems: sparsetr beside GALAHAD TRB, Ipopt, fides and L-BFGS-B.

A run has solved its problem once it asks for the gradient at a feasible point where
max |x - P(x - g)| <= 1e-5, within 1000 evaluations of f. The solvers' own tests are off. The one exception is
"default", which is sparsetr left to stop by itself and judged by the point that it returns.

Each row is kept in perf/out/cutest/SOLVER.json, and the tables take in the peers' rows from earlier runs:

    python perf/cutest.py                                   # everything
    python perf/cutest.py --solvers sparsetr default        # against the saved rows of the peers
    python perf/cutest.py --solvers steihaug --problems 'PALMER*' HS38 --rows
"""

import fnmatch
import sys
from functools import partial

from harness import cutest_runs
from harness.report import argument_parser, geometric_mean, print_table, save, saved
from inputs import cutest_sets
from peers import rivals

from sparsetr import problems

VARIANTS = {
    "sparsetr": partial(problems.Problem.solve, tol=0, maxiter=rivals.UNLIMITED),
    "subspace": partial(problems.Problem.solve, tol=0, maxiter=rivals.UNLIMITED, hess=None, subproblem="subspace"),
    "steihaug": partial(problems.Problem.solve, tol=0, maxiter=rivals.UNLIMITED, hess=None, subproblem="steihaug"),
    "default": partial(problems.Problem.solve, maxfev=cutest_runs.BUDGET),
}
PEERS = {"TRB": rivals.trb, "Ipopt": rivals.ipopt, "fides": rivals.fides, "L-BFGS-B": rivals.lbfgsb}
SOLVERS = VARIANTS | PEERS
SLOWEST_HESSIAN = 0.1  # Seconds. A run that uses its whole budget then still ends within the time cap.
TIME_CAP = 300  # Processor seconds for one run.


def too_slow(name: str) -> bool:
    """Timed once and then remembered, so that every solver gets the same set."""
    if name not in saved("cutest/hessian_seconds"):
        save("cutest/hessian_seconds", name, cutest_runs.hessian_seconds(cutest_runs.load(name)))
    return saved("cutest/hessian_seconds")[name] > SLOWEST_HESSIAN


def run_all(solvers: list[str], names: list[str]) -> None:
    for variant in VARIANTS.keys() & solvers:  # Load the compiled kernels once, ahead of the forks.
        VARIANTS[variant](problems.get("minimal_surface", grid=3), maxiter=5)
    for name in names if solvers else []:
        problem = cutest_runs.load(name)
        for solver in solvers:
            row = cutest_runs.run(SOLVERS[solver], problem, solver != "default", TIME_CAP)
            save(f"cutest/{solver}", name, row | {"n": problem.x0.size})
            if sys.stderr.isatty():
                print(f"{name:12}{solver:12}", end="\r", file=sys.stderr)


def solved(rows: dict) -> set[str]:
    return {name for name, row in rows.items() if row["solved"]}


def print_summary(results: dict[str, dict]) -> None:
    present = [peer for peer in PEERS if peer in results]
    best = max(present, key=lambda peer: len(solved(results[peer])), default=None)
    reference = results.get(best, {})
    table = []
    for solver, rows in results.items():
        both = solved(rows) & solved(reference)
        ratio = geometric_mean([rows[name]["nfev"] / reference[name]["nfev"] for name in both])
        table.append((solver, len(rows), len(solved(rows)), ratio, ", ".join(sorted(rows.keys() - solved(rows)))))
    print_table(("solver", "run", "solved", f"evaluations against {best or 'a peer'}", "not solved"), table)
    print("The ratio of evaluations is a geometric mean over the problems that both solved.")
    print(f"Solved by some peer: {len(set().union(*(solved(results[peer]) for peer in present)))}.")


def print_doubtful_successes(results: dict[str, dict]) -> None:
    """The rule is absolute and sparsetr's test is not, so show what is needed to judge each disagreement."""
    successes = {name: row for name, row in results["default"].items() if row.get("success")}
    doubtful = {name: row for name, row in successes.items() if not row["solved"]}
    print(f"At the default tolerance: {len(successes)} successes, {len(doubtful)} of which miss the rule.")
    table = []
    for name, row in doubtful.items():
        others = [rows[name]["fun"] for rows in results.values() if name in solved(rows)]
        least = f"{min(others):.12g}" if others else None
        table.append((name, row["ending"], row["first_residual"], row["residual"], f"{row['fun']:.12g}", least))
    if table:
        print_table(("problem", "status", "first residual", "last residual", "f", "least f that solves"), table)


def print_rows(results: dict[str, dict], names: list[str]) -> None:
    def cell(row):
        if row is None:
            return None
        return row["nfev"] if row["solved"] else f"{row['ending']} ({row.get('residual', float('nan')):.0e})"

    table = [(name, *(cell(rows.get(name)) for rows in results.values())) for name in names]
    print_table(("problem", *results), table)


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("--solvers", nargs="*", choices=SOLVERS, default=list(SOLVERS), help="none: only report")
    parser.add_argument("--problems", nargs="+", default=["*"], metavar="PATTERN")
    parser.add_argument("--rows", action="store_true", help="also print the evaluations for each problem")
    options = parser.parse_args()

    chosen = [name for name in cutest_sets.bounded() if any(fnmatch.fnmatch(name, p) for p in options.problems)]
    if not chosen:
        parser.error(f"no problem matches {' or '.join(options.problems)}")
    slow = [name for name in chosen if too_slow(name)]
    names = [name for name in chosen if name not in slow]
    missing = [solver for solver in options.solvers if solver in PEERS and not rivals.installed(solver)]
    run_all([solver for solver in options.solvers if solver not in missing], names)

    shown = [solver for solver in SOLVERS if solver in PEERS or solver in (options.solvers or SOLVERS)]
    results = {solver: saved(f"cutest/{solver}", names) for solver in shown}
    results = {solver: rows for solver, rows in results.items() if rows}
    if options.rows:
        print_rows(results, names)
    print_summary(results)
    if "default" in results:
        print_doubtful_successes(results)
    for variant in VARIANTS.keys() & results.keys():
        if noisy := [name for name, row in results[variant].items() if row.get("warnings")]:
            print(f"Warnings escaped from {variant} on: {', '.join(noisy)}.")
    if slow:
        print(f"Left out, as a Hessian takes over {SLOWEST_HESSIAN} s: {', '.join(slow)}.")
    if missing:
        print(f"Not installed: {', '.join(missing)}.")


if __name__ == "__main__":
    main()
