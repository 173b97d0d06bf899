"""FEniCSx in whole programs: its tests on two ranks, the examples on one and two, and the manual's code."""

import re

import pytest
from mpi.launch import ROOT, run

pytest.importorskip("dolfinx_adjoint")


def test_the_adapters_tests_hold_on_two_ranks():
    run(2, "-m", "pytest", "-qx", "-p", "no:cacheprovider", "tests/adapters/test_dolfinx.py", cwd=ROOT)


@pytest.mark.parametrize("name", ["dolfinx_obstacle", "dolfinx_contact", "dolfinx_control"])
def test_an_example_has_one_answer_on_one_and_two_ranks(name, tmp_path, monkeypatch):
    monkeypatch.setenv("MPLBACKEND", "Agg")
    printed = [run(ranks, ROOT / "examples" / f"{name}.py", cwd=tmp_path) for ranks in (1, 2)]
    one, two = (float(re.search(r"Converged.* (\S+)\)", each)[1]) for each in printed)
    assert one == pytest.approx(two, abs=2e-6) and (tmp_path / f"{name}.png").read_bytes().startswith(b"\x89PNG")


def test_the_code_in_the_manual_runs(tmp_path):
    [block] = re.findall(r"```python dolfinx\n(.*?)```", (ROOT / "docs" / "fenics.md").read_text(), re.DOTALL)
    (tmp_path / "manual.py").write_text(block)
    run(2, "manual.py", cwd=tmp_path)
