"""Run by `test_covariance.py`: each rank holds its slice of the inverse and of the variances to dense algebra."""

import itertools

import numpy as np
from mpi.model import Model
from mpi4py import MPI
from scipy.optimize import LinearConstraint
from sensitivity.answers import assert_close, dense_inverse

import sparsetr

comm = MPI.COMM_WORLD
for (layout, shape), method, with_row in itertools.product(
    [("first_empty", (4, 6)), ("fixed", (8, 12)), ("uneven", (12, 100))], ["hessp", "gradient"], [False, True]
):
    model, workspace = Model(comm, layout, shape), sparsetr.Workspace()
    options = {"hessp": model.hessp, "hess_approx": model.hess_approx} if method == "hessp" else {}
    row = np.linspace(1, 2, model.n) if with_row else None
    limits = LinearConstraint(row[None, model.own], 0.0, 0.0) if with_row else None
    model.b /= 8
    result = model.solve(constraints=limits, workspace=workspace, **options)

    def whole(part, model=model):
        return model.whole(part, "result")

    x, b = whole(result.x), np.cos(np.arange(model.n))
    expected = dense_inverse(model.hessian(x), whole(result.active_mask) == 0, row)
    assert_close(whole(workspace.inverse_hessian() @ b[model.own]), expected @ b)
    if model.n < 100 or method == "hessp":
        assert_close(whole(workspace.variances(1e-3)), expected.diagonal(), 1e-3)
        assert (workspace.rank is not None) == (model.n > 1000)
        draws = np.array([whole(draw) for draw in workspace.samples(200, seed=comm.rank)])
        assert 0.9 < draws.var(axis=0).sum() / expected.trace() < 1.1
        assert row is None or np.abs(draws @ row).max() < 1e-8
if comm.rank == 0:
    print("All agree.")
