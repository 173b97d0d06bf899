"""A file of each format version, as that version wrote it, keeps opening. These files are never rewritten."""

import json
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import rosen, rosen_der, rosen_hess, rosen_hess_prod

import sparsetr
from sparsetr.cli.main import main

HERE = Path(__file__).parent
# Each checkpoint is of Rosenbrock's function in these bounds, after six iterations.
BOUNDS, SOLUTION = [(-2, 0.5), (-2, 2)], [0.5, 0.25]
CURVATURE = {"hess": {"hess": rosen_hess}, "hessp": {"hessp": rosen_hess_prod}, "gradient": {}}


@pytest.mark.parametrize("kind", CURVATURE)
def test_checkpoint_of_version_1_resumes(kind):
    path = HERE / f"checkpoint-1-{kind}.npz"
    result = sparsetr.minimize(rosen, [0, 0], jac=rosen_der, bounds=BOUNDS, resume=path, **CURVATURE[kind])
    assert result.success
    np.testing.assert_allclose(result.x, SOLUTION, atol=1e-7)
    with np.load(path) as saved:
        assert result.history[:6].tolist() == saved["history"].tolist()


def test_result_file_of_version_1_is_a_warm_start(capsys):
    assert main(["run", "torsion", "--grid", "5", "--x0", str(HERE / "result-1.npz"), "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["nit"] <= 2
