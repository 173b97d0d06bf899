import numpy as np
import pytest
import scipy.optimize
from scipy import sparse
from scipy.optimize import LinearConstraint
from scipy.sparse.linalg import LinearOperator, splu

import sparsetr
from sparsetr import problems
from sparsetr.pde import ReducedProblem

N = 40
T = np.arange(1, N + 1) / (N + 1)
K = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(N, N), format="csr") * (N + 1) ** 2
TARGET, ONE = np.sin(2 * np.pi * T), sparse.eye_array(N, format="csr")


def reacting():
    return ReducedProblem(
        c=lambda y, u: K @ y + 30 * y**3 - u,
        c_y=lambda y, u: K + sparse.diags_array(90 * y**2),
        c_u=-ONE,
        c_yy=lambda y, u, p: sparse.diags_array(180 * y * p),
        J=lambda y, u: np.sum((y - TARGET) ** 2 + 1e-4 * u**2) / 2,
        J_y=lambda y, u: y - TARGET,
        J_u=lambda y, u: 1e-4 * u,
        J_yy=ONE,
        J_uu=1e-4 * ONE,
        y0=0 * T,
    )


@pytest.mark.parametrize("options", [{}, {"hessp": None}])
@pytest.mark.parametrize("solver", ["direct", "amg"])
def test_limits_on_both_sides_with_a_budget_and_a_fixed_control(solver, options):
    problem = ReducedProblem.linear_quadratic(K, ONE, TARGET, alpha=1e-4, linear_solver=solver)
    lower, budget = np.where(T > 0.6, -0.3, -np.inf), LinearConstraint(np.ones(N), ub=-20)
    bounds = scipy.optimize.Bounds(np.where(T[3] == T, 5, -30), np.where(T[3] == T, 5, 30))
    result = problem.solve(0 * T, bounds, constraints=[problem.state_limits(lower, 0.4), budget], **options)
    S = np.linalg.inv(K.toarray())
    rows = [LinearConstraint(S, lower, 0.4), budget]
    dense = sparsetr.solve_qp(S @ S + 1e-4 * np.eye(N), -S @ TARGET, bounds=bounds, constraints=rows)
    assert result.success and result.fun == pytest.approx(dense.fun + TARGET @ TARGET / 2, rel=1e-7)
    state = problem.state(result.x)
    assert state.max() == pytest.approx(0.4, abs=1e-8) and state.min() == pytest.approx(-0.3, abs=1e-8)


def test_a_nonlinear_equation():
    problem = reacting()
    limits = problem.state_limits(upper=0.4)
    report = sparsetr.check_derivatives(problem, 20 * np.cos(3 * T), constraints=limits, verbose=False)
    assert {test.verdict for test in report.tests} == {"ok"}
    result = problem.solve(0 * T, constraints=limits)
    below = {"type": "ineq", "fun": lambda u: 0.4 - problem.state(u)}
    peer = scipy.optimize.minimize(
        problem.fun, 0 * T, jac=problem.jac, constraints=below, tol=1e-12, options={"maxiter": 999}
    )
    assert result.success and result.fun == pytest.approx(peer.fun, rel=1e-6) and result.constr_violation < 1e-8


@pytest.mark.parametrize("grid", [16, 48])
def test_the_work_hardly_grows_with_the_mesh(grid):
    result = problems.get("limited_control", grid=grid).solve()
    assert result.success and result.constr_violation < 1e-8 and result.v[0].max() > 0
    assert result.nit <= 35 and result.nhev <= 400


def test_the_users_own_solver_takes_about_the_solves_of_the_direct_one():
    def own(matrix):
        factors = splu(sparse.csc_array(matrix))
        return LinearOperator(matrix.shape, factors.solve, lambda b: factors.solve(b, "T"), dtype=float)

    solves, values = [], []
    for solver in ("direct", own):
        problem = ReducedProblem.linear_quadratic(K, ONE, TARGET, alpha=1e-6, linear_solver=solver)
        result = problem.solve(0 * T, (-60, 60), constraints=problem.state_limits(upper=0.4))
        assert result.success and result.v[0].max() > 0
        solves.append(problem.counts.linear_solves)
        values.append(result.fun)
    assert solves[1] <= 3 * solves[0] and values[1] == pytest.approx(values[0], rel=1e-7)
