"""On any number of ranks, and for any slices, the answer is that of one process."""

import subprocess
import sys

import numpy as np
import pytest
from mpi import cases
from mpi.agreement import assert_minimum, joined
from mpi.model import Model

on_all_counts = pytest.mark.parametrize("ranks", [1, 2, 3])


@on_all_counts
@pytest.mark.parametrize(("method", "layout"), cases.SOLVES)
def test_the_answer_is_the_serial_one(outcomes, method, layout, ranks):
    result, serial = joined(outcomes(ranks, "solve", method, layout)), cases.solve(None, method, layout)
    assert_minimum(result, Model(layout=layout))
    np.testing.assert_allclose(result["x"], serial.x, rtol=0, atol=1e-6)
    np.testing.assert_array_equal(result["active_mask"], serial.active_mask)
    assert result["fun"] == pytest.approx(serial.fun, rel=1e-10)
    assert result["nit"] <= 2 * serial.nit


@on_all_counts
@pytest.mark.parametrize(("method", "layout"), cases.SEQUENCES)
def test_a_workspace_serves_a_sequence(outcomes, method, layout, ranks):
    each = outcomes(ranks, "sequence", method, layout)
    assert_minimum(joined(each), Model(layout=layout, shape=(6, 8)))
    cold, warm, repeat, _ = each[0]["counts"]
    assert repeat <= 5 and warm < cold


@pytest.mark.parametrize("method", ["hessp", "gradient", "blocks"])
def test_one_rank_gives_the_serial_bits(outcomes, method):
    assert np.array_equal(outcomes(1, "solve", method, "uneven")[0]["x"], cases.solve(None, method).x)


@on_all_counts
@pytest.mark.parametrize("method", cases.SADDLES)
def test_a_start_on_a_saddle_ends_at_a_minimum(outcomes, method, ranks):
    result = joined(outcomes(ranks, "saddle", method))
    assert_minimum(result, Model(saddle=True))
    assert result["fun"] == pytest.approx(cases.saddle(None, method).fun, rel=1e-8)


@pytest.mark.parametrize("ranks", [2, 3])
def test_ranks_with_different_kinds_of_preconditioner_stay_in_step(outcomes, ranks):
    each = outcomes(ranks, "mixed_blocks")
    assert {outcome["preconditioner"] for outcome in each} == {"direct", "amg"}
    np.testing.assert_allclose(joined(each)["x"], cases.mixed_blocks(None).x, rtol=0, atol=1e-6)


@on_all_counts
def test_only_rank_0_prints(outcomes, ranks):
    first, *others = outcomes(ranks, "verbose")
    assert len([line for line in first["printed"].splitlines() if not line.startswith("ftol=")]) == first["nit"] + 3
    assert not any(outcome["printed"] for outcome in others)


@on_all_counts
def test_one_rank_alone_may_have_a_callback(outcomes, ranks):
    each = outcomes(ranks, "lone_callback")
    assert_minimum(joined(each), Model())
    assert [outcome["heard"] for outcome in each] == [0] * (ranks - 1) + [each[0]["nit"]]


@on_all_counts
@pytest.mark.parametrize("kind", ["right", "wrong"])
def test_all_ranks_get_the_verdict_on_derivatives(outcomes, kind, ranks):
    each = outcomes(ranks, "check", kind)
    assert [outcome["ok"] for outcome in each] == [kind == "right"] * ranks
    assert [bool(outcome["printed"]) for outcome in each] == [True] + [False] * (ranks - 1)


def test_a_serial_solve_does_not_import_mpi4py():
    code = """
import sys, sparsetr
sparsetr.minimize(lambda x: x @ x, [1.0], jac=lambda x: 2 * x, maxiter=0)
print("mpi4py" in sys.modules)
"""
    assert subprocess.check_output([sys.executable, "-c", code], text=True, timeout=300).strip() == "False"
