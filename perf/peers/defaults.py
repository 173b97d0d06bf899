"""Other solvers at their default options, each left to stop by itself. Those in rivals.py obey an outside rule.

Each takes a `sparsetr.problems.Problem` whose Hessian is sparse and keeps its pattern.
It returns its last point, whether it claims success, and its status.
"""

import warnings
from types import SimpleNamespace

import numpy as np
import scipy.optimize

IPOPT_STATUSES = {0: "solved", 1: "acceptable", 3: "tiny step", -1: "iteration limit"}
TRB_STATUSES = {0: "solved", -17: "tiny step", -18: "iteration limit"}


def lbfgsb(problem):
    """SciPy's L-BFGS-B."""
    result = scipy.optimize.minimize(problem.fun, problem.x0, jac=problem.jac, bounds=problem.bounds, method="L-BFGS-B")
    converged = "gtol" if "GRADIENT" in result.message else "ftol"
    return result.x, result.success, (converged, "evaluation limit", "line search failed")[result.status]


def ipopt(problem):
    """Ipopt with exact Hessians."""
    import cyipopt

    rows, columns, triangle = _lower_triangle(problem)
    callbacks = SimpleNamespace(
        objective=problem.fun,
        gradient=problem.jac,
        hessianstructure=lambda: (rows, columns),
        hessian=lambda x, multipliers, factor: factor * triangle(x),
    )
    solver = cyipopt.Problem(problem.x0.size, 0, callbacks, problem.bounds.lb, problem.bounds.ub)
    solver.add_option("print_level", 0)
    x, report = solver.solve(problem.x0)
    status = report["status"]
    return x, status in (0, 1), IPOPT_STATUSES.get(status, f"status {status}")


def trb(problem):
    """GALAHAD's TRB with exact Hessians."""
    from galahad import trb

    rows, columns, triangle = _lower_triangle(problem)
    n, lower, upper = problem.x0.size, problem.bounds.lb, problem.bounds.ub
    options = trb.initialize() | {"alive_unit": 0}  # Otherwise it leaves a file in the working folder.
    trb.load(n, "coordinate", rows.size, rows, columns, None, options)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", category=RuntimeWarning)  # It also warns of any status but success.
        x, _ = trb.solve(n, rows.size, lower, upper, problem.x0.copy(), problem.fun, problem.jac, triangle)
    status = trb.information()["status"]
    trb.terminate()
    return x, status == 0, TRB_STATUSES.get(status, f"status {status}")


def _lower_triangle(problem):
    """The rows and columns of the Hessian's lower triangle, and the function that gives its entries at x."""
    entries = problem.hess(problem.x0).tocoo()
    lower = np.flatnonzero(entries.row >= entries.col)
    rows, columns = entries.row[lower].astype(np.int64), entries.col[lower].astype(np.int64)
    return rows, columns, lambda x: problem.hess(x).data[lower]
