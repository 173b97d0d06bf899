"""A file of each format version, as that version wrote it, keeps opening. These files are never rewritten."""

import json
from pathlib import Path

import numpy as np
import pytest
from constraints.programs import F71, hs71
from scipy.optimize import rosen, rosen_der, rosen_hess, rosen_hess_prod
from support import ROOT

import sparsetr
from sparsetr.cli.main import main
from sparsetr.runs.lasting import FIELDS

HERE = Path(__file__).parent
# Each checkpoint is of Rosenbrock's function in these bounds, after six iterations.
BOUNDS, SOLUTION = [(-2, 0.5), (-2, 2)], [0.5, 0.25]
CURVATURE = {"hess": {"hess": rosen_hess}, "hessp": {"hessp": rosen_hess_prod}, "gradient": {}}


@pytest.mark.parametrize("version", [1, 3, 4, 5, 6])
@pytest.mark.parametrize("kind", CURVATURE)
def test_checkpoint_resumes_with_its_point_counters_and_history(kind, version):
    path, options = HERE / f"checkpoint-{version}-{kind}.npz", {"jac": rosen_der, "bounds": BOUNDS, **CURVATURE[kind]}
    at_once = sparsetr.minimize(rosen, [0, 0], resume=path, maxiter=6, **options)
    result = sparsetr.minimize(rosen, [0, 0], resume=path, **options)
    assert result.success
    np.testing.assert_allclose(result.x, SOLUTION, atol=1e-7)
    with np.load(path) as saved:
        assert saved["version"] == version and at_once.x.tolist() == saved["x"].tolist()
        assert result.history[:6].tolist() == saved["history"].tolist()
        # Resuming evaluates f and its gradient once.
        counts = [saved[f"counts.{name}"] for name in ("nfev", "njev", "nhev")]
        assert [at_once.nfev - 1, at_once.njev - 1, at_once.nhev] == counts


@pytest.mark.parametrize("version", [1, 3, 5, 6])
@pytest.mark.parametrize("name", ["secants", "products"])
def test_stored_curvature_is_that_of_the_problem(name, version, tmp_path):
    """These are from a weighted quadratic: after 14 secant steps, and after 3 Newton steps."""
    metric, t = np.linspace(1, 3, 30), np.linspace(0, 1, 30)
    matrix = np.exp(-np.abs(t - t[:, None])) + 0.01 * np.eye(30)
    options = {"jac": lambda x: matrix @ x - np.sin(9 * t), "bounds": (-20, 20), "metric": metric}
    options |= {"hessp": lambda x, v: matrix @ v, "subproblem": "subspace"} if name == "products" else {}
    options |= {"resume": HERE / f"checkpoint-{version}-{name}.npz", "checkpoint": tmp_path / "next.npz"}
    done = 14 if name == "secants" else 3
    sparsetr.minimize(lambda x: x @ (matrix @ x / 2 - np.sin(9 * t)), 0 * t, maxiter=done + 1, **options)
    with np.load(tmp_path / "next.npz") as saved, np.load(options["resume"]) as old:
        steps, images = np.reshape(saved["pairs.rows"], (-1, 2, 30)).swapaxes(0, 1)
        stored = max(len(old[key]) for key in old if key.endswith(".rows")) // 2
    assert len(steps) >= stored >= 5
    assert np.all(np.abs(steps @ matrix - images) <= 1e-4 * np.abs(images).max(axis=1, keepdims=True))


@pytest.mark.parametrize("version", [3, 4, 5])
def test_run_with_multigrid_goes_on_with_new_levels(version):
    """The files are from the minimal surface after three iterations."""
    problem = sparsetr.problems.get("minimal_surface", grid=16)
    result = problem.solve(preconditioner="amg", resume=HERE / f"checkpoint-{version}-multigrid.npz")
    assert result.success and result.fun == pytest.approx(problem.solve().fun, rel=1e-10)
    assert result.preconditioner == "amg" and result.cg_niter <= 5 * result.nit


@pytest.mark.parametrize("route", ["hess", "values"])
@pytest.mark.parametrize("version", [4, 5, 6])
def test_stored_multipliers_are_taken_up(route, version):
    """The files are from problem 71 of Hock and Schittkowski, after five iterations."""
    path = HERE / f"checkpoint-{version}-constraints-{route}.npz"
    at_once, result = (sparsetr.minimize(**hs71(route), resume=path, maxiter=most) for most in (5, 100))
    assert result.success and result.fun == pytest.approx(F71, abs=1e-6)
    with np.load(path) as saved:
        assert at_once.constr[0].tolist() == saved["constr"].tolist()
        if version <= 5:  # A cache also restores a high penalty, which moves `v` away from the stored multipliers.
            assert at_once.v[0] == pytest.approx(saved["duals.multipliers"], rel=0.1)
        assert result.history[:5].tolist() == saved["history"].tolist()


def test_finished_run_stays_finished():
    path = HERE / "checkpoint-5-finished.npz"
    result = sparsetr.minimize(rosen, [0, 0], jac=rosen_der, hess=rosen_hess, bounds=BOUNDS, resume=path)
    with np.load(path) as saved:
        assert result.success and result.history.tolist() == saved["history"].tolist()
    assert result.subproblem == "exact" and result.active_mask.tolist() == [1, 0]


def test_finished_constrained_run_keeps_its_multipliers():
    result = sparsetr.minimize(**hs71("hess"), resume=HERE / "checkpoint-5-constraints-finished.npz")
    assert result.success and result.nhev == np.load(HERE / "checkpoint-5-constraints-finished.npz")["counts.nhev"]
    assert result.v[0] == pytest.approx([-0.55229366, 0.16146857], abs=1e-7)


def test_fit_from_differences_goes_on():
    t, path = np.linspace(0, 4, 20), HERE / "checkpoint-5-fit.npz"
    fit = sparsetr.least_squares(lambda p: p[0] * np.exp(-p[1] * t) - 3 * np.exp(-1.3 * t), [1, 0.1], resume=path)
    assert fit.success and fit.x == pytest.approx([3, 1.3])
    assert fit.history[:2].tolist() == np.load(path)["history"].tolist()


@pytest.mark.parametrize("stop", [6, None], ids=["unfinished", "finished"])
@pytest.mark.parametrize("route", ["gradient", "hess", "constraints"])
def test_release_with_another_layout_rebuilds_the_cache_and_keeps_the_rest(route, stop, tmp_path):
    """The file is changed into one from a release in which every private field has another name."""
    if route == "constraints":
        problem = hs71("hess")
    else:
        problem = {"fun": rosen, "x0": np.zeros(12), "jac": rosen_der, "bounds": (-2, 0.8)} | CURVATURE[route]
    before = sparsetr.minimize(**problem, maxiter=stop, checkpoint=tmp_path / "old.npz")
    with np.load(tmp_path / "old.npz") as saved:
        entries = {name.replace("cache.", "cache.renamed_"): value for name, value in saved.items()} | {"layout": 1}
    np.savez(tmp_path / "old.npz", **entries)

    at_once = sparsetr.minimize(**problem, maxiter=before.nit, resume=tmp_path / "old.npz")
    for name in ("x", "fun", "jac", "status", "nhev", "cg_niter", "history", "subproblem", "preconditioner"):
        np.testing.assert_array_equal(at_once[name], before[name], err_msg=name)
    if route == "constraints":
        assert at_once.v[0] == pytest.approx(entries["multipliers"] if stop else before.v[0], rel=0.1 if stop else 1e-8)

    whole, resumed = sparsetr.minimize(**problem), sparsetr.minimize(**problem, resume=tmp_path / "old.npz")
    assert resumed.success and resumed.x == pytest.approx(whole.x, abs=1e-7) and resumed.nit <= 1.3 * whole.nit + 3


def test_every_lasting_entry_is_documented(tmp_path):
    sparsetr.minimize(**hs71("gradient"), maxiter=4, checkpoint=tmp_path / "run.npz")
    manual = (ROOT / "docs" / "simulations.md").read_text("utf-8")
    with np.load(tmp_path / "run.npz") as saved:
        lasting = {name for name in saved if not name.startswith(("cache.", "terms."))} | set(FIELDS)
    assert not [name for name in lasting if f"`{name}`" not in manual]


def test_result_file_of_version_1_is_a_warm_start(capsys):
    assert main(["run", "torsion", "--grid", "5", "--x0", str(HERE / "result-1.npz"), "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["nit"] <= 2
