"""Calls with and without the H1 regulariser as `hess_approx`, on the gallery's inversion as its mesh is refined."""

import scipy.sparse as sp
from harness.report import argument_parser, print_table

from sparsetr import problems

ALPHA = 1e-6


def row(grid: int) -> tuple:
    problem = problems.get("coefficient_inversion", grid=grid, alpha=ALPHA)
    # The gallery's own matrix has a mass term in place of the misfit.
    regulariser = problem.hess_approx - ALPHA**0.5 * sp.diags(problem.metric)
    # As a plain function, `hessp` does not say that its products are cheap, so secant steps lead in both runs.
    runs = [problem.solve(hessp=lambda x, v: problem.hessp(x, v), hess_approx=R) for R in (None, regulariser)]
    without, aided = (run.njev + run.nhev for run in runs)
    cells = (f"{run.njev} + {run.nhev}" if run.success else run.status.name for run in runs)
    return grid**2, *cells, aided / without, runs[1].nhev / runs[0].nhev


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("--grids", nargs="+", type=int, default=[31, 63, 127])
    header = "unknowns", "gradients + products without", "with", "ratio of calls", "ratio of products"
    print_table(header, map(row, parser.parse_args().grids))


if __name__ == "__main__":
    main()
