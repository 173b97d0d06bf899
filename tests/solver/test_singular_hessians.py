"""Convex problems whose Hessian is singular to round-off end at a minimum, unless the load has a resultant."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import sparse
from support import chain, quadratic, solve

import sparsetr
from perf.inputs.disguises import Disguise
from perf.inputs.nist import regressions
from sparsetr import Status, problems


def membrane(side):
    """The Laplacian with free edges. The factor keeps its row sums from being exactly zero."""
    path = sparse.lil_array(chain(side, 2.0))
    path[0, 0] = path[-1, -1] = 1
    return sparse.csr_array(sparse.kronsum(path, path)) * 0.7


def normal_matrix(rows, columns):
    design = np.random.default_rng(0).standard_normal((rows, columns))
    return sparse.csr_array(design.T @ design)


def minimised(matrix, load, route):
    if route == "solve_qp":
        return sparsetr.solve_qp(matrix, -load)
    case = quadratic(matrix, -load, np.zeros(load.size))
    if route == "hess_approx":
        return solve(case, "hessp", hess_approx=1.1 * matrix)
    return solve(case, route)


MATRICES = {
    "exact": lambda: membrane(12),
    "exact, larger": lambda: membrane(17),
    "factorised": lambda: membrane(24),
    "multigrid": lambda: membrane(60),
    "half rank": lambda: normal_matrix(200, 400),
}


@pytest.mark.parametrize("route", ["sparse", "solve_qp", "hess_approx"])
@pytest.mark.parametrize("name", MATRICES)
@pytest.mark.parametrize("smooth", [False, True])
def test_a_consistent_load_gives_a_moderate_minimiser_in_few_steps(name, route, smooth):
    matrix = MATRICES[name]()
    n = matrix.shape[0]
    minimiser = np.cos(np.arange(n) * (3 / n if smooth else 1))
    load = matrix @ minimiser
    result = minimised(matrix, load, route)
    assert result.status is Status.CONVERGED, result.message
    assert result.fun == pytest.approx(-load @ minimiser / 2, rel=1e-11)
    assert result.nit <= 15 and np.abs(result.x).max() < 30


@pytest.mark.parametrize("route", ["sparse", "solve_qp", "hess_approx"])
@pytest.mark.parametrize("side", [12, 24, 60])
@pytest.mark.parametrize("resultant", [1e-2, 1e-6])
def test_a_load_with_a_resultant_is_unbounded(side, route, resultant):
    matrix = membrane(side)
    load = matrix @ np.cos(np.arange(side**2)) + resultant
    assert minimised(matrix, load, route).status is Status.UNBOUNDED


@pytest.mark.parametrize("route", ["hessp", "hess_approx"])
@pytest.mark.parametrize("seed", range(4))
def test_a_warm_start_does_not_take_round_off_for_negative_curvature(route, seed):
    matrix, rng = normal_matrix(40, 150), np.random.default_rng(seed)
    minimiser = rng.standard_normal(150)
    case = quadratic(matrix, -(matrix @ minimiser), minimiser * (1 + 1e-7 * rng.standard_normal(150)))
    result = solve(case, "hessp", hess_approx=1.1 * matrix if route == "hess_approx" else None)
    assert result.success and result.nit <= 15 and np.abs(result.x - minimiser).max() < 1


def test_products_alone_stop_at_a_minimiser_of_low_rank():
    matrix, minimiser = normal_matrix(7, 120), np.cos(np.arange(120) / 40)
    result = minimised(matrix, matrix @ minimiser, "hessp")
    assert result.success and np.abs(result.x).max() < 30


def test_a_stiff_penalty_leaves_no_null_vector():
    y, tied = np.random.default_rng(0).standard_normal(2000), np.arange(0, 1990, 10)
    identity = sparse.eye_array(2000, format="csr")
    ties = identity[tied] - identity[tied + 7]

    def fun(x):
        return (np.sum((x - y) ** 2) + 1e14 * np.sum((ties @ x) ** 2)) / 2, x - y + 1e14 * (ties.T @ (ties @ x))

    result = sparsetr.minimize(fun, 0 * y, jac=True, hess=lambda x: identity + 1e14 * ties.T @ ties, bounds=(-9, 9))
    assert result.success and np.abs(result.x - (y - ties.T @ ties @ y / 2)).max() < 1e-8


def test_negative_curvature_along_a_valley_is_no_null_vector():
    """The offsets make x so large that the slope of NIST's Bennett5 alone would pass for round-off."""
    data = regressions()["Bennett5"]

    def jac(b):
        model = b[0] * (b[1] + data.x) ** (-1 / b[2])
        columns = [model / b[0], -model / b[2] / (b[1] + data.x), model * np.log(b[1] + data.x) / b[2] ** 2]
        return np.array(columns) @ (model - data.y)

    problem = SimpleNamespace(
        name="BENNETT5",
        x0=data.starts[0],
        lower=np.full(3, -np.inf),
        upper=np.full(3, np.inf),
        fun=lambda b: np.sum(data.residuals(b) ** 2) / 2,
        jac=jac,
        hess=lambda b: np.array([jac(b + step).imag for step in 1e-30j * np.eye(3)]) * 1e30,
    )
    disguise = Disguise(problem, "offsets")
    result = disguise.solve("hess")
    assert result.success and data.digits(disguise.original(result.x)) >= 4


def test_a_soft_variable_is_not_taken_for_a_null_vector():
    stiffness = np.r_[1e-18, np.ones(399)]
    result = sparsetr.solve_qp(sparse.diags_array(stiffness), -stiffness, x0=np.full(400, 2.0))
    assert result.success and np.abs(result.x - 1).max() < 1e-6


@pytest.mark.parametrize("seed", [4, 6, 15])
def test_gradients_alone_certify_a_minimum_at_which_the_hessian_is_singular(seed):
    problem = problems.get("degensing_u")
    noise = 10.0 ** -(2 + seed % 4 * 4) * np.random.default_rng(seed).standard_normal(problem.x0.size)
    result = sparsetr.minimize(problem.fun, problem.x0 * (1 + noise), jac=problem.jac, bounds=problem.bounds)
    assert result.success and result.fun < 1e-20, result.message
