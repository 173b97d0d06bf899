"""A file system that refuses a rename or lacks `fsync` ends no run, and no whole file is deleted."""

import errno
import os
import re
import shutil
import sys
import tempfile
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import rosen, rosen_der
from support import run_python

from sparsetr import Optimizer, files, minimize
from sparsetr.cli.jobs import supervisor
from sparsetr.cli.jobs.processes import cause_of_end

X0 = [-1.2, 1.0]


@pytest.fixture(autouse=True)
def no_waiting(monkeypatch):
    monkeypatch.setattr(files, "PAUSES", [0.0] * len(files.PAUSES))


def failing(number):
    def fail(*arguments, **options):
        raise OSError(number, os.strerror(number))

    return fail


@pytest.fixture(params=["scanner", "no_fsync"])
def awkward_disk(request, monkeypatch):
    """Either two of every three renames and removals are refused, or there is no `fsync`."""
    calls = Counter()

    def reluctant(action):
        def call(*arguments, **options):
            calls[action] += 1
            return (failing(errno.EACCES) if calls[action] % 3 else action)(*arguments, **options)

        return call

    if request.param == "scanner":
        monkeypatch.setattr(os, "replace", reluctant(os.replace))
        monkeypatch.setattr(Path, "unlink", reluctant(Path.unlink))
    else:
        monkeypatch.setattr(os, "fsync", failing(errno.EINVAL))


def kept_file(message):
    return re.search(r"The new file is kept as (.*?)(\. |$)", message)[1]


def test_a_run_writes_all_its_files(awkward_disk, command, model):
    model()
    assert command("run model.py --checkpoint run.npz --output x.txt").code == 0
    assert np.loadtxt("x.txt") == pytest.approx([0, 0.5, 1], abs=1e-7)
    assert np.array_equal(np.load("run.npz")["x"], np.loadtxt("x.txt"))


def test_a_job_goes_on_between_calls(awkward_disk, command):
    np.savetxt("x0.txt", [0.0, 0.0])
    while (run := command("step job --x0 x0.txt --output x.txt")).code == 0:
        x = np.loadtxt((folder := Path(run.out.strip())) / "x.txt")
        np.savetxt(folder / "f.txt", [np.cosh(x - [1, 2]).sum()])
        np.savetxt(folder / "g.txt", np.sinh(x - [1, 2]))
    assert run.code == 4 and np.loadtxt("x.txt") == pytest.approx([1, 2], abs=1e-2)


def test_a_result_that_cannot_be_renamed_is_kept_and_named(command, model, folder, monkeypatch):
    model()
    (folder / "x.txt").write_text("old")
    monkeypatch.setattr(os, "replace", failing(errno.EACCES))
    run = command("run model.py --output x.txt")
    assert (run.code, (folder / "x.txt").read_text()) == (3, "old")
    assert np.loadtxt(kept_file(run.error)) == pytest.approx([0, 0.5, 1], abs=1e-7)


def test_a_result_whose_folder_has_gone_is_kept_in_the_temporary_one(command, model, folder, monkeypatch):
    model("import os; os.rmdir('results')")
    (folder / "results").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    run = command("run model.py --output results/x.npy")
    assert run.code == 3 and np.load(kept_file(run.error)) == pytest.approx([0, 0.5, 1], abs=1e-7)


def test_a_checkpoint_that_cannot_be_renamed_can_be_resumed(folder, monkeypatch):
    def refuse(x):
        patch.setattr(os, "replace", failing(errno.EACCES))

    with monkeypatch.context() as patch, pytest.raises(OSError, match="checkpoint: cannot write") as caught:
        minimize(rosen, X0, jac=rosen_der, checkpoint="run.npz", callback=refuse)
    kept = kept_file(str(caught.value))
    assert (np.load("run.npz")["history"].size, np.load(kept)["history"].size) == (1, 2)
    assert np.array_equal(minimize(rosen, X0, jac=rosen_der, resume=kept).x, minimize(rosen, X0, jac=rosen_der).x)


def test_a_result_that_cannot_be_recorded_may_be_told_again(folder, monkeypatch):
    optimizer = Optimizer(X0, folder="record")
    x = optimizer.ask()
    with monkeypatch.context() as patch, pytest.raises(OSError) as caught:
        patch.setattr(os, "replace", failing(errno.EACCES))
        optimizer.tell(rosen(x), rosen_der(x))
    assert np.load(kept_file(str(caught.value)))["f"] == rosen(x)
    optimizer.tell(rosen(x), rosen_der(x))
    assert not np.array_equal(optimizer.ask(), x)


@pytest.mark.skipif(sys.platform == "win32", reason="drive needs a POSIX system")
@pytest.mark.parametrize("program, cause", [("true", ""), ("false", "it exited with code 1")])
def test_the_end_of_a_simulation_is_noted_without_a_rename(folder, program, cause):
    code = """
import os, runpy, sys
def refused(*arguments):
    raise PermissionError
os.replace = refused
runpy.run_path(sys.argv.pop(1), run_name="__main__")
"""
    run_python(code, supervisor.__file__, 0, 0, shutil.which(program), folder=folder)
    assert cause_of_end(folder) == cause
