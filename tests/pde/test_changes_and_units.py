"""A reduced problem whose data change between solves, or whose equations are in physical units."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import spsolve

import sparsetr
from sparsetr.pde import ReducedProblem

N = 40
LINE = sp.diags([-1.0, 2.0, -1.0], [-1, 0, 1], shape=(N, N))


def semilinear(data):
    wave = np.sin(np.linspace(0, 2 * np.pi, N))
    return ReducedProblem(
        c=lambda y, u: data["conductivity"] * N**2 * (LINE @ y) + y**3 - u - data["source"],
        c_y=lambda y, u: data["conductivity"] * N**2 * LINE + sp.diags(3 * y**2),
        c_u=-sp.identity(N),
        c_yy=lambda y, u, p: sp.diags(6 * y * p),
        J=lambda y, u: np.sum((y - data["height"] * wave) ** 2 + data["alpha"] * u**2) / 2,
        J_y=lambda y, u: y - data["height"] * wave,
        J_u=lambda y, u: data["alpha"] * u,
        J_yy=sp.identity(N),
        J_uu=lambda y, u: data["alpha"] * sp.identity(N),
        y0=np.zeros(N),
    )


@pytest.mark.parametrize("name", ["alpha", "height", "source", "conductivity"])
def test_change_of_the_data_is_noticed_at_a_point_that_has_been_seen(name):
    data = {"alpha": 1e-3, "height": 1.0, "source": 2.0, "conductivity": 1.0}
    problem = semilinear(data)
    u = problem.solve(np.zeros(N), (-30, 30)).x
    for ask in (lambda it: it.jac(u), lambda it: it.fun(u), lambda it: (it.fun(u), it.hessp(u, np.ones(N)))[1]):
        ask(problem)
        data[name] /= 2
        np.testing.assert_allclose(ask(problem), ask(semilinear(data)), rtol=1e-7, atol=1e-12)
    data[name] /= 2
    again = sparsetr.minimize(problem.fun, u, jac=problem.jac, hessp=problem.hessp, bounds=(-30, 30))
    assert again.success and np.abs(again.x - semilinear(data).solve(u, (-30, 30)).x).max() <= 1e-6


@pytest.mark.parametrize("solver", ["direct", "amg"])
@pytest.mark.parametrize("stiffness", [1e-12, 1.0, 2e11])
@pytest.mark.parametrize("dirichlet", ["identity", "eliminated", "penalty"])
def test_state_and_gradient_do_not_depend_on_the_units_of_the_equations(dirichlet, stiffness, solver):
    laplacian, edge = sp.kronsum(LINE, LINE), np.pad(np.zeros((N - 2, N - 2)), 1, constant_values=1).ravel()
    fixed, inner, values = sp.diags(edge), sp.diags(1 - edge), edge * np.linspace(1, 2, N * N)
    u, plain = np.ones(N * N), sp.csc_array(inner @ laplacian + fixed)
    state = spsolve(plain, values + inner @ u / N**2)
    gradient = inner @ spsolve(plain.T.tocsc(), state) / N**2
    matrix, source = {
        "identity": (stiffness * inner @ laplacian + fixed, values),
        "eliminated": (stiffness * inner @ laplacian @ inner + fixed, values - stiffness * inner @ laplacian @ values),
        "penalty": (stiffness * (laplacian + 1e30 * fixed), stiffness * 1e30 * values),
    }[dirichlet]
    problem = ReducedProblem.linear_quadratic(
        matrix, stiffness * inner / N**2, 0 * u, alpha=0, source=source, linear_solver=solver
    )
    assert np.abs(problem.state(u) - state).max() <= 1e-8
    assert np.abs(problem.jac(u) - gradient).max() <= 1e-8 * np.abs(gradient).max()
