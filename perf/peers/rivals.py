"""Other solvers, each run on a `sparsetr.problems.Problem`.

Their own convergence tests are off or out of reach, so that an outside rule decides. `stop(x, gradient)` is
asked at each iterate. PETSc TAO needs an interpreter of its own, and is in tao.py.
"""

import importlib.util
import logging

import numpy as np
import scipy.optimize
import scipy.sparse

MODULES = {"L-BFGS-B": "scipy", "Ipopt": "cyipopt", "fides": "fides", "TRB": "galahad"}
UNLIMITED = 10**8  # A count of iterations that no run reaches, and that a Fortran integer holds.
UNREACHABLE = 1e-30  # A tolerance for solvers that refuse zero.


def installed(peer: str) -> bool:
    return importlib.util.find_spec(MODULES[peer]) is not None


def never(x, gradient) -> bool:
    return False


def lbfgsb(problem, stop=never):
    """SciPy's L-BFGS-B, with its default memory. Returns the last iterate."""
    gradient = None

    def value_and_gradient(x):
        nonlocal gradient
        if problem.quadratic is None:
            value, gradient = problem.fun(x), problem.jac(x)
        else:  # One product serves both.
            gradient = problem.jac(x)
            value = np.sum(x * (gradient + problem.quadratic[1])) / 2
        return value, gradient

    def callback(intermediate_result):
        if stop(intermediate_result.x, gradient):  # An iterate is the point that was evaluated last.
            raise StopIteration

    options = {"ftol": 0, "gtol": 0, "maxiter": UNLIMITED, "maxfun": UNLIMITED}
    keywords = {"jac": True, "bounds": problem.bounds, "callback": callback, "options": options}
    return scipy.optimize.minimize(value_and_gradient, problem.x0, method="L-BFGS-B", **keywords).x


def ipopt(problem, stop=never):
    """Ipopt with exact Hessians, dense or of a fixed sparse pattern. Returns the last iterate."""
    import cyipopt

    callbacks = _IpoptCallbacks(problem, stop)
    solver = cyipopt.Problem(problem.x0.size, 0, callbacks, problem.bounds.lb, problem.bounds.ub)
    options = {"print_level": 0, "sb": "yes", "tol": UNREACHABLE, "acceptable_iter": 0, "max_iter": UNLIMITED}
    options |= {"bound_relax_factor": 0.0}  # Otherwise its iterates leave the box.
    options |= {"hessian_constant": "no" if problem.quadratic is None else "yes"}
    for option in options.items():
        solver.add_option(*option)
    return solver.solve(problem.x0)[0]


class _IpoptCallbacks:
    def __init__(self, problem, stop):
        self.objective = problem.fun
        self._problem, self._stop, self._done = problem, stop, False
        matrix = problem.hess(problem.x0)
        if scipy.sparse.issparse(matrix):
            entries = matrix.tocoo()
            lower = entries.row >= entries.col
            self._pattern = entries.row[lower], entries.col[lower]
            self._triangle = lambda matrix: matrix.data[lower]
        else:
            self._pattern = np.tril_indices(problem.x0.size)
            self._triangle = lambda matrix: matrix[self._pattern]

    def gradient(self, x):
        gradient = self._problem.jac(x)
        self._done = self._done or self._stop(x, gradient)
        return gradient

    def hessianstructure(self):
        return self._pattern

    def hessian(self, x, multipliers, factor):
        return factor * self._triangle(self._problem.hess(x))

    def intermediate(self, *progress):
        return not self._done


def fides(problem):
    """fides with exact, dense Hessians."""
    import fides

    fun, jac, hess, x0, lower, upper = _without_fixed_variables(problem)
    options = {"maxiter": UNLIMITED, "fatol": 0, "frtol": 0, "gatol": 0}
    optimizer = fides.Optimizer(
        lambda x: (fun(x), jac(x), hess(x)), ub=upper, lb=lower, verbose=logging.CRITICAL, options=options
    )
    optimizer.minimize(x0)


def trb(problem):
    """GALAHAD's TRB with exact, dense Hessians and its default, iterative subproblem solver."""
    from galahad import trb

    fun, jac, hess, x0, lower, upper = _without_fixed_variables(problem)
    rows, columns = np.tril_indices(x0.size)
    options = trb.initialize()
    options |= {"maxit": UNLIMITED, "stop_pg_absolute": 0.0, "stop_pg_relative": 0.0}
    options |= {"alive_unit": 0}  # Otherwise it leaves a file in the working folder.
    trb.load(x0.size, "coordinate", rows.size, rows, columns, None, options)
    trb.solve(x0.size, rows.size, lower, upper, x0, fun, jac, lambda x: hess(x)[rows, columns])
    trb.terminate()


def _without_fixed_variables(problem):
    free = problem.bounds.lb < problem.bounds.ub

    def whole(x):
        point = problem.x0.copy()
        point[free] = x
        return point

    return (
        lambda x: problem.fun(whole(x)),
        lambda x: problem.jac(whole(x))[free],
        lambda x: problem.hess(whole(x))[np.ix_(free, free)],
        problem.x0[free],
        problem.bounds.lb[free],
        problem.bounds.ub[free],
    )
