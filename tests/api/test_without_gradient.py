"""`minimize` from values of f alone."""

import numpy as np
import pytest
from scipy.optimize import OptimizeWarning, least_squares
from support import assert_solved, planted, separable, solve, valleys

import sparsetr
from sparsetr import Status

every_scheme = pytest.mark.parametrize("jac", [None, "2-point", "3-point"])


@every_scheme
@pytest.mark.parametrize("case", [planted(4), planted(16), valleys(4)], ids=["few", "many", "valleys"])
def test_minimum_is_found_from_inside_the_box_and_every_call_counts(case, jac):
    result = solve(case, "gradient", jac=jac)
    assert_solved(result, case.solution, 1e-5)
    assert result.nfev == len(result.watch.points("fun")) <= 250 * case.x0.size


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("start", [0.0, 0.5])
def test_units_do_not_matter(seed, start):
    unit = 10 ** np.random.default_rng(seed).uniform(-8, 8, 6)
    case = planted(6).but(x0=np.full(6, start))
    result = solve(case.rescaled(f=1e-9, x=unit), "gradient", jac=None)
    assert result.success and np.abs(result.x / unit - case.solution).max() <= 1e-5


def test_slope_that_single_precision_hides_from_a_short_step_is_found():
    result = sparsetr.minimize(lambda x: np.float32((x[0] - 1e6) ** 2 + 0.3), [1.0])
    assert result.x[0] == pytest.approx(1e6, rel=1e-6)


@pytest.mark.parametrize("rounded", [lambda f: float(f"{f:.6e}"), np.float32], ids=["printed", "single"])
@pytest.mark.parametrize("bounds", [None, (-1e11, 1e11)])
@pytest.mark.parametrize("pascals", [[3e9], [2e8, -5e9, 7e9]])
def test_rounded_value_that_no_probe_near_a_start_of_zero_changes(pascals, bounds, rounded):
    result = sparsetr.minimize(
        lambda x: rounded(3.7 + np.sum((x / pascals - 1) ** 2)), 0 * np.array(pascals), bounds=bounds
    )
    assert result.success and result.x == pytest.approx(pascals, rel=1e-2)


def test_rounded_residuals_that_no_probe_near_a_start_of_zero_changes():
    t, truth = np.linspace(0, 1, 12), np.array([6e7, 7e5])

    def printed(p):
        return np.array([float(f"{value:.5e}") for value in 3 + p[0] / 3e7 * t + np.tanh(p[1] / 7e5 * t**2)])

    fit = sparsetr.least_squares(lambda p: printed(p) - printed(truth), [0.0, 0.0])
    assert fit.success and fit.x == pytest.approx(truth, rel=1e-3)


def test_last_digit_is_not_taken_for_curvature_on_a_far_probe():
    result = sparsetr.minimize(lambda x: float(f"{113684.4 + 1e-7 * (x[0] - 5e4) ** 2:.4e}"), [0.0])
    assert result.success and result.x[0] == pytest.approx(5e4, rel=0.1)


def test_variable_that_f_ignores_stays_where_it_was():
    result = sparsetr.minimize(lambda x: np.cosh(x[1] - 2) + 0 * np.exp(x[0]), [0.0, 0.0])
    assert result.success and result.x == pytest.approx([0, 2], abs=1e-3)


def test_slope_that_is_infinite_on_the_bound():
    c = np.linspace(-1, 3, 4)
    case = separable(lambda x: x * (np.log(x) + c), None, None, np.ones(4), 0.0)
    assert_solved(solve(case, "gradient", jac=None), np.exp(-1 - c), 1e-5)


def test_complex_steps_give_the_exact_gradient():
    case = planted(6)
    result = sparsetr.minimize(case.fun, case.x0, jac="cs", bounds=(-1, 2))
    assert_solved(result, case.solution, 1e-9)
    np.testing.assert_allclose(result.jac, case.jac(result.x), atol=1e-14)
    with pytest.raises(TypeError, match="complex"):
        sparsetr.minimize(lambda x: np.abs(x).sum(), [1.0], jac="cs")


def test_budget_holds_for_the_probes_too():
    result = solve(planted(8), "gradient", jac=None, maxfev=60)
    assert (result.status, result.nfev) == (Status.MAX_EVALUATIONS, 60)


@pytest.mark.parametrize("option, step", [("eps", 1e-4), ("finite_diff_rel_step", 0.5e-4)])
def test_first_step_is_the_users(option, step):
    case = planted(4)
    probe = solve(case, "gradient", jac=None, maxiter=0, **{option: 1e-4}).watch.points("fun")[1]
    assert np.abs(np.frombuffer(probe) - case.x0).max() == pytest.approx(step)


def test_many_variables_warn_once():
    with pytest.warns(OptimizeWarning, match="1001 or more calls") as caught:
        sparsetr.minimize(lambda x: x @ x, np.ones(1001), maxiter=1)
    assert len(caught) == 1


@pytest.mark.parametrize("ftol", [1e-2, 1e-5])
@pytest.mark.parametrize(
    "route", [{}, {"hess": None}, {"hess": None, "hessp": None}], ids=["hess", "hessp", "gradient"]
)
def test_ftol_ends_sooner_and_leaves_no_more_than_that_fraction(ftol, route):
    problem = sparsetr.problems.get("minimal_surface", grid=25)
    rough, fine = problem.solve(ftol=ftol, **route), problem.solve(**route)
    assert rough.success and rough.njev + rough.nhev < fine.njev + fine.nhev
    assert rough.fun - fine.fun <= ftol * min(fine.fun, problem.fun(problem.x0) - fine.fun)


@pytest.mark.parametrize("lower, upper", [(np.zeros(3), np.ones(3)), (0, [1, 1, 1]), ([0, 0, 0], 1), ([0, 0], 1)])
def test_bounds_as_the_two_sides(lower, upper):
    n = max(np.size(lower), np.size(upper))
    target = np.array([-1.0, 2.0, 0.5])[:n]
    result = sparsetr.minimize(lambda x: np.sum((x - target) ** 2), np.full(n, 0.2), bounds=(lower, upper))
    assert_solved(result, np.clip(target, 0, 1))


def test_variables_that_start_where_f_is_flat_to_a_high_order():
    """Their first units are vast, their trial points wild, and no parabola fits them."""
    results = []
    for rng in map(np.random.default_rng, range(12)):
        p, a = np.r_[2, 6, rng.choice([2, 4, 6], 3)], rng.uniform(1, 10, 5)
        target = (p == 2) * rng.uniform(-12, 12, 5)
        results += [sparsetr.minimize(lambda x, a=a, p=p, t=target: a @ (x - t) ** p - 16, 2.0 * (p == 2), maxiter=500)]
    assert all(result.fun < -16 + 1e-7 for result in results) and sum(result.success for result in results) >= 10


CENTRE = np.linspace(0.2, 1, 15)


def bowl(x):
    return 1 + np.sum((x - CENTRE.reshape(x.shape)) ** 2)


def printed(value, digits):
    return float(f"{value:.{digits - 1}e}")


@pytest.mark.parametrize("digits", [4, 5, 7, 9])
@pytest.mark.parametrize("seed", range(3))
def test_value_that_is_printed_to_a_few_digits_is_minimised_to_those_digits(digits, seed):
    x0 = np.random.default_rng(seed).uniform(-0.5, 1.5, 15)
    result = sparsetr.minimize(lambda x: printed(bowl(x), digits), x0, bounds=(-1, 2))
    assert result.success and bowl(result.x) - 1 <= 30 * 10.0**-digits and result.nfev <= 1000


@pytest.mark.parametrize("start", [0.0, 0.1])
def test_residuals_that_are_printed_to_a_few_digits_take_few_jacobians(start):
    t, truth = np.linspace(0, 3, 50), np.array([0.5, -0.4, 0.3])

    def model(p):
        return np.exp(p[0] + p[1] * t) + np.sin(p[2] * t)

    fit = sparsetr.least_squares(lambda p: [printed(y, 6) for y in model(p)] - model(truth), np.full(3, start))
    assert fit.success and fit.x == pytest.approx(truth, abs=1e-4) and fit.njev <= 20


def test_rounded_term_is_not_hidden_by_a_smooth_one():
    result = sparsetr.minimize(lambda x: printed(1 + np.sum((x - 1) ** 2), 5) + 0.1 * x @ x, np.array([0.3, -0.2, 2.0]))
    assert result.x == pytest.approx(np.full(3, 1 / 1.1), abs=0.03)


@pytest.mark.parametrize("seed", range(3))
def test_parameter_that_saturates_ends_in_success_with_a_true_gradient(seed):
    target = np.r_[1.01, np.random.default_rng(seed).uniform(-0.7, 0.7, 3)]
    result = sparsetr.minimize(lambda x: 2 + np.sum((np.tanh(x) - target) ** 2), np.zeros(4))
    assert result.success and result.fun == pytest.approx(2.0001, abs=1e-11) and result.nfev <= 1500
    assert np.abs(result.jac).max() <= 1e-7


def test_saddle_with_no_slope_and_no_diagonal_is_left():
    assert sparsetr.minimize(lambda x: x[0] * x[1], np.zeros(2), bounds=[(-1, 1)] * 2).fun == pytest.approx(-1)


@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning", "ignore:.*fork")
@pytest.mark.parametrize("shape", [(15,), (3, 5)])
@pytest.mark.parametrize("options", [{}, {"maxfev": 70}, {"jac": "cs"}], ids=["plain", "budget", "complex"])
def test_workers_take_the_probes_and_give_the_same_bits(options, shape):
    batches = []

    def recording_map(function, points):
        batches.append(list(points))
        return map(function, batches[-1])

    alone = sparsetr.minimize(bowl, np.zeros(shape), bounds=(-1, 0.9), **options)
    for workers in (recording_map, 2):
        result = sparsetr.minimize(bowl, np.zeros(shape), bounds=(-1, 0.9), workers=workers, **options)
        assert (result.x.tobytes(), result.nfev, result.status) == (alone.x.tobytes(), alone.nfev, alone.status)
    assert max(map(len, batches)) == 15


def test_probe_that_fails_in_a_worker_spoils_no_other():
    def walled(x):
        if x[0] > 0.5 + 1e-7:
            raise sparsetr.EvaluationError
        return np.sum((x - 0.5) ** 2)

    alone, mapped = (sparsetr.minimize(walled, np.zeros(3), workers=workers) for workers in (None, map))
    assert mapped.x.tolist() == alone.x.tolist() and mapped.x == pytest.approx(0.5, abs=1e-4)


def test_function_that_cannot_go_to_another_process_runs_here_with_a_warning():
    with pytest.warns(OptimizeWarning, match="pickled"):
        assert sparsetr.minimize(lambda x: bowl(x), np.zeros(15), workers=2).success


def test_stateful_model_is_back_at_x_when_its_hessian_is_taken():
    seen = []

    def hess(x):
        assert np.array_equal(x, seen[-1])
        return 2 * np.eye(15)

    result = sparsetr.minimize(lambda x: seen.append(x.copy()) or bowl(x), np.zeros(15), hess=hess, stateful=True)
    assert result.success and result.nhev > 0


@pytest.mark.parametrize("tiny", [1e-17, -3e-16, 1e-60])
def test_start_that_is_zero_but_for_round_off_is_no_size(tiny):
    result = sparsetr.minimize(lambda x: 3 + (x[0] - 1e-3) ** 2 + (x[1] - 2) ** 2, [tiny, 1.0])
    assert result.success and result.x == pytest.approx([1e-3, 2], abs=1e-7)


@pytest.mark.parametrize("offset", [1e3, 1e4, 1e5])
def test_parameters_with_a_large_offset(offset):
    """A step in proportion to such a parameter makes a peak's width negative, and the values then soar."""
    t, start = np.linspace(0, 10, 60), np.array([0.8, 3, 2.8, 0.5, 6, 7.2])

    def peaks(p):
        return p[0] * np.exp(-p[1] * (t - p[2]) ** 2) + p[3] * np.exp(-p[4] * (t - p[5]) ** 2)

    data = peaks([1, 2, 3, 0.7, 4, 7]) + 0.01 * np.sin(37 * t)
    least = least_squares(lambda p: peaks(p) - data, start).cost
    with np.errstate(over="ignore", invalid="ignore"):
        fit = sparsetr.least_squares(lambda p: peaks(p - offset) - data, start + offset)
        result = sparsetr.minimize(lambda p: np.sum((peaks(p - offset) - data) ** 2) / 2, start + offset)
    assert fit.cost == pytest.approx(least, rel=1e-6)
    assert result.success and result.fun == pytest.approx(least, rel=1e-6)
