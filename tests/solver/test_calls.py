"""Counts of calls without a matrix, beside L-BFGS-B's; and of Hessians on strongly nonlinear energies."""

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse as sp
from support import Case, assert_solved, chain, planted, solve

from sparsetr import problems

matrix_free = pytest.mark.parametrize("kind", ["hessp", "gradient"])


def values_by_call(problem, solver):
    """f after each call, with infinity for a product."""
    values = []

    def both(x):
        values.append(problem.fun(x))
        return values[-1], problem.jac(x)

    def hessp(x, v):
        values.append(np.inf)
        return problem.hessp(x, v)

    if solver == "L-BFGS-B":
        options = {"ftol": 0, "gtol": 0}
        scipy.optimize.minimize(both, problem.x0, jac=True, bounds=problem.bounds, method=solver, options=options)
    else:
        case = Case(both, True, None, problem.x0, problem.bounds.lb, problem.bounds.ub)
        assert solve(case, "gradient", hessp=hessp if solver == "hessp" else None).success
    return np.array(values)


@matrix_free
@pytest.mark.parametrize("name", ["emission_tomography", "poisson_control", "coefficient_inversion", "torsion"])
def test_fewer_calls_than_lbfgsb_to_a_millionth_of_the_decrease(name, kind):
    problem = problems.get(name, grid=32)
    ours, theirs = values_by_call(problem, kind), values_by_call(problem, "L-BFGS-B")
    goal = theirs.min() + 1e-6 * (theirs[0] - theirs.min())
    assert ours.min() <= goal and np.argmax(ours <= goal) <= 0.85 * np.argmax(theirs <= goal)


def inversion(n):
    """A profile from twenty of its damped cosine moments, with an H1 regulariser that is the same on any mesh."""
    t = (np.arange(n) + 0.5) / n
    rates = np.linspace(0.25, 15, 20)[:, None]
    sense = 5000 / n * np.exp(-rates * t) * np.cos(np.pi * rates * t)
    data = sense @ (np.abs(t - 0.4) < 0.1) + np.random.default_rng(0).standard_normal(20)
    regulariser = n / 10 * chain(n, 2.0) + 10 / n * sp.identity(n)
    case = Case(
        lambda m: (np.sum((sense @ m - data) ** 2) + m @ (regulariser @ m)) / 2,
        lambda m: (sense @ m - data) @ sense + regulariser @ m,
        lambda m: sp.csr_array(sense.T @ sense + regulariser),
        np.full(n, 0.1),
        0.0,
        1.0,
    )
    return case, regulariser


def calls(result):
    return result.njev + result.nhev


@matrix_free
@pytest.mark.parametrize("n, fraction", [(50, 1.1), (800, 0.5)])
def test_regulariser_as_hess_approx_saves_calls(n, fraction, kind):
    ratios = []
    for size in (n - 2, n, n + 2):  # Round-off decides whether a run needs a probe to stop, which costs 20 calls.
        case, regulariser = inversion(size)
        aided = solve(case, kind, hess_approx=regulariser)
        assert_solved(aided, solve(case, "sparse").x, 1e-5)
        ratios.append(calls(aided) / calls(solve(case, kind)))
    assert np.median(ratios) <= fraction


@pytest.mark.parametrize("factor", [1e-3, 5.0, 1e3])
def test_hess_approx_of_the_wrong_size_changes_no_answer(factor):
    case, regulariser = inversion(200)
    result = solve(case, "hessp", hess_approx=factor * regulariser)
    assert_solved(result, solve(case, "sparse").x, 1e-5)


def test_memory_corrects_the_users_preconditioner():
    case, _ = inversion(100)
    diagonal = case.hess(case.x0).diagonal()

    def jacobi(x, shift):
        return lambda r: r / (diagonal + shift)

    kept, plain = (solve(case, "hessp", preconditioner=jacobi, memory=memory) for memory in (None, 2))
    assert_solved(kept, plain.x, 1e-5)
    assert kept.nhev <= 0.6 * plain.nhev


@matrix_free
def test_maximum_entropy_reaches_entries_that_are_many_decades_apart(kind):
    n, weight = 1500, 1e-8
    kernel = np.exp(-np.outer(np.logspace(-1, 2, 30), np.linspace(0, 1, n))) / n
    # The data are chosen so that this residual, and so this answer, meet the optimality conditions.
    residual = 40 * weight * n * (np.arange(30) == 22) - 1e-6
    solution = np.exp(-residual @ kernel / weight)
    data = kernel @ solution - residual
    case = Case(
        lambda x: np.sum((kernel @ x - data) ** 2) / 2 + weight * np.sum(x * np.log(x) - x),
        lambda x: (kernel @ x - data) @ kernel + weight * np.log(x),
        None,
        np.ones(n),
        0.0,
    )

    def hessp(x, v):
        return (kernel @ v) @ kernel + weight * v / x

    result = solve(case, "gradient", hessp=hessp if kind == "hessp" else None)
    assert solution.min() < 1e-12 * solution.max()
    assert_solved(result, solution, 1e-4)
    assert result.nit <= 200


@pytest.mark.parametrize("budget", [{"maxiter": 25}, {"maxfev": 25}], ids=str)
def test_budget_that_is_enough_for_newtons_method_is_enough_with_hessp(budget):
    case = planted(400, matrix=chain(400, 2.001))
    assert_solved(solve(case, "hessp", **budget), case.solution)


def test_products_lead_on_a_large_laplacian():
    result = problems.get("torsion", grid=230).solve(hess=None)
    assert result.success and result.nit <= 40


@pytest.mark.parametrize(
    "name, parameters",
    [("total_variation", {"grid": 48})] + [("p_laplace", {"grid": 48, "p": p}) for p in (1.3, 4, 6)],
    ids=str,
)
def test_strongly_nonlinear_energy_takes_few_hessians(name, parameters):
    problem = problems.get(name, **parameters)
    result = problem.solve()
    options = {"method": "L-BFGS-B", "options": {"ftol": 0, "gtol": 0, "maxiter": 100}}
    polished = scipy.optimize.minimize(problem.fun, result.x, jac=problem.jac, bounds=problem.bounds, **options)
    assert result.success and result.nhev <= 40
    assert result.fun - polished.fun <= 1e-12 * abs(result.fun)


@pytest.mark.parametrize("budget", range(3, 16, 2))
def test_budget_that_ends_in_a_search_keeps_the_lowest_value(budget):
    problem, values = problems.get("p_laplace", grid=20), []

    def fun(x):
        values.append(problem.fun(x))
        return values[-1]

    result = solve(Case(fun, problem.jac, problem.hess, problem.x0, problem.bounds.lb), "sparse", maxfev=budget)
    assert result.nfev == budget and result.fun == min(values)


def test_search_that_finds_nothing_asks_a_stateful_model_only_about_its_latest_point():
    case = planted(400)
    result = solve(case, "sparse", jac=lambda x: -case.jac(x), stateful=True)
    latest = None
    for name, point in result.watch.calls:
        latest = point if name == "fun" else latest
        assert point == latest
    assert "gradient is probably wrong" in result.message
