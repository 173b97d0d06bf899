"""`sparsetr.minimize` as the `method` of `scipy.optimize.minimize`."""

import numpy as np
import pytest
import scipy.optimize
from scipy.optimize import BFGS, Bounds, OptimizeWarning, rosen, rosen_der, rosen_hess
from support import assert_solved

import sparsetr
from sparsetr import Status


def minimize(fun=rosen, x0=(-1.2, 0.4), **keywords):
    return scipy.optimize.minimize(fun, x0, method=sparsetr.minimize, **{"jac": rosen_der} | keywords)


@pytest.mark.parametrize(
    "bounds",
    [
        Bounds(-2, 0.5),
        Bounds([-2, -np.inf], [0.5, np.inf], keep_feasible=True),
        [(-2, 0.5), (None, None)],
        ((None, 0.5), (0, None)),
        np.array([[-2, 0.5], [-2, 2]]),
        (-2, 0.5),
        (None, 0.5),
        [(0.5, 0.5), (-1, 1)],
    ],
)
def test_each_form_of_bounds(bounds):
    assert_solved(minimize(hess=rosen_hess, bounds=bounds), [0.5, 0.25])


@pytest.mark.parametrize("x0", [3, [3], np.array([3], dtype=np.float32)])
def test_one_variable(x0):
    result = minimize(lambda x: (x - 1) ** 2, x0, jac=lambda x: 2 * (x - 1), hess=lambda x: 2, bounds=[(2, 4)])
    assert_solved(result, [2.0])


@pytest.mark.parametrize(
    "curvature",
    [
        {"hess": lambda x, a, b: b * np.eye(2)},
        {"hessp": lambda x, v, a, b: b * v},
        {"options": {"hess_approx": lambda x, a, b: b * np.eye(2)}},
    ],
)
def test_args_reach_every_function(curvature):
    fun, jac = lambda x, a, b: b * (x - a) @ (x - a) / 2, lambda x, a, b: b * (x - a)
    assert_solved(minimize(fun, jac=jac, args=(3.0, 2.0), **curvature), [3.0, 3.0])


def test_jac_true_counts_the_real_calls():
    calls = []

    def both(x):
        calls.append(x)
        return rosen(x), rosen_der(x)

    result = minimize(both, jac=True)
    assert_solved(result, [1.0, 1.0])
    assert result.nfev == len(calls)


@pytest.mark.parametrize("hess", ["2-point", BFGS()])
def test_scipys_ways_to_approximate_the_hessian_work_from_gradients(hess):
    result = minimize(hess=hess)
    assert_solved(result, [1.0, 1.0])
    assert result.nhev == 0


def test_tol_and_maxiter_arrive():
    assert minimize(hess=rosen_hess, tol=1e-2).nit < minimize(hess=rosen_hess, tol=1e-12).nit
    assert minimize(options={"maxiter": 3}).nit == 3


def test_only_disp_prints(capsys):
    minimize()
    assert capsys.readouterr() == ("", "")
    result = minimize(options={"disp": True})
    lines = capsys.readouterr().out.splitlines()
    assert result.message in lines
    assert [int(line.split()[0]) for line in lines[1:-2]] == list(range(1, result.nit + 1))


def test_each_form_of_callback_is_called_at_every_iteration():
    points, results = [], []
    result = minimize(callback=points.append)
    minimize(callback=lambda intermediate_result: results.append(intermediate_result))
    assert [heard.nit for heard in results] == list(range(1, result.nit + 1))
    assert np.array_equal(points, [heard.x for heard in results]) and np.array_equal(points[-1], result.x)
    assert all(r.fun == rosen(r.x) and np.array_equal(r.jac, rosen_der(r.x)) for r in results)


def stop_at_three(intermediate_result):
    if intermediate_result.nit == 3:
        raise StopIteration


@pytest.mark.parametrize("callback", [stop_at_three, lambda x, state: state.nit == 3])
def test_callback_stops_the_run(callback):
    result = minimize(callback=callback)
    assert (result.status, result.nit, result.success) == (Status.CALLBACK_STOP, 3, False)


def test_unknown_option_warns():
    with pytest.warns(OptimizeWarning, match="max_cor"):
        assert minimize(options={"max_cor": 5}).success


@pytest.mark.filterwarnings("error")
def test_options_of_lbfgsb_and_tnc_are_understood():
    assert minimize(options={"maxfun": 4}).nfev == 4
    assert minimize(options={"maxcor": 3}).nfev == minimize(options={"memory": 6}).nfev != minimize().nfev
    assert minimize(hess=rosen_hess, options={"xtol": 1e-2}).nit == minimize(hess=rosen_hess, tol=1e-2).nit
    unused = {"maxls": 5, "iprint": -1, "eta": 0.1, "stepmx": 3, "maxCGit": 0, "eps": 1e-7, "ftol": -1, "xtol": -1}
    assert np.array_equal(minimize(options=unused).x, minimize().x)


def test_start_outside_the_domain_is_a_failed_result_through_scipy_alone():
    result = minimize(lambda x: np.inf)
    assert (result.success, result.status, result.fun) == (False, Status.EVALUATION_FAILED, np.inf)
    with pytest.raises(ValueError, match="not finite at x0"):
        sparsetr.minimize(lambda x: np.inf, [1.0], jac=np.negative)


def wells(x):
    """Its least value is 0, at 0."""
    return np.sum(x * x + 4 * (1 - np.cos(3 * x)))


@pytest.mark.parametrize("search", ["basinhopping", "dual_annealing", "shgo"])
def test_local_solver_of_a_global_search(search):
    bounds, local = [(-4.1, 5.0)] * 2, {"method": sparsetr.minimize}
    result = {
        "basinhopping": lambda: scipy.optimize.basinhopping(
            wells, [2, 2], 25, stepsize=2, minimizer_kwargs=local, seed=1
        ),
        "dual_annealing": lambda: scipy.optimize.dual_annealing(
            wells, bounds, maxiter=30, minimizer_kwargs=local, seed=1
        ),
        "shgo": lambda: scipy.optimize.shgo(wells, bounds, n=64, sampling_method="sobol", minimizer_kwargs=local),
    }[search]()
    assert result.fun <= 1e-12
