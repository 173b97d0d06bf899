"""SimPEG needs no adapter. These hold the glue that the example and the manual show."""

import re
import runpy

import matplotlib
import numpy as np
import pytest
from scipy.optimize import lsq_linear
from support import ROOT

pytest.importorskip("simpeg")
pytestmark = pytest.mark.filterwarnings("ignore:::pymatsolver", "ignore:::simpeg")


@pytest.fixture(scope="module")
def example(tmp_path_factory):
    matplotlib.use("Agg")
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder := tmp_path_factory.mktemp("simpeg"))
        names = runpy.run_path(str(ROOT / "examples" / "simpeg_inversion.py"), run_name="__main__")
    names["plt"].close("all")
    assert (folder / "simpeg_inversion.png").exists()
    return names


def test_example_fits_the_data_and_finds_both_blocks(example):
    result, truth, start = example["result"], example["truth"], example["m0"]
    assert result.success and result.nfev + result.nhev < 240 and result.active_mask.any()
    assert example["misfit"](result.x) < example["data"].nD
    assert np.exp(result.x[truth < start].mean()) < 60 and np.exp(result.x[truth > start].mean()) > 150


def test_glue_sees_a_move_that_simpeg_alone_ignores(example):
    phi, total, start = example["phi"], example["total"], example["m0"]
    f, gradient = phi(start)
    # SimPEG forms its Robin condition anew for every model, so it does see a move of the cells on the boundary.
    mesh = example["mesh"]
    step = 1e-6 * np.sign(gradient)
    step[np.any(mesh.cell_boundary_indices, axis=0)] = 0
    assert abs(total(start + step) - f) < 1e-3 * gradient @ step
    assert phi(start + step)[0] - f == pytest.approx(gradient @ step, rel=1e-3)


def test_manual_reaches_the_solution_of_the_linear_inversion():
    page, names = (ROOT / "docs" / "adapters.md").read_text(encoding="utf-8"), {}
    exec("".join(re.findall(r"^```python simpeg\n(.*?)^```", page, re.DOTALL | re.MULTILINE)), names)
    weights, root = names["misfit"].W, np.linalg.cholesky(names["R"].toarray() / 2).T
    matrix = np.vstack([weights @ names["simulation"].G, root])
    target = np.r_[weights @ names["data"].dobs, root @ names["m0"]]
    expected = lsq_linear(matrix, target, bounds=(0, 1), method="bvls", tol=1e-14).x
    assert names["result"].success and names["result"].x == pytest.approx(expected, abs=1e-6)
