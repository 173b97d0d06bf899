"""`least_squares`, against closed forms and SciPy."""

import inspect
import tracemalloc

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import sparsetr

N = 40
BOUNDS = (-2.0, -0.7 + 0.1 * np.sin(np.arange(N)))
START = np.full(N, -1.0)


def broyden(x):
    padded = np.pad(x, 1)
    return (3 - 2 * x) * x - padded[:-2] - 2 * padded[2:] + 1


def broyden_jac(x):
    return sp.diags([-1.0, 3 - 4 * x, -2.0], [-1, 0, 1], shape=(x.size, x.size))


def rosenbrock(x, steepness=10.0, *, goal=1.0):
    return [steepness * (x[1] - x[0] ** 2), goal - x[0]]


def recorded(function):
    def call(x):
        call.points.append(x.copy())
        return function(x)

    call.points = []
    return call


FORMS = {
    "dense": {"jac": lambda x: broyden_jac(x).toarray()},
    "sparse": {"jac": broyden_jac},
    "operator": {"jac": lambda x: aslinearoperator(broyden_jac(x))},
    "2-point": {},
    "3-point": {"jac": "3-point"},
    "2-point, pattern": {"jac_sparsity": broyden_jac(START)},
    "3-point, pattern": {"jac": "3-point", "jac_sparsity": broyden_jac(START).toarray() != 0},
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_jacobian_reaches_scipys_answer_from_strictly_inside(form):
    tight = {"ftol": 1e-15, "xtol": 1e-15, "gtol": 1e-15}
    peer = scipy.optimize.least_squares(broyden, START, bounds=BOUNDS, **FORMS["dense"], **tight)
    fun = recorded(broyden)
    result = sparsetr.least_squares(fun, START, bounds=BOUNDS, **FORMS[form])
    assert result.success and result.status > 0 and result.solver_status is sparsetr.Status.CONVERGED
    assert set(peer) <= set(result)
    assert result.cost == pytest.approx(peer.cost, rel=1e-9)
    for field in ("x", "fun", "grad"):
        np.testing.assert_allclose(result[field], peer[field], atol=1e-5)
    np.testing.assert_allclose(result.jac @ np.eye(N), peer.jac, atol=1e-5)
    np.testing.assert_array_equal(result.active_mask, BOUNDS[1] - peer.x < 1e-7)
    assert np.all(BOUNDS[0] < np.array(fun.points)) and np.all(np.array(fun.points) < BOUNDS[1])


def test_the_positional_order_is_scipys():
    theirs = list(inspect.signature(scipy.optimize.least_squares).parameters)
    assert list(inspect.signature(sparsetr.least_squares).parameters)[: len(theirs)] == theirs


def test_two_arrays_are_lower_and_upper_even_for_two_variables():
    result = sparsetr.least_squares(rosenbrock, [0, 0], "2-point", ([-1, -2], [0.5, 3]))
    np.testing.assert_allclose(result.x, [0.5, 0.25], atol=1e-7)


def test_a_zero_residual_is_reached_with_args_and_kwargs():
    result = sparsetr.least_squares(rosenbrock, [-1.2, 1], args=(3.0,), kwargs={"goal": 2.0})
    assert result.success
    np.testing.assert_allclose(result.x, [2, 4], rtol=1e-7)


def jennrich_sampson(x):
    i = np.arange(1, 11)
    return 2 + 2 * i - np.exp(np.outer(i, x)).sum(axis=1)


def jennrich_sampson_jac(x):
    i = np.arange(1, 11)[:, None]
    return -i * np.exp(i * x)


@pytest.mark.parametrize("jac", ["2-point", jennrich_sampson_jac, lambda x: aslinearoperator(jennrich_sampson_jac(x))])
def test_a_minimum_with_large_residuals_and_a_singular_jacobian_is_a_success(jac):
    result = sparsetr.least_squares(jennrich_sampson, [0.3, 0.4], jac)
    assert result.success
    assert 2 * result.cost == pytest.approx(124.362, abs=1e-3)  # Moré, Garbow and Hillstrom, problem 6.


def test_noise_in_differences_does_not_hide_the_minimum_of_an_ill_conditioned_fit():
    t = np.linspace(0, 4, 50)
    data = np.exp(-t) + 0.2 * np.random.default_rng(0).standard_normal(t.size)
    result = sparsetr.least_squares(lambda x: np.polyval(x, t) - data, np.zeros(8))
    assert result.success
    assert 2 * result.cost == pytest.approx(np.polyfit(t, data, 7, full=True)[1][0], rel=1e-8)


def test_a_wrong_jacobian_is_no_success():
    result = sparsetr.least_squares(broyden, START, lambda x: -broyden_jac(x))
    assert (result.success, result.status) == (False, -1)


def test_a_scalar_problem_takes_scalars():
    result = sparsetr.least_squares(lambda x: x[0] ** 2 - 2, 1.0, lambda x: 2 * x)
    np.testing.assert_allclose(result.x, [np.sqrt(2)])


@pytest.mark.parametrize("jac", ["2-point", "3-point"])
def test_differences_respect_fixed_variables_and_a_tiny_box(jac):
    fun = recorded(lambda x: [np.exp(1e12 * x[0]) - 2, x[1] * x[2] - 6])
    result = sparsetr.least_squares(fun, [0, 0, 0], jac, ([0, 3, -np.inf], [1e-12, 3, np.inf]))
    np.testing.assert_allclose(result.x, [1e-12 * np.log(2), 3, 2], rtol=1e-6)
    assert all(0 < x[0] < 1e-12 and x[1] == 3 for x in fun.points)


def test_x_scale_and_diff_step_size_the_differences():
    fun = recorded(lambda x: [np.exp(1e9 * x[0]) - 2, x[1] / 1e6 - 3])
    result = sparsetr.least_squares(fun, [0, 0], x_scale=[1e-9, 1e6], diff_step=1e-6)
    np.testing.assert_allclose(fun.points[1:3], [[1e-15, 0], [0, 1]])
    np.testing.assert_allclose(result.x, [1e-9 * np.log(2), 3e6], rtol=1e-6)


def test_a_tridiagonal_pattern_costs_three_calls_a_jacobian():
    fun = recorded(broyden)
    result = sparsetr.least_squares(fun, START, bounds=BOUNDS, jac_sparsity=broyden_jac(START))
    assert len(fun.points) == result.nfev + 3 * result.njev + 3  # The last three measure the noise.
    assert sp.issparse(result.jac)


def test_a_dense_row_neither_fills_the_hessian_nor_loses_the_preconditioner():
    side = 100
    line, identity = sp.diags([-1.0, 1.0], [0, 1], shape=(side - 1, side)), sp.identity(side)
    matrix = sp.vstack([sp.kron(line, identity), sp.kron(identity, line), np.ones((1, side**2))], "csr")
    truth = np.random.default_rng(0).uniform(0.1, 1, side**2)
    fun, jac = recorded(lambda x: matrix @ (x - truth)), recorded(lambda x: matrix)
    sparsetr.least_squares(fun, np.ones(side**2), jac, (0, 2), maxiter=2)  # Compiles, which takes memory.
    fun.points.clear(), jac.points.clear()
    tracemalloc.start()
    result = sparsetr.least_squares(fun, np.ones(side**2), jac, (0, 2))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    np.testing.assert_allclose(result.x, truth, atol=1e-6)
    assert peak < 8 * side**4 / 10
    assert result.cg_niter < 100
    assert (len(fun.points), len(jac.points)) == (result.nfev, result.njev)


def test_a_wide_dense_jacobian_reaches_a_zero_residual():
    matrix = np.random.default_rng(0).standard_normal((5, 1200))
    result = sparsetr.least_squares(lambda x: matrix @ x - 1, np.full(1200, 0.5), lambda x: matrix, (0, 1))
    assert result.success
    np.testing.assert_allclose(matrix @ result.x, 1, atol=1e-6)


def test_residuals_that_fail_at_a_trial_point_reject_the_step():
    result = sparsetr.least_squares(lambda x: np.log(x) + 5 if x > 0 else np.nan, 1.0)
    np.testing.assert_allclose(result.x, [np.exp(-5)], rtol=1e-6)


def test_budgets_and_callbacks_end_with_scipys_status():
    spent = sparsetr.least_squares(rosenbrock, [-1.2, 1], max_nfev=3)
    assert (spent.status, spent.nfev, spent.success) == (0, 3, False)
    np.testing.assert_array_equal(spent.fun, rosenbrock(spent.x))

    def stop(intermediate_result):
        np.testing.assert_array_equal(intermediate_result.fun, rosenbrock(intermediate_result.x))
        assert intermediate_result.cost == pytest.approx(np.sum(intermediate_result.fun**2) / 2)
        if intermediate_result.nit == 4:
            raise StopIteration

    stopped = sparsetr.least_squares(rosenbrock, [-1.2, 1], callback=stop)
    assert (stopped.status, stopped.nit, stopped.success) == (-2, 4, False)


def test_an_exception_carries_the_best_fit():
    def fun(x):
        if x[0] > 0:
            raise KeyError
        return rosenbrock(x)

    with pytest.raises(KeyError) as caught:
        sparsetr.least_squares(fun, [-1.2, 1])
    best = caught.value.sparsetr_result
    np.testing.assert_array_equal(best.fun, rosenbrock(best.x))
    assert best.cost <= 12.1


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("method", "lm"),
        ("ftol", -1e-8),
        ("xtol", 2.0),
        ("x_scale", "auto"),
        ("x_scale", [1, -1]),
        ("loss", "hinge"),
        ("loss", lambda z: z),
        ("f_scale", 0.0),
        ("tr_solver", "best"),
        ("tr_options", {"tol": 1e-3}),
        ("workers", 0),
        ("jac", "4-point"),
        ("jac", lambda x: np.eye(3)),
        ("jac", lambda x: LinearOperator((2, 2), np.copy)),
        ("jac_sparsity", np.ones((2, 3))),
        ("jac_sparsity", np.ones((3, 2))),
        ("diff_step", 0),
        ("max_nfev", 0),
        ("bounds", [(0, 1)] * 3),
        ("bounds", ([0, 0, 0], [1, 1])),
        ("hessp", np.dot),
        ("tolerance", 1e-3),
    ],
)
def test_what_is_not_honoured_is_refused_by_name(name, value):
    with pytest.raises((ValueError, TypeError), match=name):
        sparsetr.least_squares(rosenbrock, [0.5, 0.5], **{name: value})
