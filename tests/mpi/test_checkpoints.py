"""A checkpoint over MPI is one consistent set of parts, whenever the job dies."""

import pickle
import shutil

import numpy as np
import pytest
from mpi.agreement import assert_minimum, common_error, joined
from mpi.launch import HERE
from mpi.model import Model


@pytest.mark.parametrize("ranks", [1, 2, 3])
@pytest.mark.parametrize("method", ["hessp", "gradient"])
def test_a_resumed_run_is_the_uninterrupted_one(outcomes, method, ranks):
    resumed = joined(outcomes(ranks, "resume", method, "uneven", "shared"))
    whole = joined(outcomes(ranks, "solve", method, "uneven"))
    np.testing.assert_allclose(resumed["x"], whole["x"], rtol=0, atol=1e-12)
    assert resumed["nit"] == whole["nit"]
    assert resumed["files"] == (1 if ranks == 1 else ranks + 1)


@pytest.mark.parametrize("ranks", [2, 3])
def test_each_rank_may_keep_its_part_on_a_disk_of_its_own(outcomes, ranks):
    each = outcomes(ranks, "resume", "hessp", "uneven", "local")
    assert_minimum(joined(each), Model())
    assert [outcome["files"] for outcome in each] == [2] + [1] * (ranks - 1)


@pytest.mark.parametrize("ranks", [2, 3])
def test_other_slices_are_refused(outcomes, ranks):
    error, text = common_error(outcomes(ranks, "resume", "hessp", "first_empty", "shared"))
    assert error == "ValueError"
    assert text.startswith("resume:")
    assert "variables, but x0 has 0" in text


def test_a_kill_in_mid_write_leaves_a_whole_checkpoint(launch, tmp_path):
    # The new set counts from the moment at which the list of its parts is in place.
    expected = {"part": 1, "index": 1, "removal": 2}
    for moment in expected:
        job = launch(2, HERE / "killed.py", "--kill", moment)
        assert job.returncode not in (0, None)
        assert "signal 9" in job.stdout + job.stderr
        assert len(list((tmp_path / moment).iterdir())) > 3
    with pytest.raises(ValueError, match="written by 2 MPI ranks and cannot be resumed on 1"):
        Model().solve(resume=tmp_path / "part" / "state.npz")
    shutil.copytree(tmp_path / "part", tmp_path / "lost")
    for part in (tmp_path / "lost").glob("*.rank1"):
        part.unlink()
    (tmp_path / "serial").mkdir()
    Model().solve(maxiter=1, checkpoint=tmp_path / "serial" / "state.npz")

    job = launch(2, HERE / "killed.py", *expected, "lost", "serial")
    assert job.returncode == 0, job.stderr
    outcomes = pickle.loads((tmp_path / "outcomes.pickle").read_bytes())
    for moment, iteration in expected.items():
        assert_minimum(joined(outcomes[moment]), Model())
        assert [outcome["resumed_at"] for outcome in outcomes[moment]] == [iteration] * 2
        assert len(list((tmp_path / moment).iterdir())) == 3
    assert "there is no file" in common_error(outcomes["lost"])[1]
    assert "written by 1 MPI rank and cannot be resumed on 2" in common_error(outcomes["serial"])[1]
