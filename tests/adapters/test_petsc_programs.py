"""The PETSc adapter under mpiexec: its tests, its example, the manual's code and the benchmark."""

import json
import re

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse as sp
from mpi.launch import ROOT, run

pytest.importorskip("petsc4py")

SIDE = 20


def test_the_adapters_tests_hold_on_two_ranks():
    files = "tests/adapters/test_petsc.py", "tests/adapters/test_petsc_fields.py"
    run(2, "-m", "pytest", "-qx", "-p", "no:cacheprovider", *files, cwd=ROOT)


@pytest.mark.parametrize(("ranks", "options", "name"), [(3, [], "gamg"), (1, ["-pc_type", "hypre"], "hypre")])
def test_the_membrane_has_the_energy_that_an_active_set_solver_finds(ranks, options, name, tmp_path):
    h = 1 / (SIDE + 1)
    x, y = np.meshgrid(*[h * np.arange(1, SIDE + 1)] * 2)
    obstacle = (0.3 - 4 * ((x - 0.5) ** 2 + (y - 0.4) ** 2)).ravel()
    line = sp.diags([-1.0, 2.0, -1.0], [-1, 0, 1], shape=(SIDE, SIDE))
    K, load = sp.kronsum(line, line).toarray(), np.full(SIDE**2, -(h**2))
    root = np.linalg.cholesky(K)
    u = obstacle + scipy.optimize.nnls(root.T, np.linalg.solve(root, load - K @ obstacle))[0]
    printed = run(ranks, ROOT / "examples" / "petsc_obstacle.py", SIDE, *options, cwd=tmp_path)
    assert printed.count("Converged") == 1 and f"{name})" in printed
    assert float(re.search(r"energy (\S+),", printed)[1]) == pytest.approx(u @ (K @ u / 2 - load), rel=1e-9)


def test_the_code_in_the_manual_runs(tmp_path):
    [block] = re.findall(r"```python petsc\n(.*?)```", (ROOT / "docs" / "mpi.md").read_text(), re.DOTALL)
    (tmp_path / "manual.py").write_text(block)
    run(2, "manual.py", cwd=tmp_path)


@pytest.mark.parametrize("name", ["torsion", "surface"])
def test_the_benchmark_finds_taos_minimum_with_fewer_evaluations(name, tmp_path):
    script = ROOT / "perf" / "petsc_tao.py", "--problems", name, "--side", 60
    ours, theirs = (
        json.loads(run(2, *script, "--rank", setting, 60, cwd=tmp_path)) for setting in ("sparsetr", "tron/icc/0.1")
    )
    assert ours["met"] and theirs["met"] and ours["f"] == pytest.approx(theirs["f"], rel=1e-9)
    assert ours["values"] < theirs["values"]
