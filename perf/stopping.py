"""What a user pays to the solver's own stop, on the race's problems and on jobs inside other libraries.

A call is f with its gradient, or one product. The least f and the solution are those of the default run.
"Overrun" is the calls at the stop under `ftol`, over the calls to the first point that meets it.
"After tol" is the fraction of a default run's calls that come after x is within `tol` of the solution.
Means are geometric. L-BFGS-B has its defaults, and is left out where it stops with over 1% of the decrease to come.
The libraries come with the `jobs` extra.
"""

import warnings
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import race
import scipy.optimize
from harness.report import argument_parser, geometric_mean, print_table
from inputs import libraries

import sparsetr

FTOLS, TOL = (1e-3, 1e-6), 1e-8


@dataclass
class Run:
    """`values` and `iterates` hold the calls so far with each f, and with each iterate near the end."""

    values: list = field(default_factory=list)
    iterates: list = field(default_factory=list)
    calls: int = 0


def run(job: libraries.Job, hessp, **options) -> tuple[Run, scipy.optimize.OptimizeResult]:
    record = Run()

    def both(x):
        record.calls += 1
        f, g = job.fun(x)
        record.values.append((record.calls, f))
        return f, g

    def product(x, v):
        record.calls += 1
        return hessp(x, v)

    def keep(x):
        record.iterates = [*record.iterates[-500:], (record.calls, x)]

    result = sparsetr.minimize(
        both, job.x0, jac=True, hessp=hessp and product, bounds=job.bounds, callback=keep, **options
    )
    return record, result


def measured(job: libraries.Job, hessp) -> tuple:
    """Return the default run's calls and success, its fraction after tol, the overruns and gaps, and the peer ratio."""
    default, best = run(job, hessp)
    within = next(calls for calls, x in default.iterates if np.linalg.norm(x - best.x) <= TOL * np.linalg.norm(best.x))
    decrease, overruns, gaps = default.values[0][1] - best.fun, [], []
    for ftol in FTOLS:
        allowed, (record, result) = ftol * min(abs(best.fun), decrease), run(job, hessp, ftol=ftol)
        overruns.append(record.calls / next(calls for calls, f in default.values if f - best.fun <= allowed))
        gaps.append(max(result.fun - best.fun, 0.0) / allowed)
    peer = scipy.optimize.minimize(job.fun, job.x0, jac=True, bounds=job.bounds, method="L-BFGS-B")
    ratio = record.calls / peer.nfev if peer.fun - best.fun <= 0.01 * decrease else None
    return default.calls, best.success, max(default.calls - within, 1) / default.calls, *overruns, max(gaps), ratio


def from_race(build, with_products: bool) -> tuple:
    problem = build()
    job = libraries.Job(lambda x: (problem.fun(x), problem.jac(x)), problem.x0, problem.bounds)
    return job, problem.hessp if with_products else None


def suites() -> dict:
    problems = race.TUNED | race.HELD
    return {
        "libraries": {name: lambda build=build: (build(), None) for name, build in libraries.WITH_GRADIENT.items()},
        "race, gradient": {name: partial(from_race, build, False) for name, build in problems.items()},
        "race, hessp": {name: partial(from_race, build, True) for name, build in problems.items()},
    }


def summary(suite: str, rows: list[tuple]) -> tuple:
    _, successes, after, *overruns, gaps, ratios = zip(*rows, strict=True)
    spreads = [f"{geometric_mean(each):.2f} ({max(each):.1f})" for each in overruns]
    peer = geometric_mean([ratio for ratio in ratios if ratio is not None])
    return suite, len(rows), sum(successes), geometric_mean(after), *spreads, sum(gap > 10 for gap in gaps), peer


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("--suites", nargs="+", choices=("libraries", "race, gradient", "race, hessp"))
    parser.add_argument("--rows", action="store_true", help="also print each job")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    overruns, peer, totals = [f"overrun, ftol={ftol:g}" for ftol in FTOLS], "ftol=1e-6 / L-BFGS-B", []
    for suite, jobs in suites().items():
        if options.suites and suite not in options.suites:
            continue
        rows = {name: measured(*build()) for name, build in jobs.items()}
        if options.rows:
            header = suite, "calls", "success", "after tol", *overruns, "gap / request", peer
            print_table(header, [(name, *row) for name, row in rows.items()])
        totals.append(summary(suite, list(rows.values())))
    header = "suite", "jobs", "successes", "after tol", *[f"{it} (worst)" for it in overruns], "gaps over 10 requests"
    print_table((*header, peer), totals)


if __name__ == "__main__":
    main()
