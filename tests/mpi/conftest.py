import fcntl
import os
import pickle

import pytest
from mpi.launch import HERE, mpiexec


@pytest.fixture(scope="session")
def shared_folder(tmp_path_factory):
    """A folder that all xdist workers see."""
    base = tmp_path_factory.getbasetemp()
    folder = (base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / "mpi"
    folder.mkdir(exist_ok=True)
    return folder


@pytest.fixture
def launch(shared_folder, tmp_path):
    """`mpiexec`, with one job at a time among the workers, since ranks spin while they wait."""

    def launch(ranks, *arguments, until=None):
        with (shared_folder / "lock").open("w") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            return mpiexec(ranks, *arguments, cwd=tmp_path, until=until)

    return launch


@pytest.fixture
def outcomes(shared_folder, launch):
    """Each rank's outcome of a case in cases.py. One job runs them all, when the first is needed."""

    def outcomes(ranks, *case):
        folder = shared_folder / str(ranks)
        with (shared_folder / f"lock{ranks}").open("w") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            if not (folder / "log").exists():
                folder.mkdir(exist_ok=True)
                job = launch(ranks, HERE / "cases.py", folder)
                (folder / "log").write_text(f"Exit code {job.returncode}.\n{job.stderr[-3000:]}")
        files = [folder / f"{'-'.join(map(str, case))}.{rank}.pickle" for rank in range(ranks)]
        if not all(file.exists() for file in files):
            pytest.fail(f"The job ended before this case did. {(folder / 'log').read_text()}", pytrace=False)
        return [pickle.loads(file.read_bytes()) for file in files]

    return outcomes
