"""Under constraints, the inverse and the variances are those of the Lagrangian's Hessian in the tangent space."""

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import LinearConstraint, NonlinearConstraint
from scipy.sparse.linalg import aslinearoperator
from sensitivity.answers import assert_close, assert_inverse, dense_inverse
from support import chain

import sparsetr
from sparsetr import Workspace

pytestmark = pytest.mark.filterwarnings("error")


def curvature(kind, matrix):
    return {"matrix": {"hess": lambda x: matrix}, "hessp": {"hessp": lambda x, v: matrix @ v}, "gradient": {}}[kind]


def solved(matrix, linear, kind, **options):
    workspace = Workspace()
    options |= {"jac": lambda x: matrix @ x + linear, "workspace": workspace, **curvature(kind, matrix)}
    result = sparsetr.minimize(lambda x: x @ (matrix @ x / 2 + linear), np.full(linear.size, 0.1), **options)
    assert result.success
    return result, workspace


@pytest.mark.parametrize("kind", ["matrix", "hessp", "gradient"])
@pytest.mark.parametrize("n", [12, 1500])
def test_a_few_rows_with_bounds(kind, n):
    """There is an equality, its double, an active inequality and a slack one."""
    matrix, t = chain(n), np.linspace(0, 1, n)
    rows = np.array([np.ones(n), 2 * np.ones(n), t, t**2])
    limits = LinearConstraint(rows, [0.3 * n, 0.6 * n, 0.2 * n, -np.inf], [0.3 * n, 0.6 * n, np.inf, n])
    result, workspace = solved(matrix, np.cos(9 * t), kind, bounds=(0, None), constraints=limits)
    expected = dense_inverse(matrix, result.active_mask == 0, rows[[0, 2]])
    assert result.active_mask.any()
    assert_inverse(workspace, expected)
    assert_close(workspace.variances(), expected.diagonal())
    assert np.abs((workspace.samples(3, seed=0) - result.x) @ rows[:3].T).max() < 1e-9 * n


@pytest.mark.parametrize("kind", ["matrix", "hessp"])
@pytest.mark.parametrize("form", [sparse.csr_array, aslinearoperator])
def test_many_sparse_rows(kind, form):
    n = 700 if form is sparse.csr_array else 240
    matrix, rows = chain(n), sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(n - 1, n), format="csr")
    monotone = LinearConstraint(rows, 0, np.inf)
    monotone.A = form(rows)
    t = np.linspace(0, 1, n)
    result, workspace = solved(matrix, -t - 0.05 * np.sin(25 * t), kind, constraints=monotone)
    active = np.flatnonzero(rows @ result.x < 1e-7)
    assert 50 < active.size < n - 50
    assert_inverse(workspace, dense_inverse(matrix, np.ones(n, bool), rows[active]))


@pytest.mark.parametrize("kind", ["matrix", "hessp"])
def test_rows_that_become_bounds(kind):
    n = 1200
    matrix, t = chain(n), np.linspace(0, 1, n)
    rows = sparse.csr_array(sparse.kron(sparse.eye_array(n // 2), [[1.0, 0.5]]))
    result, workspace = solved(matrix, np.cos(9 * t), kind, constraints=LinearConstraint(rows, 0, np.inf))
    expected = dense_inverse(matrix, np.ones(n, bool), rows[np.flatnonzero(result.v[0])])
    assert_inverse(workspace, expected)
    assert_close(workspace.variances(), expected.diagonal())
    assert_close(workspace.samples(400, seed=0).mean(axis=0), result.x, 0.2)


@pytest.mark.parametrize("n", [5, 600])
@pytest.mark.parametrize("given", ["all", "that of f", "gradients", "no Jacobian"])
def test_the_curvature_of_a_constraint_counts(n, given):
    """The least of c'x on the unit sphere, where f has no curvature and the Lagrangian's is |c| I."""
    if given == "no Jacobian":
        n = min(n, 40)
    c, workspace = np.cos(np.arange(n)) + 2, Workspace()
    of_row = {} if given == "no Jacobian" else {"jac": lambda x: 2 * x[None]}
    of_row |= {"hess": lambda x, y: 2 * y[0] * sparse.eye_array(n)} if given == "all" else {}
    of_f = {"hess": lambda x: sparse.csr_array((n, n))} if given in ("all", "that of f") else {}
    sphere = NonlinearConstraint(lambda x: x @ x, -np.inf, 1, **of_row)
    sparsetr.minimize(
        lambda x: (c @ x, c), np.full(n, -0.01), jac=True, constraints=sphere, workspace=workspace, **of_f
    )
    expected = (np.eye(n) - np.outer(c, c) / (c @ c)) / np.linalg.norm(c)
    assert_inverse(workspace, expected, 1e-4 if given == "no Jacobian" else 1e-6)


@pytest.mark.parametrize("n", [6, 5200])
def test_h_need_only_be_definite_in_the_tangent_space(n):
    """A Laplacian on a path has the constants in its null space, and the row excludes them."""
    matrix = sparse.lil_array(chain(n, 2.0))
    matrix[0, 0] = matrix[-1, -1] = 1
    mean, b = LinearConstraint(np.ones((1, n)), 0, 0), np.zeros(n)
    _, workspace = solved(sparse.csr_array(matrix), np.cos(np.arange(n)), "matrix", constraints=mean)
    b[0], b[-1], i = 1, -1, np.arange(n)
    assert_close(workspace.inverse_hessian() @ b, (n - 1) / 2 - i)
    # The diagonal of the pseudo-inverse follows from the resistances |i - j|.
    assert_close(workspace.variances(), (i * (i + 1) + (n - i) * (n - i - 1)) / (2 * n) - (n * n - 1) / (6 * n), 1e-5)


def test_a_vertex_does_not_move():
    workspace, rows = Workspace(), LinearConstraint([[1, 2], [3, 1]], -np.inf, [4, 6])
    sparsetr.solve_qp(np.zeros((2, 2)), [-1, -1], constraints=rows, workspace=workspace)
    assert not workspace.variances().any()


@pytest.mark.parametrize("n", [4, 800])
def test_a_force_along_the_normal_moves_nothing(n):
    _, workspace = solved(chain(n), np.cos(np.arange(n)), "matrix", constraints=LinearConstraint(np.ones(n), 1, 1))
    assert np.abs(workspace.inverse_hessian() @ np.ones(n)).max() < 1e-12
