"""The finite-element examples run, draw their pictures and reach the right answers."""

import runpy
from pathlib import Path

import matplotlib
import numpy as np
import pytest

EXAMPLES = Path(__file__).resolve().parents[2] / "examples"


@pytest.fixture
def run(tmp_path, monkeypatch):
    matplotlib.use("Agg")
    monkeypatch.chdir(tmp_path)

    def run(name):
        variables = runpy.run_path(str(EXAMPLES / f"{name}.py"), run_name="__main__")
        variables["plt"].close("all")
        assert (tmp_path / f"{name}.png").read_bytes().startswith(b"\x89PNG")
        assert variables["result"].success
        return variables

    return run


def test_the_membrane_is_pushed_only_where_it_touches(run):
    example = run("fem_obstacle")
    result, inside = example["result"], example["mesh"].interior_nodes()
    gap, force = (result.x - example["obstacle"])[inside], result.jac[inside]
    assert example["contact"].any()
    assert np.abs(np.minimum(gap, force)).max() < 1e-4 * force.max()


def test_the_crack_never_heals_and_goes_round_the_inclusion(run):
    example = run("fracture")
    (x, y), damage = example["plate"].mesh.p, example["result"].x
    assert np.all(damage >= example["plate"].notch) and np.all(damage[np.hypot(x - 0.45, y - 0.47) < 0.05] == 0)
    assert damage[y == 1].max() > 0.95 or damage[x == 1].max() > 0.95
    assert sum(each.nit for each in example["results"]) <= 1.2 * len(example["results"])


def test_the_control_on_the_graded_mesh_reaches_both_bounds(run):
    result = run("graded_control")["result"]
    assert set(result.active_mask) == {-1, 0, 1}
    assert result.nit <= 30


def test_the_inversion_recovers_the_coefficient(run):
    example = run("coefficient_inversion")
    error = example["error"]
    assert np.sqrt(error @ example["M"] @ error) < 0.07  # The start is 0.47 away.
