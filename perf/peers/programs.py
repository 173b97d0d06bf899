"""Other solvers for problems with constraints. Each stops by its own default test."""

from types import SimpleNamespace

import numpy as np
from scipy import sparse


def ipopt(fun, jac, hessian, x0, bounds, rows, jacobian, lower, upper, **options):
    """Returns x, whether it claims success, and its status.

    `hessian(x, v, factor)` is that of factor * fun + v'rows. Matrices are dense, or sparse with a fixed pattern.
    """
    import cyipopt

    def pattern(matrix):
        if not sparse.issparse(matrix):
            return tuple(np.indices(matrix.shape).reshape(2, -1))
        entries = matrix.tocoo()
        return entries.row, entries.col

    def values(matrix):
        return matrix.data if sparse.issparse(matrix) else matrix.ravel()

    start = np.clip(x0, bounds.lb, bounds.ub)
    (i, j), first = pattern(hessian(start, np.ones(len(lower)), 1.0)), pattern(jacobian(start))
    callbacks = SimpleNamespace(
        objective=fun,
        gradient=jac,
        constraints=rows,
        jacobian=lambda x: values(jacobian(x)),
        jacobianstructure=lambda: first,
        hessian=lambda x, v, factor: values(hessian(x, v, factor))[i >= j],
        hessianstructure=lambda: (i[i >= j], j[i >= j]),
    )
    solver = cyipopt.Problem(x0.size, len(lower), callbacks, bounds.lb, bounds.ub, lower, upper)
    for option in ({"print_level": 0, "sb": "yes"} | options).items():
        solver.add_option(*option)
    x, report = solver.solve(x0)
    return x, report["status"] in (0, 1), report["status"]


def ipopt_on_quadratic(H, c, x0, bounds, row):
    """The minimiser of c'x + x'Hx / 2 under a `LinearConstraint`."""
    H, A = sparse.csr_array(H), sparse.csr_array(row.A)
    calls = lambda x: x @ (H @ x / 2 + c), lambda x: H @ x + c, lambda x, v, factor: factor * H
    constant = dict.fromkeys(["hessian_constant", "jac_c_constant", "jac_d_constant"], "yes")
    x, success, status = ipopt(*calls, x0, bounds, lambda x: A @ x, lambda x: A, row.lb, row.ub, **constant)
    assert success, status
    return x


def piqp_on_quadratic(H, c, bounds, row):
    """The same by PIQP's sparse solver, and whether it claims success."""
    import piqp

    solver, equal, A = piqp.SparseSolver(), row.lb == row.ub, row.A
    equalities, ranges = (A[equal].tocsc(), row.lb[equal]), (A[~equal].tocsc(), row.lb[~equal], row.ub[~equal])
    solver.setup(H.tocsc(), c, *equalities, *ranges, bounds.lb, bounds.ub)
    success = solver.solve() == piqp.PIQP_SOLVED
    return solver.result.x, success
