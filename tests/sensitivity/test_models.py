"""Standard errors of fits, and the Hessians of reduced problems."""

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import curve_fit
from sensitivity.answers import assert_close, assert_inverse, dense_inverse
from support import chain

import sparsetr
from sparsetr import Workspace
from sparsetr.pde import ReducedProblem, TransientProblem

pytestmark = pytest.mark.filterwarnings("error")

T = np.linspace(0, 4, 30)
DATA = 2 * np.exp(-0.9 * T) + 0.3 * np.cos(50 * T**2)


def residuals(p):
    return p[0] * np.exp(-p[1] * T) - DATA


def jacobian(p):
    return np.exp(-p[1] * T)[:, None] * np.c_[np.ones(T.size), -p[0] * T]


def second_derivatives(p, weights):
    cross, own = -weights @ (T * np.exp(-p[1] * T)), p[0] * weights @ (T**2 * np.exp(-p[1] * T))
    return np.array([[0, cross], [cross, own]])


@pytest.mark.parametrize("jac", [jacobian, lambda p: sparse.csr_array(jacobian(p)), "2-point", "3-point", "cs"])
def test_a_fit_has_the_true_hessian_or_on_request_scipys_covariance(jac):
    workspace = Workspace()
    p = sparsetr.least_squares(residuals, [1, 1], jac, max_nfev=30, workspace=workspace).x
    true = np.linalg.inv(jacobian(p).T @ jacobian(p) + second_derivatives(p, residuals(p)))
    scipys = curve_fit(lambda t, *p: residuals(p), T, 0 * T, p, absolute_sigma=True, jac=lambda t, *p: jacobian(p))[1]
    assert np.abs(true / scipys - 1).max() > 1e-2
    assert_inverse(workspace, true)
    assert_inverse(workspace, scipys, gauss_newton=True)
    assert_close(workspace.variances(gauss_newton=True), scipys.diagonal())


def test_a_robust_loss_keeps_its_negative_curvature():
    workspace = Workspace()
    p = sparsetr.least_squares(residuals, [1, 1], jacobian, loss="cauchy", f_scale=0.25, workspace=workspace).x
    z = (residuals(p) / 0.25) ** 2
    curvatures = (1 - z) / (1 + z) ** 2
    assert curvatures.min() < 0
    hessian = jacobian(p).T * curvatures @ jacobian(p) + second_derivatives(p, residuals(p) / (1 + z))
    assert_inverse(workspace, np.linalg.inv(hessian))


def test_longleys_regression_has_the_certified_standard_errors():
    """The data and the values are from NIST's Statistical Reference Datasets. The normal matrix has condition 1e19."""
    table = np.array(LONGLEY.split(), float).reshape(16, 7)
    workspace = Workspace()
    fit = sparsetr.lsq_linear(np.c_[np.ones(16), table[:, 1:]], table[:, 0], workspace=workspace)
    certified = [890420.383607, 84.9149257748, 0.0334910077722, 0.488399681652, 0.214274163162, 0.226073200069]
    errors = np.sqrt(workspace.variances() * 2 * fit.cost / (16 - 7))
    np.testing.assert_allclose(errors, [*certified, 455.478499142], rtol=1e-6)


LONGLEY = """
60323 83.0 234289 2356 1590 107608 1947    61122 88.5 259426 2325 1456 108632 1948
60171 88.2 258054 3682 1616 109773 1949    61187 89.5 284599 3351 1650 110929 1950
63221 96.2 328975 2099 3099 112075 1951    63639 98.1 346999 1932 3594 113270 1952
64989 99.0 365385 1870 3547 115094 1953    63761 100.0 363112 3578 3350 116219 1954
66019 101.2 397469 2904 3048 117388 1955   67857 104.6 419180 2822 2857 118734 1956
68169 108.4 442769 2936 2798 120445 1957   66513 110.8 444546 4681 2637 121950 1958
68655 112.6 482704 3813 2552 123366 1959   69564 114.2 502601 3931 2514 125368 1960
69331 115.7 518173 4806 2572 127852 1961   70551 116.9 554894 4007 2827 130081 1962
"""


@pytest.mark.parametrize("n", [20, 1200])
def test_a_nonnegative_linear_fit(n):
    matrix, workspace = sparse.csr_array(sparse.vstack([chain(n), sparse.eye_array(n)])), Workspace()
    fit = sparsetr.lsq_linear(matrix, np.cos(np.arange(2 * n)), (0, np.inf), workspace=workspace)
    expected = dense_inverse(matrix.T @ matrix, fit.active_mask == 0)
    assert_inverse(workspace, expected)
    assert_close(workspace.variances(), expected.diagonal())


def columns(hessp, x):
    return np.array([hessp(x, unit) for unit in np.eye(x.size)])


def test_a_reduced_problem_without_second_derivatives_of_c():
    n, identity = 40, sparse.eye_array(40, format="csr")
    blocks = {
        "c": lambda y, u: chain(n) @ y + y**3 - u,
        "c_y": lambda y, u: chain(n) + sparse.diags_array(3 * y**2),
        "c_u": -identity,
        "J": lambda y, u: (np.sum((y - 1) ** 2) + 0.1 * u @ u) / 2,
        "J_y": lambda y, u: y - 1,
        "J_u": lambda y, u: 0.1 * u,
    } | {"J_yy": identity, "J_uu": 0.1 * identity, "y0": np.zeros(n)}
    exact = ReducedProblem(**blocks, c_yy=lambda y, u, p: sparse.diags_array(6 * y * p))
    problem, workspace = ReducedProblem(**blocks), Workspace()
    u = problem.solve(np.zeros(n), workspace=workspace).x
    assert_inverse(workspace, np.linalg.inv(columns(exact.hessp, u)))
    assert_inverse(workspace, np.linalg.inv(columns(problem.hessp, u)), gauss_newton=True)


def test_a_transient_problem_without_second_derivatives_of_c():
    one = np.eye(1)
    blocks = {
        "c": lambda y, old, u, k: y + y**3 - old - u,
        "c_y": lambda y, old, u, k: one + 3 * y**2,
        "J": lambda y, u, k: ((y[0] - 1) ** 2 + u[0] ** 2) / 2,
        "J_y": lambda y, u, k: y - 1,
        "J_u": lambda y, u, k: u,
    } | {"c_old": -one, "c_u": -one, "J_yy": one, "J_uu": one, "y0": [0.0], "steps": 5, "per_step": 1}
    exact, workspace = TransientProblem(**blocks, c_yy=lambda y, old, u, k, p: 6 * y * p * one), Workspace()
    x = TransientProblem(**blocks).solve(np.zeros(5), workspace=workspace).x
    assert_inverse(workspace, np.linalg.inv(columns(exact.hessp, x)))
