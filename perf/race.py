"""sparsetr against L-BFGS-B on matrix-free problems, by calls and by time. A call is f with g, or one product.

"To the gap" is until f is within 1e-6 of its whole fall, which ends at the least f that any run has found. "To the
end" is until the solver stops by itself: sparsetr with its defaults, and L-BFGS-B with ftol = gtol = 0.

    python perf/race.py
    python perf/race.py --problems lasso entropy
"""

import time
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import scipy.optimize
from harness.report import argument_parser, geometric_mean, print_table
from inputs import fields, fields_held

import sparsetr
from sparsetr import problems

GAP, MOST_CALLS = 1e-6, 20_000
ROUTES = ("hessp", "gradient")
OWN = "few_views lasso factorisation logistic entropy waveform radiotherapy contact classifier"
GALLERY = "emission_tomography poisson_control coefficient_inversion deblurring"
TUNED = {name: getattr(fields, name) for name in OWN.split()}
TUNED |= {name: partial(problems.get, name) for name in GALLERY.split()}
HELD = {name: getattr(fields_held, name) for name in ("pulse", "traffic", "gravity", "phase_retrieval", "ratings")}
HELD |= {name: partial(problems.get, name) for name in ("semilinear_control", "heat_control")}


class Spent(Exception):
    """The run has had its calls."""


@dataclass
class Run:
    """`values` holds the calls so far, f and the seconds so far, for each value."""

    values: list = field(default_factory=list)
    calls: int = 0
    success: bool = False

    def to(self, goal: float) -> tuple[float, float]:
        """The calls and the seconds until f was at most `goal`."""
        return next(((calls, seconds) for calls, f, seconds in self.values if f <= goal), (np.inf, np.inf))


def run(problem: problems.Problem, solver: str, **options) -> Run:
    record, start = Run(), time.perf_counter()

    def count():
        if record.calls == MOST_CALLS:
            raise Spent
        record.calls += 1

    def both(x):
        count()
        f, g = problem.fun(x), problem.jac(x)
        record.values.append((record.calls, f, time.perf_counter() - start))
        return f, g

    def hessp(x, v):
        count()
        return problem.hessp(x, v)

    options |= {"jac": True, "bounds": problem.bounds} | ({"hessp": hessp} if solver == "hessp" else {})
    try:
        if solver == "L-BFGS-B":
            endless = {"ftol": 0, "gtol": 0, "maxfun": MOST_CALLS, "maxiter": MOST_CALLS}
            scipy.optimize.minimize(both, problem.x0, method=solver, options=endless, **options)
        else:
            record.success = sparsetr.minimize(both, problem.x0, **options).success
    except Spent:
        pass
    return record


def race(build, repeats: int) -> dict:
    """For each solver: calls and seconds to the gap, calls to the end, and success."""
    runs = {solver: [run(build(), solver) for _ in range(repeats)] for solver in ("L-BFGS-B", *ROUTES)}
    least = min(np.nanmin([f for _, f, _ in repeated[0].values]) for repeated in runs.values())
    problem = build()
    goal = least + GAP * (problem.fun(problem.x0) - least)
    return {
        solver: (*min(record.to(goal) for record in repeated), repeated[0].calls, repeated[0].success)
        for solver, repeated in runs.items()
    }


def shares(row: dict) -> list[float]:
    """Ours over L-BFGS-B's, by each route: calls to the gap, calls to the end, seconds to the gap."""
    peer = row["L-BFGS-B"]
    return [row[route][k] / peer[k] if peer[0] < np.inf else None for k in (0, 2, 1) for route in ROUTES]


def cells(name: str, row: dict) -> tuple:
    def calls(solver):
        gap, _, end, success = row[solver]
        return f"{gap if gap < np.inf else 'never'} ({end}{'' if success or solver == 'L-BFGS-B' else ', FAILED'})"

    return name, *map(calls, row), *shares(row)


def summaries(title: str, rows: list[dict]) -> list[tuple]:
    columns = list(zip(*(shares(row) for row in rows if row["L-BFGS-B"][0] < np.inf), strict=True))
    blank = ("",) * 3
    return [
        (f"**{title}: mean**", *blank, *map(geometric_mean, columns)),
        (f"{title}: worst", *blank, *map(max, columns)),
    ]


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("--problems", nargs="+", choices=TUNED | HELD, default=list(TUNED | HELD), metavar="NAME")
    parser.add_argument("--repeats", type=int, default=1, help="of each run; the least time counts")
    options = parser.parse_args()

    for route in ROUTES:  # Load the kernels.
        run(problems.get("poisson_control", grid=20), route)
    results = {}

    def rows():
        for name in options.problems:
            results[name] = race((TUNED | HELD)[name], options.repeats)
            yield cells(name, results[name])
        for title, names in (("tuned on", TUNED), ("kept aside", HELD), ("all", results)):
            if group := [results[name] for name in names if name in results]:
                yield from summaries(title, group)

    measures = [f"{measure}, {route}" for measure in ("gap", "end", "time") for route in ROUTES]
    print_table(("calls to the gap (and the end)", "L-BFGS-B", *ROUTES, *measures), rows())


if __name__ == "__main__":
    main()
