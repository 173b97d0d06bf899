"""The answers agree with enumeration and with published values, and arrive at the rate of Newton's method."""

import itertools

import numpy as np
import pytest
from scipy.optimize import lsq_linear, rosen, rosen_der
from support import (
    assert_solved,
    both_sizes,
    chain,
    diagonal,
    every_kind,
    planted,
    projected_gradient,
    quadratic,
    separable,
    solve,
)

import sparsetr
from sparsetr import problems

METHODS = [
    ("dense", "exact"),
    ("dense", "subspace"),
    ("sparse", "steihaug"),
    ("hessp", "subspace"),
    ("hessp", "steihaug"),
    ("gradient", "auto"),
]
TABLE_1 = [name for name in problems.names() if name.endswith(("_u", "_c"))]


def local_minimisers(matrix, linear, lower, upper):
    """Every point that meets the second-order conditions of a nondegenerate QP, by trying each active set."""
    for sides in map(np.array, itertools.product((-1, 0, 1), repeat=linear.size)):
        free, x = sides == 0, np.select([sides < 0, sides > 0], [lower, upper])
        block = matrix[np.ix_(free, free)]
        if np.isfinite(x).all() and np.all(np.linalg.eigvalsh(block) > 0):
            x[free] = np.linalg.solve(block, -(matrix @ x + linear)[free])
            if np.all((lower <= x) & (x <= upper) & (sides * (matrix @ x + linear) <= 0)):
                yield x, sides


@pytest.mark.parametrize("kind, subproblem", METHODS)
@pytest.mark.parametrize("convex", [True, False])
def test_small_qps_agree_with_enumeration_of_the_active_sets(kind, subproblem, convex):
    for seed in range(25):
        rng, n = np.random.default_rng(seed), 1 + seed % 5
        root, linear = rng.standard_normal((n, n)), 2 * rng.standard_normal(n)
        matrix = root @ root.T + 0.01 * np.eye(n) if convex else root + root.T
        lower, upper = rng.uniform(-2, 0, n), rng.uniform(0.1, 2, n)
        if convex:
            lower[rng.random(n) < 0.3], upper[rng.random(n) < 0.3] = -np.inf, np.inf
        result = solve(quadratic(matrix, linear, rng.uniform(-2, 2, n), lower, upper), kind, subproblem=subproblem)
        x, sides = min(local_minimisers(matrix, linear, lower, upper), key=lambda m: np.abs(m[0] - result.x).max())
        assert_solved(result, x)
        assert np.array_equal(result.active_mask, sides), seed


@every_kind
def test_ill_conditioned_dense_qp_agrees_with_an_active_set_method(kind):
    t = np.linspace(0, 1, 60)
    blur = np.vstack([np.exp(-(((t[:, None] - t) / 0.05) ** 2)) / 5, 1e-2 * np.eye(60)])
    data = blur @ (np.sin(9 * t) > 0) + 1e-2 * np.random.default_rng(0).standard_normal(120)
    result = solve(quadratic(blur.T @ blur, -blur.T @ data, np.full(60, 0.5), 0.0, 1.0), kind, maxiter=5000)
    assert_solved(result, lsq_linear(blur, data, (0, 1), method="bvls", tol=1e-14).x, 1e-4)


@pytest.mark.parametrize(
    "options", [{}, {"subproblem": "steihaug"}, {"hess": None}, {"hess": None, "hessp": None}], ids=str
)
def test_torsion_reaches_the_optimum_published_in_cops(options):
    result = problems.get("torsion", grid=50).solve(**options)
    assert result.success and -0.418088 < result.fun <= -0.418087


@pytest.mark.parametrize("name", ["torsion", "obstacle", "bearing", "minimal_surface"])
def test_iterations_stay_flat_under_refinement(name):
    coarse, fine = (problems.get(name, grid=grid).solve() for grid in (40, 200))
    assert coarse.success and fine.success and fine.preconditioner == "amg"
    assert fine.nit <= min(25, 2 * coarse.nit)
    assert fine.cg_niter <= 10 * fine.nit


@pytest.mark.parametrize("kind", ["sparse", "hessp", "gradient"])
def test_accuracy_does_not_depend_on_the_mesh(kind):
    for n in (20, 200, 1000):
        h = 1 / (n + 1)
        t = h * np.arange(1, n + 1)
        case = quadratic(chain(n, 2.0) / h, np.full(n, -2 * h), np.zeros(n), 0.0, 1.0)
        assert_solved(solve(case, kind, maxiter=15_000), t * (1 - t))


@both_sizes
@pytest.mark.parametrize("kind", ["dense", "sparse"])
def test_convergence_is_quadratic_at_a_nondegenerate_solution(kind, n):
    case, errors = planted(n), []
    solve(case, kind, tol=0, callback=lambda x: errors.append(np.abs(x - case.solution).max()))
    close = [(old, new) for old, new in itertools.pairwise(errors) if 1e-14 < old < 0.1]
    assert len(close) >= 2
    assert all(new <= 10 * old**2 + 1e-14 for old, new in close), errors


def test_table_1_takes_no_more_evaluations_than_the_paper():
    evaluations = 0
    for name in TABLE_1:
        problem = problems.get(name, n=100)
        result = problem.solve()
        assert result.success, name
        assert projected_gradient(result.x, problem.jac(result.x), problem.bounds) <= 1e-5, name
        evaluations += result.nfev
    assert len(TABLE_1) == 34 and evaluations <= 714


@pytest.mark.parametrize("name", TABLE_1)
@pytest.mark.parametrize(
    "options",
    [{}, {"subproblem": "steihaug"}, {"hess": None}, {"hess": None, "hessp": None}],
    ids=["exact", "steihaug", "hessp", "gradient"],
)
def test_table_1_converges_at_its_small_sizes(name, options):
    problem = problems.get(name)
    result = problem.solve(maxiter=2000, **options)
    assert result.success, result.message
    assert projected_gradient(result.x, problem.jac(result.x), problem.bounds) <= 1e-4


@both_sizes
@pytest.mark.parametrize("kind, subproblem", METHODS)
@pytest.mark.parametrize("stop", [{}, {"gtol": 1e-8}], ids=["tol", "gtol"])
def test_start_on_an_exact_saddle_does_not_stay_there(kind, subproblem, n, stop):
    bend = np.linspace(1, 10, n)
    bend[n // 3] = -1
    case = separable(
        lambda x: x**4 / 4 + bend * x**2 / 2,
        lambda x: x**3 + bend * x,
        lambda x: 3 * x**2 + bend,
        np.zeros(n),
    )
    result = solve(case.but(lower=-2.0, upper=2.0), kind, subproblem=subproblem, **stop)
    assert result.success and result.fun == pytest.approx(-0.25)


@every_kind
@both_sizes
def test_saddle_that_the_gradient_leads_into_is_left(kind, n):
    matrix = diagonal(np.linspace(1, 2, n)).tolil()
    matrix[:2, :2] = [[1, 2], [2, 1]]
    result = solve(quadratic(matrix, np.zeros(n), np.full(n, 0.5), -1.0, 1.0), kind)
    assert result.success and result.fun == pytest.approx(-1)


@every_kind
@both_sizes
def test_maximum_on_a_corner_is_left(kind, n):
    result = solve(quadratic(diagonal(-np.ones(n)), np.zeros(n), np.zeros(n), 0.0, 1.0), kind)
    assert_solved(result, np.ones(n))


@pytest.mark.parametrize(
    "name, size",
    [
        ("obstacle_3d", {"grid": 14}),
        ("unstructured", {"n": 2500}),
        ("composite", {"grid": 50}),
        ("anisotropic", {"grid": 50}),
        ("elastic_contact", {"grid": 30}),
        ("plate", {"grid": 40}),
        ("deblurring", {"grid": 24}),
        ("phase_field", {"grid": 60}),
    ],
)
def test_hard_quadratics_take_at_most_60_iterations(name, size):
    problem = problems.get(name, **size)
    result = problem.solve(maxiter=60)
    assert result.success, result.message
    start, end = (projected_gradient(x, problem.jac(x), problem.bounds) for x in (problem.x0, result.x))
    assert end <= 1e-5 * start


def test_edge_of_the_active_set_does_not_crawl_on_a_very_fine_line():
    n = 60_000
    lower = -0.5 + 0.1 * np.sin(20 * np.arange(1, n + 1) / (n + 1))
    result = solve(quadratic(chain(n, 2.0), np.full(n, 8 / n**2), np.zeros(n), lower), "sparse")
    assert result.success and result.nit <= 25


@pytest.mark.parametrize("n", [4, 30])
@pytest.mark.parametrize("tiny", [1e-20, 1e-45, 1e-75, 1e-95])
def test_start_that_is_all_but_zero_is_no_scale(n, tiny):
    result = sparsetr.minimize(rosen, np.full(n, tiny), jac=rosen_der)
    assert result.success and np.abs(result.x - 1).max() <= 1e-6
