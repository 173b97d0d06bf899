"""How often `ftol` is fooled, on CUTEst's bounded problems and fits.

Only runs that succeed at the defaults count. The true gap is to the f of that run, which takes the same steps.
"""

import multiprocessing

from harness.report import argument_parser, geometric_mean, print_table
from inputs import cutest_sets
from inputs.disguises import ROUTES, Disguise
from inputs.sif import Sif

FTOLS = 1e-2, 1e-3, 1e-6


def rows_of(name: str) -> dict:
    """For each route and request: whether the gap is within ten requests, and the calls over the default run's."""
    disguise, rows = Disguise(Sif(name), "plain"), {}
    first = disguise.fun(disguise.x0.clip(disguise.lower, disguise.upper))
    for route in ROUTES:
        best = disguise.solve(route)
        for ftol in FTOLS if best.success else ():
            result = disguise.solve(route, ftol=ftol)
            request = ftol * min(abs(result.fun), abs(first - result.fun))
            calls = (result.njev + result.nhev) / (best.njev + best.nhev)
            rows[route, ftol] = result.fun - best.fun <= 10 * request + 1e-15 * abs(best.fun), calls
    return rows


def main() -> None:
    argument_parser(__doc__).parse_args()
    names = cutest_sets.bounded_and_fits()
    with multiprocessing.Pool() as pool:
        results = dict(zip(names, pool.map(rows_of, names, chunksize=1), strict=True))
    table = []
    for key in [(route, ftol) for route in ROUTES for ftol in FTOLS]:
        rows = {name: result[key] for name, result in results.items() if key in result}
        fooled = [name for name, (within, _) in rows.items() if not within]
        cost = geometric_mean([calls for _, calls in rows.values()])
        table.append((*key, len(rows), f"{1 - len(fooled) / len(rows):.1%}", cost, ", ".join(fooled)))
    print_table(("route", "ftol", "runs", "within 10 requests", "calls / default", "fooled"), table)


if __name__ == "__main__":
    main()
