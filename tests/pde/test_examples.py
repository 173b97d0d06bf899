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
    example = run("graded_control")
    assert set(example["result"].active_mask) == {-1, 0, 1}
    assert example["problem"].counts.linear_solves <= 150


def test_the_inversion_recovers_the_coefficient(run):
    example = run("coefficient_inversion")
    error = example["error"]
    assert np.sqrt(error @ example["M"] @ error) < 0.07  # The start is 0.47 away.


def test_eight_sources_take_no_more_solves_than_gradients_alone_and_one_factorisation_a_point(run):
    example = run("load_cases")
    result, counts, truth = example["result"], example["problem"].counts, example["truth"]
    assert np.linalg.norm(result.x - truth) < 0.5 * np.linalg.norm(truth)
    assert counts.factorizations <= counts.state_solves
    plain = example["tomography"]()[0]
    assert plain.solve(0 * truth, (-2, 2), hessp=None, hess_approx=None).fun == pytest.approx(result.fun, rel=1e-8)
    assert counts.linear_solves <= plain.counts.linear_solves


def test_the_force_holds_the_profile_of_burgers_equation(run):
    example = run("burgers_control")
    problem, result = example["problem"], example["result"]
    assert result.fun < 0.25 * problem.fun(example["idle"]) and result.active_mask.any()


def test_the_heating_reaches_the_ceiling_and_keeps_below_it(run):
    example = run("heating_schedule")
    assert example["states"].max() == pytest.approx(example["CEILING"], abs=1e-7)
