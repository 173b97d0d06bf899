"""A file of each format version, as that version wrote it, keeps opening. These files are never rewritten."""

import json
from pathlib import Path

import numpy as np
import pytest
from constraints.programs import F71, hs71
from scipy.optimize import rosen, rosen_der, rosen_hess, rosen_hess_prod

import sparsetr
from sparsetr.cli.main import main

HERE = Path(__file__).parent
# Each checkpoint is of Rosenbrock's function in these bounds, after six iterations.
BOUNDS, SOLUTION = [(-2, 0.5), (-2, 2)], [0.5, 0.25]
CURVATURE = {"hess": {"hess": rosen_hess}, "hessp": {"hessp": rosen_hess_prod}, "gradient": {}}


@pytest.mark.parametrize("version", [1, 2, 3, 4, 5])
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


@pytest.mark.parametrize("version", [1, 2, 3])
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
        steps, images = np.reshape(saved["knowledge.memory.store.rows"], (-1, 2, 30)).swapaxes(0, 1)
        stored = max(len(old[key]) for key in old if key.endswith(".rows")) // 2
    assert len(steps) >= stored >= 5
    assert np.all(np.abs(steps @ matrix - images) <= 1e-4 * np.abs(images).max(axis=1, keepdims=True))


@pytest.mark.parametrize("version", [3, 4, 5])
def test_stored_multigrid_levels_are_taken_up(version):
    """The files are from the minimal surface after three iterations, when its levels were stale."""
    problem = sparsetr.problems.get("minimal_surface", grid=16)
    result = problem.solve(preconditioner="amg", resume=HERE / f"checkpoint-{version}-multigrid.npz")
    assert result.success and result.fun == pytest.approx(problem.solve().fun, rel=1e-10)
    assert result.preconditioner == "amg" and result.cg_niter <= 5 * result.nit


@pytest.mark.parametrize("route", ["hess", "values"])
def test_stored_multipliers_are_taken_up(route):
    """The files are from problem 71 of Hock and Schittkowski, after five iterations."""
    path = HERE / f"checkpoint-4-constraints-{route}.npz"
    at_once, result = (sparsetr.minimize(**hs71(route), resume=path, maxiter=most) for most in (5, 100))
    assert result.success and result.fun == pytest.approx(F71, abs=1e-6)
    with np.load(path) as saved:
        assert at_once.constr[0].tolist() == saved["constr"].tolist() and saved["duals.multipliers"].any()
        assert result.history[:5].tolist() == saved["history"].tolist()


def test_result_file_of_version_1_is_a_warm_start(capsys):
    assert main(["run", "torsion", "--grid", "5", "--x0", str(HERE / "result-1.npz"), "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["nit"] <= 2
