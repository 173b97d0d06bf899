"""What goes wrong on one rank, always the last, has the same outcome on all."""

import numpy as np
import pytest
from mpi import cases
from mpi.agreement import assert_minimum, common_error, joined
from mpi.model import Model

from sparsetr import Status

on_all_counts = pytest.mark.parametrize("ranks", [1, 2, 3])
on_several = pytest.mark.parametrize("ranks", [2, 3])


@on_all_counts
@pytest.mark.parametrize(("name", "kind"), cases.RECOVERABLE_FAULTS)
def test_the_run_recovers_from_a_nan_or_an_evaluation_error(outcomes, name, kind, ranks):
    result = joined(outcomes(ranks, "fault", name, kind, 2))
    assert_minimum(result, Model())
    if name in ("fun", "jac"):
        assert not result["history"]["accepted"][0]


@on_several
@pytest.mark.parametrize("name", ["fun", "jac"])
def test_a_rank_without_variables_can_reject_a_point(outcomes, name, ranks):
    result = joined(outcomes(ranks, "fault", name, "evaluation", 2, "last_empty"))
    assert_minimum(result, Model())
    assert not result["history"]["accepted"][0]


@on_all_counts
@pytest.mark.parametrize("kind", ["nan", "evaluation"])
@pytest.mark.parametrize("name", ["fun", "jac"])
def test_a_failure_at_the_start_is_one_value_error(outcomes, name, kind, ranks):
    error, text = common_error(outcomes(ranks, "fault", name, kind, 1))
    assert error == "ValueError"
    assert text.startswith(name)
    assert ("nan" if kind == "nan" else "the model broke") in text


@on_all_counts
@pytest.mark.parametrize("call", [1, 2])
@pytest.mark.parametrize("name", cases.CALLBACKS)
def test_an_exception_is_raised_on_all_ranks(outcomes, name, call, ranks):
    each = outcomes(ranks, "fault", name, "exception", call)
    assert common_error(each) == ("ZeroDivisionError", "the model broke")
    assert all(f"Raised on MPI rank {ranks - 1}." in outcome["notes"] for outcome in each)
    if call > 1:
        best = joined([outcome["best"] for outcome in each])
        assert best["status"] == Status.INTERRUPTED
        assert best["fun"] == pytest.approx(Model().fun(best["x"]))


@on_all_counts
@pytest.mark.parametrize("name", cases.MISSHAPEN)
def test_an_answer_of_the_wrong_shape_is_named_on_all_ranks(outcomes, name, ranks):
    error, text = common_error(outcomes(ranks, "fault", name, "shape", 2))
    assert error == "ValueError"
    assert text.startswith("preconditioner:" if name == "inverse" else f"{name}:")


@on_all_counts
def test_an_interrupt_in_a_callback_reaches_all_ranks(outcomes, ranks):
    assert common_error(outcomes(ranks, "fault", "hessp", "interrupt", 2))[0] == "KeyboardInterrupt"


@on_all_counts
def test_an_exception_that_cannot_be_sent_arrives_as_its_built_in_kind(outcomes, ranks):
    each = outcomes(ranks, "fault", "hessp", "unsendable", 2)
    assert [outcome["error"] for outcome in each] == ["OSError"] * (ranks - 1) + ["Unsendable"]
    assert all("the model broke" in outcome["text"] for outcome in each)


@on_all_counts
@pytest.mark.parametrize("way", ["stop", "true"])
def test_a_callback_stops_all_ranks(outcomes, way, ranks):
    result = joined(outcomes(ranks, "fault", "callback", way, 2))
    assert (result["status"], result["nit"]) == (Status.CALLBACK_STOP, 2)


@on_several
def test_a_stop_on_one_rank_does_not_hide_an_error_on_another(outcomes, ranks):
    assert common_error(outcomes(ranks, "stop_and_error")) == ("ZeroDivisionError", "the model broke")


@on_all_counts
def test_no_rank_starts_an_evaluation_once_one_is_out_of_time(outcomes, ranks):
    each = outcomes(ranks, "no_time")
    result = joined(each)
    assert result["status"] == Status.MAX_TIME
    assert np.array_equal(result["x"], Model().x0)
    assert all(outcome["calls"] == {"fun": 1, "jac": 1} for outcome in each)


@on_all_counts
@pytest.mark.parametrize("name", cases.BAD_INPUT)
def test_bad_input_is_refused_on_all_ranks(outcomes, name, ranks):
    error, text = common_error(outcomes(ranks, "bad_input", name))
    assert error == "ValueError"
    assert cases.BAD_INPUT[name][1] in text


@on_several
@pytest.mark.parametrize("name", cases.DIFFERING)
def test_an_option_that_differs_between_ranks_is_named(outcomes, name, ranks):
    error, text = common_error(outcomes(ranks, "differing", name))
    assert error == "ValueError"
    assert text.startswith(f"{name} differs between MPI ranks 0 and {ranks - 1}")


@on_several
@pytest.mark.parametrize("name", cases.REFUSED)
def test_what_needs_the_whole_hessian_is_refused_by_name(outcomes, name, ranks):
    error, text = common_error(outcomes(ranks, "refused", name))
    assert error == "ValueError"
    assert text.startswith(name)


def test_a_rank_that_fails_before_the_users_own_collective_shows_its_error(launch):
    script = """
from mpi4py import MPI
import sparsetr, sparsetr.linalg.ranks
sparsetr.linalg.ranks.LONG_WAIT = 0.1
own = MPI.COMM_WORLD.Dup()
sparsetr.minimize(lambda x: own.allreduce(1 / (1 - own.rank)), [1.0], jac=abs, comm=MPI.COMM_WORLD)
"""
    job = launch(2, "-c", script, until="ZeroDivisionError")
    assert "MPI rank 1 has failed" in job.stderr
    assert "ZeroDivisionError" in job.stderr
