"""Fits in awkward units reach their known answers by every route, and never go uphill."""

import numpy as np
import pytest
from fits import FITS, ROUTES, fit

import sparsetr
from perf.inputs.disguises import KINDS, Disguise, judged

every_fit = pytest.mark.parametrize("problem", FITS, ids=lambda problem: problem.name)
every_route = pytest.mark.parametrize("route", ROUTES)
TIMES = np.linspace(0, 5, 40)
DECAY = fit("decay", lambda p: p[0] * np.exp(-p[1] * TIMES) + p[2], [3.0, 1.3, 0.5], [1, 0.3, 0])
WAVE = fit("wave", lambda p: p[0] * np.sin(p[1] * TIMES + p[2]), [2.0, 1.1, 0.4], [1, 1, 0], -4, 4)
# The answer lies beyond a bound, so the residuals stay large.
CAPPED = fit("capped", lambda p: p[0] * TIMES / (p[1] + TIMES), [5.0, 2.0], [1, 1], upper=[4, 10])


@every_fit
@every_route
def test_fit_in_natural_units_is_solved(problem, route):
    result = problem.solve(route)
    assert result.success, result.message
    assert problem.error(result.x) <= 1e-4


@every_fit
@every_route
def test_no_iterate_lies_above_an_earlier_one_by_more_than_round_off(problem, route):
    values = np.r_[problem.fun(problem.x0), problem.solve(route).history["fun"]]
    assert np.max(values - np.minimum.accumulate(values)) <= 1e-9 * values[0]


@every_route
@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("problem", [DECAY, WAVE, CAPPED], ids=lambda problem: problem.name)
def test_scipy_cannot_improve_on_the_answer_to_a_disguised_fit(problem, kind, seed, route):
    disguise = Disguise(problem, kind, seed)
    row = judged(disguise, disguise.solve(route))
    assert row["success"] and row["minimum"] and not row["uphill"], row


def test_second_opinion_notices_a_run_that_was_cut_short():
    disguise = Disguise(DECAY, "units")
    assert not judged(disguise, disguise.solve("hess", maxiter=2))["minimum"]


@pytest.mark.parametrize("jacobian", [True, False])
def test_heavily_weighted_row_does_not_freeze_the_start(jacobian):
    matrix, target = np.vstack([np.eye(4), np.full(4, 1e7)]), np.array([0.2, 0.3, 0.4, 0.5, 1e7])
    jac = (lambda x: matrix) if jacobian else "2-point"
    result = sparsetr.least_squares(lambda x: matrix @ x - target, np.full(4, 0.25), jac, (0, 1))
    assert result.success
    np.testing.assert_allclose(result.x, [0.1, 0.2, 0.3, 0.4], atol=1e-5)


def test_sum_of_squares_whose_minimum_is_at_infinity_is_not_called_unbounded():
    result = sparsetr.least_squares(lambda x: 1 / np.log(x), [3.0], lambda x: -1 / x / np.log(x) ** 2, (2, np.inf))
    assert result.x[0] > 1e19 and result.solver_status is not sparsetr.Status.UNBOUNDED


@pytest.mark.parametrize("unit", [1.0, 1e-3, 1e4])
def test_pole_of_the_model_is_not_taken_for_noise(unit):
    """Meyer's thermistor data, from NIST's far start. The path runs into the pole at p[2] = -t."""
    t = np.arange(50.0, 126, 5)
    y = [34780, 28610, 23650, 19630, 16370, 13720, 11540, 9744, 8261, 7030, 6005, 5147, 4427, 3820, 3307, 2872]

    def both(scaled):
        a, b, c = scaled * [1, unit, 1]
        growth = np.exp(b / (t + c))
        misfit = a * growth - y
        columns = np.array([growth, unit * a * growth / (t + c), -a * b * growth / (t + c) ** 2])
        return misfit @ misfit / 2, columns @ misfit

    with np.errstate(all="ignore"):
        result = sparsetr.minimize(both, [2, 4e5 / unit, 2.5e4], jac=True, maxiter=300)
    assert not result.success or 2 * result.fun == pytest.approx(87.945855171)
