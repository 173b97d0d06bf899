"""Random programs whose status is known by construction."""

import pytest

import sparsetr
from perf.inputs.planted_rows import ROUTES, STATUSES, planted_rows


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("status", STATUSES)
def test_the_planted_status_is_found(status, route):
    programs = [planted_rows(5000 + seed, status) for seed in range(10)]
    verdicts = [each.verdict(sparsetr.minimize(**each.keywords(route), maxiter=300)) for each in programs]
    assert "false" not in verdicts and verdicts.count("right") >= 9, verdicts
