"""The tests of the user's requests, and the estimates of the gap, on their own."""

import numpy as np
import pytest

from sparsetr.termination.requests import Gap, Tolerances, check_requests, gap_by_delay, gap_by_newton
from sparsetr.termination.status import Ending


@pytest.mark.parametrize(
    "tolerances, gap, expected",
    [
        (Tolerances(), Gap(0.0, 0.0), None),
        (Tolerances(ftol=1e-3), Gap(by_newton=1e-3), Ending.VALUE),
        (Tolerances(ftol=1e-3), Gap(by_delay=1e-3), Ending.VALUE_BY_DELAY),
        (Tolerances(ftol=1e-3), Gap(3e-3, 3e-3), None),
        (Tolerances(fatol=5e-3), Gap(by_delay=3e-3), Ending.VALUE_BY_DELAY),
        (Tolerances(ftarget=-2.0), Gap(), Ending.TARGET),
        (Tolerances(ftarget=-2.1), Gap(), None),
        (Tolerances(gtol=0.1), Gap(), Ending.GRADIENT),
        (Tolerances(gtol=0.09), Gap(), None),
    ],
)
def test_each_request_has_its_own_measure(tolerances, gap, expected):
    assert check_requests(tolerances, f=-2.0, total_decrease=10.0, optimality=0.1, gap=gap) is expected


def test_ftol_is_relative_to_the_decrease_if_f_has_an_offset():
    assert check_requests(Tolerances(ftol=1e-3), 1e6, 10.0, 1.0, Gap(0.1, 0.1)) is None


def test_newtons_estimate_needs_f_to_confirm_the_model():
    assert gap_by_newton(1e-3, ratio=1.1) == 2e-3
    assert gap_by_newton(1e-3, ratio=1.9) == gap_by_newton(1e-3, ratio=0.5) == np.inf


@pytest.mark.parametrize("rate", [0.1, 0.5, 0.85])
def test_delayed_estimate_bounds_the_gap_of_a_linear_convergence(rate):
    gaps = rate ** np.arange(6, -1, -1)
    assert gaps[0] <= gap_by_delay(list(3 + gaps), predicted=0.0, ratio=1.0) <= gaps[-1]


def test_delayed_estimate_does_not_apply_on_a_plateau():
    speeding_up = list(3 - 1e-9 * 2.0 ** np.arange(6, -1, -1))
    slowing_down = list(3 + 1e-9 * 0.5 ** np.arange(6, -1, -1))
    assert gap_by_delay(speeding_up, 0.0, 1.0) == gap_by_delay(slowing_down, 0.0, ratio=1.9) == np.inf
