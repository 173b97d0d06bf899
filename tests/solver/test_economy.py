"""Each call of a callback is needed, counted and within its budget."""

import itertools
import time
import tracemalloc

import numpy as np
import pytest
from support import LARGE, assert_solved, both_sizes, chain, every_kind, planted, quadratic, solve, valleys

import sparsetr
from sparsetr import Status, problems


@every_kind
@both_sizes
@pytest.mark.parametrize("build", [planted, valleys])
@pytest.mark.parametrize("tol", [None, 0])
def test_no_call_is_repeated_and_the_counters_are_true(kind, n, build, tol):
    result = solve(build(n), kind, tol=tol)
    assert result.success, result.message
    assert (result.nfev, result.njev, result.nhev) == result.watch.counts
    for name in ("fun", "jac", "hess"):
        points = result.watch.points(name)
        assert len(points) - len(set(points)) <= (name == "jac"), name  # Once, to see whether jac heeds its x.


@both_sizes
@pytest.mark.parametrize("kind", ["dense", "sparse", "hessp"])
def test_rejection_costs_no_hessian_and_no_new_solve(kind, n):
    case, iterates = valleys(n), []
    result = solve(case, kind, subproblem="subspace", callback=lambda x: iterates.append(x.tobytes()))
    retries = np.flatnonzero(~result.history["accepted"][:-1]) + 1
    assert retries.size
    assert set(result.watch.points("hess", "hessp")) <= {case.x0.tobytes(), *iterates}
    assert np.array_equal(result.history["cg_niter"][retries], result.history["cg_niter"][retries - 1])


@every_kind
def test_combined_value_and_gradient_is_called_once_a_point(kind):
    case = valleys(8)
    result = solve(case, kind, fun=lambda x: (case.fun(x), case.jac(x)), jac=True)
    assert_solved(result, case.solution)
    points = result.watch.points("fun")
    assert result.nfev == result.njev == len(points) == len(set(points))


@every_kind
@both_sizes
@pytest.mark.parametrize("snapped", [False, True])
def test_warm_start_ends_within_two_iterations(kind, n, snapped):
    case = planted(n)
    result = solve(case, kind, x0=case.solution if snapped else solve(case, kind).x)
    assert_solved(result, case.solution)
    assert result.nit <= 2


@pytest.mark.parametrize("kind", ["sparse", "hessp", "gradient"])
@pytest.mark.parametrize("name", ["torsion", "obstacle", "bearing"])
def test_warm_start_after_a_small_change_saves_many_iterations(kind, name):
    problem = problems.get(name, grid=50)
    (matrix, linear), bounds = problem.quadratic, problem.bounds
    old, new = (quadratic(matrix, scale * linear, problem.x0, bounds.lb, bounds.ub) for scale in (1, 1.001))
    cold, warm = solve(new, kind), solve(new, kind, x0=solve(old, kind).x)
    assert_solved(warm, cold.x, 1e-5)
    assert warm.nit <= cold.nit * (0.5 if kind == "sparse" else 0.7)  # Secant steps converge only linearly.


@every_kind
@both_sizes
@pytest.mark.parametrize("budget", [0, 1, 2, 7])
def test_iteration_budget_is_exact(kind, n, budget):
    result = solve(valleys(n), kind, maxiter=budget)
    assert result.status is Status.MAX_ITERATIONS and not result.success
    assert result.nit == len(result.history) == budget


@every_kind
@pytest.mark.parametrize("stateful", [False, True])
def test_evaluation_budget_is_exact(kind, stateful):
    case = valleys(LARGE)
    for budget in range(1, 13):
        result = solve(case, kind, maxfev=budget, stateful=stateful)
        assert result.status is Status.MAX_EVALUATIONS
        assert result.nfev == len(result.watch.points("fun")) == budget
        assert result.fun == case.fun(result.x) and np.array_equal(result.jac, case.jac(result.x))


@every_kind
def test_budget_that_is_just_enough_gives_success(kind):
    free = solve(planted(8), kind)
    assert solve(planted(8), kind, maxiter=free.nit, maxfev=free.nfev).success


@every_kind
def test_no_evaluation_starts_after_the_deadline(kind, monkeypatch):
    case, clock = valleys(LARGE), [0.0]

    def fun(x):
        clock[0] += 100
        return case.fun(x)

    monkeypatch.setattr(time, "monotonic", lambda: clock[0])
    result = solve(case, kind, fun=fun, max_time=450)
    assert result.status is Status.MAX_TIME and result.nfev == 5
    after = itertools.takewhile(lambda call: call[0] != "fun", reversed(result.watch.calls))
    # The gradient is what makes the last value worth having.
    assert [name for name, _ in after] in ([], ["jac"])


@every_kind
@both_sizes
@pytest.mark.parametrize("coloured", [False, True])
def test_stateful_model_may_ignore_the_x_of_its_derivatives(kind, n, coloured):
    case, state = valleys(n), {}

    def fun(x):
        state["x"] = x
        return case.fun(x)

    def at_state(function):
        def call(x, *others):
            assert np.array_equal(x, state["x"])
            return function(state["x"], *others)

        return call

    given = case.keywords(kind)
    derivatives = {name: at_state(given[name]) for name in ("jac", "hess", "hessp") if name in given}
    pattern = chain(n) if coloured else None
    result = solve(case, kind, fun=fun, stateful=True, hess_sparsity=pattern, **derivatives)
    assert_solved(result, case.solution)
    assert (result.nfev, result.njev, result.nhev) == result.watch.counts
    points = result.watch.points("fun")
    assert all(a != b for a, b in itertools.pairwise(points))


@pytest.mark.parametrize("kind", ["hessp", "gradient"])
def test_colouring_needs_a_few_calls_an_iteration_at_any_size(kind):
    case = planted(5000, matrix=chain(5000, 2.001))
    result = solve(case, kind, hess_sparsity=chain(5000))
    assert_solved(result, case.solution)
    assert result.nit <= solve(case, "sparse").nit + 3
    # Three colours, each of which may need a probe on both sides, and the gradient itself.
    assert result.njev + result.nhev <= 7 * (result.nit + 1)


@pytest.mark.parametrize("kind", ["hessp", "gradient"])
@pytest.mark.parametrize("memory", [6, 40])
def test_matrix_free_run_holds_40_vectors_and_its_memory(kind, memory):
    n = 20_000
    case, matrix = planted(n, quartic=0.0, matrix=chain(n, 2.01)), chain(n, 2.01)
    keywords = quadratic(matrix, case.jac(np.zeros(n)), case.x0, -1.0, 2.0).keywords("gradient")
    keywords.update(hessp=(lambda x, v: matrix @ v) if kind == "hessp" else None, memory=memory, threads=1)
    sparsetr.minimize(**keywords)  # Loading the kernels allocates too.
    tracemalloc.start()
    try:
        result = sparsetr.minimize(**keywords)
        vectors = tracemalloc.get_traced_memory()[1] / (8 * n)
    finally:
        tracemalloc.stop()
    assert_solved(result, case.solution)
    assert vectors <= 40 + memory
