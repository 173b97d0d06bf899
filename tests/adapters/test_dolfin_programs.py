"""dolfin-adjoint in whole programs: its tests on two ranks, the example, the manual's code and the benchmark."""

import re

import pytest
from mpi.launch import ROOT, run

pytest.importorskip("dolfin_adjoint")


def test_the_adapters_tests_hold_on_two_ranks():
    run(2, "-m", "pytest", "-qx", "-p", "no:cacheprovider", "tests/adapters/test_dolfin.py", cwd=ROOT)


def test_the_inversion_recovers_the_conductivity(tmp_path, monkeypatch):
    monkeypatch.setenv("MPLBACKEND", "Agg")
    printed = run(1, ROOT / "examples" / "dolfin_inversion.py", cwd=tmp_path)
    assert "Converged" in printed and float(re.search(r"L2 error (\S+)\)", printed)[1]) < 0.07  # The start is at 0.47.
    assert (tmp_path / "dolfin_inversion.png").read_bytes().startswith(b"\x89PNG")


def test_the_code_in_the_manual_runs(tmp_path):
    [block] = re.findall(r"```python dolfin\n(.*?)```", (ROOT / "docs" / "fenics.md").read_text(), re.DOTALL)
    (tmp_path / "manual.py").write_text(block)
    run(1, "manual.py", cwd=tmp_path)


def test_the_benchmark_reaches_the_minimum_of_lbfgsb_in_fewer_solves(tmp_path):
    printed = run(1, "-c", f"import sys; sys.path[0] = {str(ROOT / 'perf')!r}\n{BENCHMARK}", cwd=tmp_path)
    (our_solves, ours), (their_solves, theirs) = (map(float, line.split()) for line in printed.splitlines()[-2:])
    assert ours == pytest.approx(theirs, rel=1e-6) and our_solves < 0.7 * their_solves


BENCHMARK = """
import dolfin_inversion as benchmark
benchmark.count_solves()
for row in [benchmark.measure(solver, 16) for solver in ("sparsetr", "L-BFGS-B")]:
    print(sum(row["solves"].values()), row["f"])
"""
