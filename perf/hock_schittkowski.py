"""Small constrained problems from CUTEst, beside Ipopt and SLSQP. Each solver stops by itself.

A problem is solved if the last point is feasible to 1e-6, and some multipliers make its KKT residual at most
1e-4 max(1, |g|). A success is false if it is not. The cost is the count of points at which f or its derivatives
are evaluated, or the same for the rows if that is more.
"""

import argparse
import signal
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
import scipy.optimize
from harness.report import geometric_mean, print_table
from inputs.programs import Program, names
from peers.programs import ipopt

import sparsetr

FEASIBLE, STATIONARY, SECONDS = 1e-6, 1e-4, 20


def ours(program, derivatives):
    given = [{}, {"jac": program.jac}, {"jac": program.jac, "hess": program.hess}][derivatives]
    constraints = program.constraints(derivatives)
    result = sparsetr.minimize(program.fun, program.x0, bounds=program.bounds, constraints=constraints, **given)
    return result.x, result.success, result.status.name


def with_ipopt(program):
    def hessian(x, v, factor):
        return factor * program.hess(x) + program.curvature(x, v)

    rows = program.rows, program.jacobian, program.lower, program.upper
    return ipopt(program.fun, program.jac, hessian, program.x0, program.bounds, *rows)


def slsqp(program, derivatives):
    options = {
        "bounds": program.bounds,
        "constraints": program.constraints(derivatives),
        "options": {"ftol": 1e-10, "maxiter": 3000},
    }
    jac = program.jac if derivatives else None
    result = scipy.optimize.minimize(program.fun, program.x0, jac=jac, method="SLSQP", **options)
    return result.x, result.success, result.status


SOLVERS = {
    "sparsetr": partial(ours, derivatives=2),
    "gradients": partial(ours, derivatives=1),
    "values": partial(ours, derivatives=0),
    "Ipopt": with_ipopt,
    "SLSQP": partial(slsqp, derivatives=1),
    "SLSQP-values": partial(slsqp, derivatives=0),
}
PEERS = {"sparsetr": "Ipopt", "gradients": "SLSQP", "values": "SLSQP-values"}


def errors(program, x):
    """The violation, and the KKT residual over max(1, |g|).

    The multipliers are those of least squares, over the gradient of the Lagrangian and each multiplier times its slack.
    """
    g, normals = program.jac(x), np.r_[program.jacobian(x), np.eye(x.size)]
    values = np.r_[program.rows(x), x]
    slacks = np.r_[values - np.r_[program.lower, program.bounds.lb], np.r_[program.upper, program.bounds.ub] - values]
    finite = slacks < 1e19
    columns = np.r_[np.r_[-normals, normals][finite].T, np.diag(np.maximum(slacks[finite], 0))]
    if not (np.isfinite(columns).all() and np.isfinite(g).all()):
        return np.inf, np.inf
    columns /= np.maximum(np.linalg.norm(columns, axis=0), 1e-300)
    target = np.r_[-g, np.zeros(finite.sum())]
    residual = columns @ scipy.optimize.nnls(columns, target, maxiter=10**4)[0] - target
    return max(0.0, -slacks.min()), np.abs(residual).max() / max(1.0, np.abs(g).max())


def late(*_):
    raise TimeoutError


def attempt(solver, name):
    program = Program(name)
    signal.signal(signal.SIGALRM, late)
    signal.alarm(SECONDS)
    try:
        with warnings.catch_warnings(action="ignore"):
            x, success, status = SOLVERS[solver](program)
    except (TimeoutError, ValueError) as error:
        x, success, status = np.full_like(program.x0, np.nan), False, type(error).__name__
    signal.alarm(0)
    cost, lost = program.cost, not np.isfinite(x).all()
    violation, residual = (np.inf, np.inf) if lost else errors(program, x)
    solved = bool(violation <= FEASIBLE and residual <= STATIONARY)
    row = {
        "solved": solved,
        "success": bool(success),
        "cost": cost,
        "status": status,
        "f": np.nan if lost else program.fun(x),
    }
    return row | {"violation": violation, "residual": residual}


def summary(solver, runs):
    """The counts of one solver, and its cost beside that of the peer with the same derivatives where both solve."""
    solved, success, cost = (np.array([row[key] for row in runs[solver]]) for key in ("solved", "success", "cost"))
    counts = solver, solved.sum(), (solved & success).sum(), (success & ~solved).sum(), cost.sum()
    if (peer := PEERS.get(solver)) not in runs:
        return *counts, None, None, None
    both = solved & [row["solved"] for row in runs[peer]]
    own, theirs = cost[both], np.array([row["cost"] for row in runs[peer]])[both]
    return *counts, peer, own.sum() / theirs.sum(), geometric_mean(own / theirs)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--others", action="store_true", help="CUTEst's other problems of this size")
    parser.add_argument("--solvers", nargs="+", default=list(SOLVERS), choices=SOLVERS)
    arguments = parser.parse_args()
    chosen = names(hock_schittkowski=not arguments.others)
    with ProcessPoolExecutor(2) as pool:
        runs = {solver: list(pool.map(partial(attempt, solver), chosen)) for solver in arguments.solvers}
    columns = [f"of {len(chosen)}", "solved", "with success", "false successes", "evaluations"]
    print_table([*columns, "peer", "over the peer's: in all", "mean"], (summary(solver, runs) for solver in runs))
    for solver, rows in runs.items():
        missed = [name + "*" * row["success"] for name, row in zip(chosen, rows, strict=True) if not row["solved"]]
        print(f"{solver} misses (* with success): {' '.join(missed)}")


if __name__ == "__main__":
    main()
