"""`minimize` from values of f alone."""

import numpy as np
import pytest
from scipy.optimize import OptimizeWarning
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
