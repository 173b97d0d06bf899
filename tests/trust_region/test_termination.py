"""The stopping test on its own. Each case changes one thing in the last iteration of a healthy run."""

from dataclasses import replace

import numpy as np
import pytest

from sparsetr.noise.estimation import NoiseEstimate
from sparsetr.termination.criteria import (
    Iteration,
    NewtonStep,
    Probe,
    Request,
    Scales,
    check_termination,
    is_unbounded,
)
from sparsetr.termination.requests import Tolerances
from sparsetr.termination.stagnation import Stagnation
from sparsetr.termination.status import Ending

DEFAULT = Tolerances(tol=1e-8)
SCALES = Scales(f=2.0, total_decrease=10.0, model_decrease=10.0, noise_level=2e-12, resolution=1e-23)
SHORT = NewtonStep(relative_size=1e-9, decrement=1e-17, relative_to_path=1e-18)
LONG = NewtonStep(relative_size=1e-3, decrement=1e-5)
GOOD = Iteration(tried=True, contraction=1e-4, stagnated=False)
STUCK = Iteration(tried=True, stagnant=10)


def estimate(slope, curvature, slope_noise=0.0, bias=0.0, discontinuous=False):
    """That of a line along which f can decrease by slope^2 / (2 curvature)."""
    return NoiseEstimate(slope, curvature, bias, 0.0, slope_noise, 0.0, np.inf, 1.0, 0.0, False, False, discontinuous)


@pytest.mark.parametrize(
    "newton, iteration, expected",
    [
        (SHORT, GOOD, Ending.TOLERANCE),
        (LONG, GOOD, None),
        (None, GOOD, None),
        (replace(SHORT, regularised=True), GOOD, None),
        (SHORT, replace(GOOD, contraction=0.9), None),
        (replace(SHORT, relative_to_path=1e-4), GOOD, None),
        (replace(SHORT, decrement=1e-6), GOOD, None),
        (replace(SHORT, decrement=1e-6, bound_term=2e-6), GOOD, Ending.TOLERANCE),
    ],
    ids=[
        "converged",
        "long",
        "no Newton step",
        "singular",
        "H too large",
        "offset",
        "real decrease",
        "closing on a bound",
    ],
)
def test_tol_needs_a_short_newton_step_that_behaves_as_at_a_minimum(newton, iteration, expected):
    assert check_termination(DEFAULT, SCALES, newton, iteration) is expected


def test_tol_of_zero_ends_at_round_off():
    newton = NewtonStep(relative_size=1e-16, decrement=1e-31, relative_to_path=1e-32)
    assert check_termination(Tolerances(), SCALES, newton, GOOD) is Ending.ROUND_OFF


def test_stagnation_asks_for_a_probe():
    assert check_termination(DEFAULT, SCALES, LONG, STUCK) is Request.PROBE


@pytest.mark.parametrize("rounding, expected", [(1e-4, Ending.ROUND_OFF), (1e-6, None)])
def test_known_rounding_needs_no_probe(rounding, expected):
    assert check_termination(DEFAULT, SCALES, LONG, replace(GOOD, rounding=rounding)) is expected


@pytest.mark.parametrize("bias, expected", [(0.0, Ending.TOLERANCE), (-0.1, Ending.WRONG_GRADIENT)])
def test_success_waits_for_a_probe_if_f_has_disagreed_with_the_gradient(bias, expected):
    iteration = replace(GOOD, inconsistent=True)
    assert check_termination(DEFAULT, SCALES, SHORT, iteration) is Request.PROBE
    assert check_termination(DEFAULT, SCALES, SHORT, iteration, Probe(estimate(-1e-9, 1.0, bias=bias))) is expected


@pytest.mark.parametrize(
    "probe, stagnant, expected",
    [
        (Probe(estimate(-1e-4, 1.0, slope_noise=1e-4)), 10, Ending.ROUND_OFF),
        (Probe(estimate(-0.1, 1.0, slope_noise=0.1)), 10, Ending.NOISE),
        (Probe(estimate(-0.1, 1.0, slope_noise=0.1), energy=1e6), 10, Ending.ROUND_OFF),
        (Probe(estimate(-1e-4, 1.0, slope_noise=1e-4), distant_reduction=1.0), 10, Ending.NOISE),
        (Probe(estimate(-0.1, 1.0)), 10, None),
        (Probe(estimate(-0.1, 1.0)), 50, Ending.NO_PROGRESS),
        (Probe(estimate(-0.1, 1.0, bias=0.2)), 10, Ending.WRONG_GRADIENT),
        (Probe(estimate(-1e-9, 1.0, discontinuous=True)), 10, Ending.WRONG_GRADIENT),
        (Probe(estimate(-1e-4, 1.0, bias=1e-4)), 10, Ending.INEXACT_GRADIENT),
        (Probe(None), 10, None),
        (Probe(None), 50, Ending.FAILED_TRIALS),
    ],
    ids=[
        "noise hides little",
        "noise hides much",
        "warm start",
        "flat valley",
        "clear slope",
        "clear slope for too long",
        "uphill gradient",
        "pole",
        "slightly wrong gradient",
        "failed probe",
        "failed probe for too long",
    ],
)
def test_probe_tells_why_a_run_has_stagnated(probe, stagnant, expected):
    assert check_termination(DEFAULT, SCALES, LONG, replace(STUCK, stagnant=stagnant), probe) is expected


@pytest.mark.parametrize(
    "failures, futile, expected", [(6, True, Ending.FAILED_TRIALS), (6, False, None), (2, True, None)]
)
def test_failures_end_the_run_once_they_are_many_and_close(failures, futile, expected):
    iteration = Iteration(tried=True, failed=True, stagnated=futile, failures=failures)
    assert check_termination(DEFAULT, SCALES, LONG, iteration) is expected


@pytest.mark.parametrize(
    "f, x, expected", [(-1e20, 1e20, True), (-1e101, 1.0, True), (1e-3, 1e20, False), (-5, 9, False)]
)
def test_unbounded_means_a_negative_f_beyond_any_plausible_size(f, x, expected):
    assert is_unbounded(f, 1.0, x, 1e19) == expected


def test_reductions_below_the_noise_count_as_progress_once_they_add_up():
    stagnation, counts = Stagnation(reference_f=1.0), []
    for k in range(1, 7):
        stagnation.count_trial(poor=False, failed=False, full=True)
        stagnation.count_move(1.0 - 0.04 * k, 0.04, noise_level=0.1, spurious=0.0, halved=False)
        counts.append(stagnation.iterations)
    assert counts == [1, 2, 0, 1, 2, 0]
