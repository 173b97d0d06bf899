"""Iterations, with sparsetr's defaults, on quadratics that are hard for multigrid or for an interior method.

"Reduction" is that of |x - P(x - g)|_2 from the start, measured outside the solver. "Active" is the share of
the bounded variables that end on a bound.
"""

import dataclasses
import time

import numpy as np
from harness.report import argument_parser, print_table
from harness.rule import Rule

from sparsetr import problems

GRIDS = {
    "obstacle_3d": 64,
    "unstructured": 400,  # As many nodes as a square grid of this side.
    "composite": 400,
    "anisotropic": 400,
    "elastic_contact": 300,
    "plate": 200,
    "deblurring": 128,
    "deblurring_dense": 48,  # The same problem, with its Hessian given as an array.
    "phase_field": 400,
}
TIME_CAP = 300  # Seconds: far above any healthy run.


def build(name: str, grid: int) -> problems.Problem:
    if name == "unstructured":
        return problems.get(name, n=grid**2)
    if name != "deblurring_dense":
        return problems.get(name, grid=grid)
    problem = problems.get("deblurring", grid=grid)
    matrix = np.array([problem.hessp(problem.x0, unit) for unit in np.eye(grid**2)])
    return dataclasses.replace(problem, hess=lambda x: matrix)


def row(name: str, options) -> tuple:
    problem = build(name, round(options.scale * GRIDS[name]))
    start = time.perf_counter()
    result = problem.solve(preconditioner=options.preconditioner, max_time=TIME_CAP)
    seconds = time.perf_counter() - start
    rule = Rule.of(problem)
    rule.check(result.x, problem.jac(result.x))
    bounded = np.isfinite(problem.bounds.lb) | np.isfinite(problem.bounds.ub)
    active = np.mean(result.active_mask[bounded] != 0)
    outcome = result.status.name, result.nit, result.cg_niter, f"{result.fun:.10g}"
    return name, result.x.size, *outcome, rule.reduction, f"{active:.0%}", seconds


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("--problems", nargs="+", choices=GRIDS, default=list(GRIDS))
    parser.add_argument("--scale", type=float, default=1, help="multiplies the side of each grid")
    parser.add_argument("--preconditioner", default="auto", help="to compare with the automatic choice")
    options = parser.parse_args()
    header = ("problem", "n", "status", "iterations", "CG steps", "f", "reduction", "active", "seconds")
    print_table(header, (row(name, options) for name in options.problems))


if __name__ == "__main__":
    main()
