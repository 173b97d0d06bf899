"""The inverse of the Hessian, the variances and the samples are those of the whole problem."""

from mpi.launch import HERE, run


def test_they_agree_with_dense_algebra_on_two_ranks(tmp_path):
    assert run(2, HERE / "covariance.py", cwd=tmp_path).strip() == "All agree."
