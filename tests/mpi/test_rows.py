import pytest
from mpi.launch import HERE


@pytest.mark.parametrize("ranks", [2, 3])
def test_constraints_give_the_answer_of_one_rank(launch, ranks):
    job = launch(ranks, HERE / "rows.py")
    assert job.returncode == 0, job.stderr
    lines = [line.split() for line in job.stdout.splitlines()]
    assert len(lines) == 6
    for *case, success, error in lines:
        assert success == "True" and float(error) < 1e-6, case
