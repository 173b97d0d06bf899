"""The counts of collectives that docs/mpi.md publishes."""

import numpy as np
import pytest

pytestmark = pytest.mark.parametrize("ranks", [1, 2, 3])
# For each preconditioner: the reductions in a CG step, and the most in the rest of a typical iteration.
COUNTS = {"none": (3, 40), "jacobi": (3, 40), "lowrank": (4, 70)}
CENTRED = 700  # The most in an iteration that centres its step on the curvature memory.


@pytest.mark.parametrize("method", COUNTS)
def test_an_iteration_takes_the_published_number_of_reductions(outcomes, method, ranks):
    per_step, per_iteration = COUNTS[method]
    for outcome in outcomes(ranks, "reductions", method):
        reductions, _, steps = outcome["iterations"].T
        rest = reductions - per_step * steps
        assert np.median(rest) <= per_iteration
        assert rest.max() <= (CENTRED if method == "lowrank" else per_iteration)
        # Most products follow one another within a solve. `hess_approx` adds as many that try candidate steps.
        commonest = np.argsort(-np.bincount(outcome["products"]))
        assert per_step in commonest[: 2 if method == "jacobi" else 1]


def test_an_iteration_gathers_nothing(outcomes, ranks):
    for method in COUNTS:
        assert not outcomes(ranks, "reductions", method)[0]["iterations"][:, 1].any()
