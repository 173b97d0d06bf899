"""Starting real MPI jobs from the tests, one at a time and each with a time limit."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

HERE = Path(__file__).resolve().parent
ROOT = HERE.parents[1]
# Seconds. Only a deadlock comes near it, even if every kernel has to be compiled on a busy machine.
TIME_LIMIT = float(os.environ.get("SPARSETR_MPI_TIME_LIMIT", 300))
ENVIRONMENT = {
    "PYTHONPATH": os.pathsep.join([str(ROOT), str(HERE.parent)]),
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
    # There may be more ranks than cores, so a waiting rank must give way: in MPICH, and in Open MPI.
    "MPIR_CVAR_CH4_PROGRESS_THROTTLE": "1",
    "MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT": "200",
    "OMPI_MCA_mpi_yield_when_idle": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
}


def mpiexec(ranks, *arguments, cwd, until=None):
    """Run Python on `ranks` ranks. The exit code is None if the time limit ended the job.

    `until` is a text on standard error at which to end a job that is known to hang.
    """
    pytest.importorskip("mpi4py")
    launcher = Path(sys.executable).with_name("mpiexec")
    if not launcher.exists():
        pytest.skip("no mpiexec beside the interpreter: install the test extra")
    command = [launcher, "-n", str(ranks), sys.executable, "-m", "mpi4py", *map(str, arguments)]
    pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen(command, cwd=cwd, env=os.environ | ENVIRONMENT, **pipes) as job:
        code, seconds = None, 0
        while code is None and seconds < TIME_LIMIT:
            try:
                job.communicate(timeout=1)
                code = job.returncode
            except subprocess.TimeoutExpired as so_far:
                seconds += 1
                if until is not None and until.encode() in (so_far.stderr or b""):
                    break
        job.terminate()  # The launcher takes its ranks with it.
        out, err = job.communicate(timeout=TIME_LIMIT)
    return subprocess.CompletedProcess(command, code, out.decode(), err.decode())


def run(ranks, *arguments, cwd):
    """Return what a job prints. It must succeed."""
    job = mpiexec(ranks, *arguments, cwd=cwd)
    assert job.returncode == 0, job.stdout + job.stderr
    return job.stdout
