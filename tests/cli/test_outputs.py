"""Saved results and plots."""

import errno
import os
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import mmread

from sparsetr import problems
from sparsetr.cli import plot

MUST_NOT_LOAD = "raise RuntimeError('the paths should have been refused first')"


@pytest.mark.parametrize(
    ("name", "load"),
    [
        ("x.npy", np.load),
        ("x.txt", np.loadtxt),
        ("x.mtx", mmread),
        ("X.NPZ", lambda path: np.load(path)["x"]),
    ],
)
def test_each_format_holds_every_bit_and_serves_as_a_start(command, folder, name, load):
    assert command(f"run bearing --grid 12 --output {name}").code == 0
    assert os.listdir(folder) == [name]
    assert_array_equal(load(name).ravel(), problems.get("bearing", grid=12).solve().x)
    assert command(f"run bearing --grid 12 --x0 {name} --json").json["nit"] <= 2


def test_the_result_file_is_versioned_and_needs_no_pickle(command, model):
    model()
    record = command("run model.py --output result.npz --json").json
    with np.load("result.npz", allow_pickle=False) as file:
        saved = dict(file)
    assert (saved["format_version"], saved["fun"], saved["message"]) == (1, record["fun"], record["message"])
    assert_array_equal(saved["active_mask"], [-1, 0, 1])
    assert_allclose(saved["jac"], np.sinh([1, 0, -2]), atol=1e-6)
    assert (record["n_active_lower"], record["n_active_upper"]) == (1, 1)
    np.savez("result.npz", **saved | {"format_version": 2})
    assert "newer version" in command("run model.py --x0 result.npz").error


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--output absent/x.npy", "does not exist"),
        ("--output .", "folder"),
        ("--output new/", "give a file name"),
        ("--output x.mat", "cannot write .mat"),
        ("--plot x.doc", ".png"),
        ("--checkpoint ./model.py", "also the file of the model"),
        ("--x0 start.txt --output link.txt", "also the file of --x0"),
        ("--output x.npz --checkpoint x.npz", "also the file of --output"),
    ],
)
def test_output_paths_are_checked_before_anything_runs(command, model, folder, options, message):
    model(MUST_NOT_LOAD)
    (folder / "start.txt").write_text("0 0 0")
    (folder / "link.txt").symlink_to("start.txt")
    run = command(f"run model.py {options}")
    assert run.code == 2
    assert message in run.error


def test_a_missing_matplotlib_is_noticed_before_anything_runs(command, model, monkeypatch):
    model(MUST_NOT_LOAD)
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    assert "needs matplotlib" in command("run model.py --plot x.png").error


def test_a_full_disk_keeps_the_old_file_and_the_summary(command, model, folder, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    model()
    (folder / "x.txt").write_text("old")
    monkeypatch.setattr(os, "fsync", full)
    run = command("run model.py --output x.txt")
    assert (run.code, (folder / "x.txt").read_text()) == (3, "old")
    assert "No space left" in run.error
    assert "converged" in run.out


@pytest.mark.parametrize("extra", ["", "bounds = (0.5, 0.5)", "shape = (3, 1)"])
def test_a_plot_has_three_panels(command, model, folder, extra):
    model(extra)
    run = command("run model.py --plot x.svg")
    assert (run.code, run.err) == (0, "")
    picture = (folder / "x.svg").read_text()
    assert all(title in picture for title in ("solution", "active set", "convergence"))


@pytest.mark.parametrize("shape", [None, (60, 60), (10, 18, 20)])
def test_a_plot_shows_both_active_sets(command, model, shape):
    from matplotlib.colors import to_rgb
    from matplotlib.image import imread

    model(f"TARGET = np.linspace(-1, 2, 3600)\nx0 = 0 * TARGET + 0.5\nshape = {shape}\ndel hess")
    assert command("run model.py --plot x.png").code == 0
    pixels = imread("x.png")[..., :3]
    lower, upper = (np.isclose(pixels, to_rgb(colour), atol=0.01).all(axis=2) for colour in (plot.LOWER, plot.UPPER))
    assert lower.mean() > 0.02  # A third of the variables are at each bound.
    assert upper.mean() == pytest.approx(lower.mean(), rel=0.2)


@pytest.mark.parametrize("budget", ["--maxiter 2", ""], ids=["unfinished", "converged"])
@pytest.mark.parametrize("other", ["obstacle --grid 12", "torsion --grid 13", "model.py"])
def test_the_checkpoint_of_another_problem_is_kept(command, model, folder, budget, other):
    model()
    command(f"run torsion --grid 12 --checkpoint state.npz {budget}")
    before = (folder / "state.npz").read_bytes()
    run = command(f"run {other} --checkpoint state.npz --quiet")
    assert run.code == 2 and "checkpoint: state.npz " in run.error and "delete that one" in run.error
    assert (folder / "state.npz").read_bytes() == before
    assert command("run torsion --grid 12 --checkpoint state.npz").code == 0
