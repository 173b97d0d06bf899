"""Large problems with constraints, with defaults: a volume, a topology, a limit on a state, and a mixed set."""

import argparse
import time

import numpy as np
from harness.report import print_table
from inputs.large_programs import PROGRAMS, with_volume
from peers.programs import ipopt_on_quadratic
from peers.topology import moving_asymptotes, optimality_criteria
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint

import sparsetr
from sparsetr import problems
from sparsetr.problems.control import _target
from sparsetr.problems.stencils import diffusion_matrix, interior_nodes

# Of `limited_control`.
ALPHA, LIMIT, CEILING = 1e-6, 30.0, 0.2


def timed(run, repeats=1):
    """The least time, and the last result."""
    seconds = np.inf
    for _ in range(repeats):
        start = time.perf_counter()
        result = run()
        seconds = min(seconds, time.perf_counter() - start)
    return seconds, result


def volume():
    """The obstacle problem, with a limit on the mean height that binds. Ipopt runs at the smaller size."""
    rows = []
    for grid in (300, 1000):
        problem = problems.get("obstacle", grid=grid)
        row = with_volume(problem)
        free = timed(problem.solve, 3)[0]
        seconds, result = timed(lambda problem=problem, row=row: problem.solve(constraints=row), 3)
        assert result.success and result.v[0][0] > 0
        peer = [None] * 3
        if grid == 300:
            zero = np.zeros(problem.x0.size)
            given = problem.hess(zero), problem.jac(zero), problem.x0, problem.bounds, row
            theirs, x = timed(lambda given=given: ipopt_on_quadratic(*given))
            peer = [theirs, theirs / seconds, problem.fun(x) / result.fun - 1]
        rows.append([grid, free, seconds, seconds / free, float(abs(row.A @ result.x - row.ub)[0]), *peer])
    print_table(
        ["grid", "free, s", "limited, s", "ratio", "error of the row", "Ipopt, s", "ratio", "its excess f"], rows
    )


def topology():
    """The beam at 180 x 60. OC stops by itself, and the others get twice its solves, which are the new x's."""
    problem, runs = problems.get("topology", grid=60), {}
    row = problem.constraints

    def ours(fun, jac, x0, row):
        return sparsetr.minimize(fun, x0, jac=jac, bounds=problem.bounds, constraints=row, maxfev=most()).x

    def theirs(fun, jac, x0, row):
        return moving_asymptotes(fun, jac, x0, row, most())

    def most():
        return 2 * runs["OC"][2].size

    for name, solver in ("OC", optimality_criteria), ("sparsetr", ours), ("NLopt MMA", theirs):
        seen, last = [], [None]

        def noted(x, seen=seen, last=last):
            if not np.array_equal(x, last[0]):
                last[0] = x.copy()
                seen.append(problem.fun(x) if (row.A @ x)[0] <= row.ub[0] * (1 + 1e-3) else np.inf)
            return x

        x = solver(lambda x, n=noted: problem.fun(n(x)), lambda x, n=noted: problem.jac(n(x)), problem.x0, row)
        runs[name] = problem.fun(x), (row.A @ x)[0], np.array(seen)
    near = 1.01 * runs["OC"][0]
    rows = [
        [name, f, v, seen.size, next((k + 1 for k in np.flatnonzero(seen <= near)), None)]
        for name, (f, v, seen) in runs.items()
    ]
    print_table(["", "compliance", "volume", "solves", "solves to within 1% of OC's"], rows)


def state():
    """Poisson control with a limit on the state. Ipopt has the state and the control as unknowns."""
    rows = []
    for grid in (32, 64, 128, 256):
        seconds, result = timed(lambda grid=grid: problems.get("limited_control", grid=grid).solve(), 1 + (grid == 32))
        assert result.success
        n, (h, nodes) = grid**2, interior_nodes(grid)
        target = _target(*nodes).ravel()
        equation = sparse.hstack([diffusion_matrix((grid, grid), (1.0, 1.0)) / h**2, -sparse.eye_array(n)])
        # Ipopt's tolerance is absolute, so its objective is a sum over the nodes, without their areas.
        H, c = sparse.diags_array(np.repeat([1.0, ALPHA], n)), np.r_[-target, np.zeros(n)]
        bounds = Bounds(np.repeat([-np.inf, -LIMIT], n), np.repeat([CEILING, LIMIT], n))
        given = H, c, np.zeros(2 * n), bounds, LinearConstraint(equation, 0, 0)
        theirs, x = timed(lambda given=given: ipopt_on_quadratic(*given))
        f = h**2 * (x @ (H @ x / 2 + c) + target @ target / 2)
        rows.append([grid, result.nit, result.constr_violation, seconds, theirs, theirs / seconds, f / result.fun - 1])
    print_table(["grid", "iterations", "violation", "s", "Ipopt, s", "ratio", "its excess f"], rows)


def mixed():
    """Counts on problems from many fields."""
    rows = []
    for program in PROGRAMS:
        result = sparsetr.minimize(**program())
        counts = result.nit, result.nfev, result.njev, result.constr_violation
        rows.append([program.__name__, result.x.size, sum(map(len, result.constr)), result.status.name, *counts])
    print_table(["", "unknowns", "rows", "status", "iterations", "values", "gradients", "violation"], rows)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (volume, topology, state, mixed)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parts[parser.parse_args().part]()
