"""NIST's 27 nonlinear regressions from both starts, beside SciPy's `trf`.

A run is right if every parameter has 4 of its certified digits. Its verdict is wrong if it claims success otherwise,
or denies it when right. `trf` runs at its defaults, and with the tolerances and the budget that make it most accurate.

Under `--bounded`, each parameter keeps its sign, and stays within ten times its largest start or answer.
"""

import time
import warnings
from functools import partial

import numpy as np
import scipy.optimize
from harness.report import argument_parser, print_table
from inputs.nist import regressions

import sparsetr

RIGHT = 4
SOLVERS = {
    "sparsetr": sparsetr.least_squares,
    "trf": scipy.optimize.least_squares,
    "trf, tight": partial(scipy.optimize.least_squares, ftol=1e-15, xtol=1e-15, gtol=1e-15, max_nfev=100_000),
}


def run(solve, regression, start, jacobian: bool, repeats: int, bounded: bool) -> tuple:
    """The digits, the verdict, the calls of both functions, and the least time."""
    calls, seconds = [], np.inf
    bounds = regression.loose_bounds() if bounded else (-np.inf, np.inf)

    def counted(function):
        return lambda b: calls.append(None) or function(b)

    for _ in range(repeats):
        calls.clear()
        began = time.perf_counter()
        jac = counted(regression.jacobian) if jacobian else "2-point"
        result = solve(counted(regression.residuals), np.clip(start, *bounds), jac, bounds)
        seconds = min(seconds, time.perf_counter() - began)
    return regression.digits(result.x), result.success, len(calls), seconds


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--bounded", action="store_true")
    parser.add_argument("--rows", action="store_true", help="also print each run")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    starts = {f"{name} {k + 1}": (it, it.starts[k]) for name, it in regressions().items() for k in (0, 1)}
    totals = []
    for jacobian in (True, False):
        runs = {
            key: [run(s, *starts[key], jacobian, options.repeats, options.bounded) for s in SOLVERS.values()]
            for key in starts
        }
        if options.rows:
            header = [f"{name} {figure}" for name in SOLVERS for figure in ("digits", "success", "calls", "seconds")]
            print_table(["set and start", *header], [(key, *sum(row, ())) for key, row in runs.items()])
        for name, (digits, success, calls, seconds) in zip(
            SOLVERS, np.transpose(list(runs.values()), (1, 2, 0)), strict=True
        ):
            right = digits >= RIGHT
            figures = right.sum(), np.sum(right != success), np.median(digits), int(calls.sum()), seconds.sum()
            totals.append(("given" if jacobian else "differences", name, *figures))
    print_table(("Jacobian", "solver", "right, of 54", "wrong verdicts", "median digits", "calls", "seconds"), totals)


if __name__ == "__main__":
    main()
