"""Calls of f when no derivative is given, beside L-BFGS-B and `trf` with their own differences and defaults.

"Equal accuracy" counts the calls of both solvers until f is as low as at the peer's stop, or within 1e-8 of its total
decrease if that comes first. "To the end" is until each stops by itself. The libraries come with the `jobs` extra.
"""

import warnings
from functools import partial

import numpy as np
import scipy.optimize
from harness.report import argument_parser, geometric_mean, print_table
from inputs import fields, fields_held, libraries
from inputs.libraries import Job
from inputs.nist import regressions

import sparsetr
from sparsetr import problems

FINEST, MOST_CALLS = 1e-8, 60_000
SMALL_JOBS = "sklearn_huber sklearn_gaussian_process statsmodels_counts ase_adsorbate diffrax_predators"
SMALL_PROBLEMS = {
    "few_views": partial(fields.few_views, 6, 4),
    "logistic": partial(fields.logistic, 200, 30),
    "contact": partial(fields.contact, 6),
    "classifier": partial(fields.classifier, 30),
    "pulse": partial(fields_held.pulse, 20, 5),
    "gravity": partial(fields_held.gravity, 6, 20),
    "ratings": partial(fields_held.ratings, 30, 400),
    "poisson_control": partial(problems.get, "poisson_control", grid=6),
}


class Spent(Exception):
    """The run has had its calls."""


def without_its_gradient(build) -> Job:
    job = build()
    return Job(lambda x: job.fun(x)[0], job.x0, job.bounds)


def as_job(build) -> Job:
    problem = build()
    return Job(problem.fun, problem.x0, problem.bounds)


def suites() -> dict:
    """The jobs of each suite, as functions that build them."""
    stripped = {name: partial(without_its_gradient, libraries.WITH_GRADIENT[name]) for name in SMALL_JOBS.split()}
    fits = {
        f"{name} {k + 1}": partial(
            Job, regression.residuals, start, scipy.optimize.Bounds(np.full(start.size, -np.inf), np.inf)
        )
        for name, regression in regressions().items()
        for k, start in enumerate(regression.starts)
    }
    return {
        "libraries": libraries.VALUES_ONLY | stripped,
        "race": {name: partial(as_job, build) for name, build in SMALL_PROBLEMS.items()},
        "fits": libraries.RESIDUALS_ONLY | fits,
    }


def values_of(solve, job: Job) -> tuple[np.ndarray, bool]:
    """Return f at each call of a run, and whether it succeeded."""
    values = []

    def fun(x):
        if len(values) == MOST_CALLS:
            raise Spent
        answer = job.fun(x)
        values.append(answer @ answer / 2 if np.ndim(answer) else float(answer))
        return answer

    try:
        success = solve(fun, job.x0, bounds=job.bounds).success
    except Spent:
        success = False
    return np.array(values), success


def compared(job: Job, fit: bool) -> tuple:
    """Return both solvers' calls to equal accuracy and to the end, and our success."""
    peer = scipy.optimize.least_squares if fit else partial(scipy.optimize.minimize, method="L-BFGS-B")
    theirs, _ = values_of(peer, job)
    ours, success = values_of(sparsetr.least_squares if fit else sparsetr.minimize, job)
    least = min(np.nanmin(theirs), np.nanmin(ours))
    goal = max(np.nanmin(theirs), least + FINEST * (theirs[0] - least))
    first = [int(np.argmax(values <= goal)) + 1 if np.any(values <= goal) else np.inf for values in (theirs, ours)]
    return *first, theirs.size, ours.size, success


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("--suites", nargs="+", choices=("libraries", "race", "fits"))
    parser.add_argument("--rows", action="store_true", help="also print each job")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    totals = []
    for suite, jobs in suites().items():
        if options.suites and suite not in options.suites:
            continue
        rows = {name: compared(build(), suite == "fits") for name, build in jobs.items()}
        if options.rows:
            header = suite, "peer, equal accuracy", "sparsetr", "peer, to the end", "sparsetr", "success"
            print_table(header, [(name, *row) for name, row in rows.items()])
        equal = [ours / theirs for theirs, ours, *_ in rows.values() if ours < np.inf]
        end = [ours / theirs for _, _, theirs, ours, _ in rows.values()]
        successes = sum(row[-1] for row in rows.values())
        totals.append((suite, len(rows), successes, len(equal), geometric_mean(equal), max(equal), geometric_mean(end)))
    print_table(("suite", "jobs", "successes", "as low as the peer", "equal accuracy", "worst", "to the end"), totals)


if __name__ == "__main__":
    main()
