"""PDE-constrained problems: work and accuracy under mesh refinement, and time beside L-BFGS-B.

python perf/pde.py
python perf/pde.py --grids 32 64 --levels 4 5 --race-grid 48
"""

import argparse
import time

import numpy as np
import scipy.optimize
import scipy.sparse as sp
import skfem
from harness.report import print_table
from harness.rule import Rule
from skfem.models import laplace, mass

from sparsetr import problems
from sparsetr.pde import ReducedProblem

STATIONARY = ("poisson_control", "semilinear_control", "coefficient_inversion")
REFERENCE_TOL = 1e-11  # Far beyond the default, so that the reference's own error does not show.
HEADER = ("unknowns", "iterations", "Hessian products", "error in u", "error in f", "status", "seconds")


def graded_control(level, depth):
    """Poisson control on an L shape, whose cells are halved `depth` more times towards the corner."""
    mesh = skfem.MeshTri.init_lshaped().refined(level)
    for radius in 0.5 ** np.arange(1, depth + 1):
        mesh = mesh.refined(np.flatnonzero(np.hypot(*mesh.p[:, mesh.t].mean(axis=1)) < radius))
    basis, inside = skfem.Basis(mesh, skfem.ElementTriP1()), mesh.interior_nodes()
    M = mass.assemble(basis)
    reduced = ReducedProblem.linear_quadratic(
        laplace.assemble(basis)[inside][:, inside],
        M[inside],
        np.sin(np.pi * (mesh.p[0] - mesh.p[1]))[inside] / 4,
        alpha=1e-4,
        state_mass=M[inside][:, inside],
        control_mass=M,
    )
    limit = np.full(basis.N, 6.0)
    bounds = scipy.optimize.Bounds(-limit, limit)
    return problems.Problem("graded", reduced.fun, reduced.jac, 0 * limit, bounds, hessp=reduced.hessp, metric=M)


def measure(problem):
    """The work at the default tolerance, and the relative errors against a much tighter solve."""
    start = time.perf_counter()
    result = problem.solve()
    seconds = time.perf_counter() - start
    best = problem.solve(x0=result.x, tol=REFERENCE_TOL)
    metric = problem.metric if sp.issparse(problem.metric) else sp.diags(problem.metric)
    error = result.x - best.x
    error_in_u = np.sqrt((error @ metric @ error) / (best.x @ metric @ best.x))
    error_in_f = abs(result.fun / best.fun - 1)
    return result.x.size, result.nit, result.nhev, error_in_u, error_in_f, result.status.name, seconds


def refinement_table(title, label, cases):
    print(f"### {title}")
    rows = [(case, *measure(problem)) for case, problem in cases]
    print_table((label, *HEADER), rows)
    iterations, products = (max(row[column] for row in rows) / rows[0][column] for column in (2, 3))
    print(f"Largest growth over the first row: iterations {iterations:.2f}, products {products:.2f}.\n")


def run_sparsetr(problem, callback):
    return problem.solve(tol=0, callback=lambda intermediate_result: callback(intermediate_result.x))


def run_lbfgsb(problem, callback):
    options = {"ftol": 0, "gtol": 0, "maxiter": 10**6, "maxfun": 10**6}
    return scipy.optimize.minimize(
        problem.fun,
        problem.x0,
        jac=problem.jac,
        bounds=problem.bounds,
        method="L-BFGS-B",
        callback=callback,
        options=options,
    )


def race(name, cap, **parameters):
    """A row for each solver, run on its own copy of the problem until the outside rule is met."""
    rows = []
    for solver, run in (("sparsetr", run_sparsetr), ("L-BFGS-B", run_lbfgsb)):
        rule, problem = Rule.of(problems.get(name, **parameters)), problems.get(name, **parameters)
        reduced = problem.fun.__self__
        before, start = reduced.counts, time.perf_counter()

        def stop(x, rule=rule, problem=problem, start=start):
            # The gradient at an iterate is already known, so asking for it costs no solve.
            if rule.check(x, problem.jac(x)) or time.perf_counter() - start > cap:
                raise StopIteration

        result = run(problem, stop)
        seconds, after = time.perf_counter() - start, reduced.counts
        work = after.factorizations - before.factorizations, after.linear_solves - before.linear_solves
        rows.append((solver, result.nit, *work, rule.reduction, f"{result.fun:.9g}", seconds))
    return [(*row, row[-1] / rows[0][-1]) for row in rows]


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    sizes = {"type": int, "nargs": "*"}
    parser.add_argument("--problems", nargs="+", default=STATIONARY, help="gallery problems to refine")
    parser.add_argument("--grids", default=[32, 64, 128, 256, 512], help="their grids", **sizes)
    parser.add_argument("--levels", default=[4, 5, 6, 7], help="refinements of the graded mesh", **sizes)
    parser.add_argument("--race-grid", type=int, default=128, help="grid beside L-BFGS-B; 0 to skip")
    parser.add_argument("--alphas", type=float, nargs="+", default=[1e-5, 1e-6, 1e-7], help="alpha there")
    parser.add_argument("--cap", type=float, default=300, help="seconds allowed to each solver there")
    arguments = parser.parse_args()

    for name in STATIONARY:  # Compilation is not timed.
        problems.get(name, grid=40).solve()
    for name in arguments.problems if arguments.grids else ():
        refinement_table(name, "grid", ((grid, problems.get(name, grid=grid)) for grid in arguments.grids))
    if arguments.levels:
        meshes = [(arguments.levels[0], 0)] + [(level, 2 * level) for level in arguments.levels]
        cases = ((2**depth, graded_control(level, depth)) for level, depth in meshes)
        refinement_table("Poisson control on graded meshes", "largest / smallest cell width", cases)
    if grid := arguments.race_grid:
        print(f"### Beside L-BFGS-B at {grid} x {grid}")
        header = (
            "problem",
            "alpha",
            "solver",
            "iterations",
            "factorisations",
            "solves",
            "gradient reduction",
        )
        rows = (
            (name, alpha, *row)
            for name in STATIONARY[1:]
            for alpha in arguments.alphas
            for row in race(name, arguments.cap, grid=grid, alpha=alpha)
        )
        print_table((*header, "f", "seconds", "relative time"), rows)


if __name__ == "__main__":
    main()
