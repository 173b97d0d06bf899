"""The examples, the manual's code and the benchmark run under mpiexec and reach the right answers."""

import json
import re

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse as sp
from mpi.launch import ROOT

SIDE = 20


@pytest.fixture(scope="module")
def least_energy():
    """The examples' minimum, from a dense active-set solver."""
    h = 1 / (SIDE + 1)
    x, y = np.meshgrid(*[h * np.arange(1, SIDE + 1)] * 2)
    obstacle = (0.3 - 4 * ((x - 0.5) ** 2 + (y - 0.4) ** 2)).ravel()
    line = sp.diags([-1.0, 2.0, -1.0], [-1, 0, 1], shape=(SIDE, SIDE))
    K, load = sp.kronsum(line, line).toarray(), np.full(SIDE**2, -(h**2))
    root = np.linalg.cholesky(K)
    u = obstacle + scipy.optimize.nnls(root.T, np.linalg.solve(root, load - K @ obstacle))[0]
    return u @ (K @ u / 2 - load)


def energy_of(job):
    assert job.returncode == 0, job.stderr
    assert job.stdout.count("Converged") == 1
    return float(re.search(r"energy (\S+),", job.stdout)[1])


def test_the_membrane_in_strips_has_the_least_energy(launch, least_energy):
    job = launch(3, ROOT / "examples" / "mpi_obstacle.py", SIDE)
    assert energy_of(job) == pytest.approx(least_energy, rel=1e-9)


def test_the_code_in_the_manual_runs(launch, tmp_path):
    blocks = re.findall(r"```python mpi\n(.*?)```", (ROOT / "docs" / "mpi.md").read_text(), re.DOTALL)
    (tmp_path / "manual.py").write_text("\n".join(blocks))
    job = launch(2, "manual.py")
    assert job.returncode == 0, job.stderr
    assert job.stdout.count("Converged") == len(blocks) > 0


def test_the_benchmark_solves_the_same_problem_on_one_rank_and_on_two(launch):
    jobs = [launch(ranks, ROOT / "perf" / "mpi.py", "--side", 20) for ranks in (1, 2)]
    assert [job.returncode for job in jobs] == [0, 0], jobs
    one, two = (json.loads(job.stdout)["fun"] for job in jobs)
    assert one == pytest.approx(two, rel=1e-10)
