"""A run goes on from its checkpoint, and a file that does not fit is refused and left alone."""

import os
import shutil
import signal

import numpy as np
import pytest
from scipy.optimize import Bounds
from support import LARGE, assert_solved, both_sizes, every_kind, planted, run_python, solve, valleys

from sparsetr import Status

KILLED_RUN = """
import os, signal, sys
from support import LARGE, solve, valleys

case, (path, moment), calls = valleys(LARGE), sys.argv[1:], []

def counted(function):
    def call(*arguments):
        calls.append(None)
        if len(calls) == 10:
            os.kill(os.getpid(), signal.SIGKILL)
        return function(*arguments)
    return call

if moment == "writing":
    os.fsync = counted(os.fsync)
solve(case, "hessp", fun=counted(case.fun) if moment == "evaluating" else case.fun, checkpoint=path)
"""


@pytest.fixture
def saved(tmp_path):
    path = tmp_path / "run.npz"
    solve(planted(8), "sparse", maxiter=2, checkpoint=path)
    return path


def rewrite(path, **changes):
    with np.load(path) as archive:
        arrays = dict(archive) | changes
    np.savez(path, **{name: value for name, value in arrays.items() if value is not None})


def assert_refused(path, match, case=None, ways=(["resume"], ["resume", "checkpoint"])):
    before = path.read_bytes()
    for options in ways:
        with pytest.raises(ValueError, match=f"^({'|'.join(options)}): .*{match}"):
            solve(case or planted(8), "sparse", **dict.fromkeys(options, path))
        assert path.read_bytes() == before


@every_kind
@both_sizes
def test_run_resumed_after_any_iteration_costs_a_few_more_calls(kind, n, tmp_path):
    case, path, copies = valleys(n), tmp_path / "run", []

    def keep(x):
        copies.append(shutil.copy(path, tmp_path / str(len(copies))))

    whole = solve(case, kind, checkpoint=path, callback=keep)
    rejected = np.flatnonzero(~whole.history["accepted"])
    assert rejected.size or whole.nfev > whole.nit + 1  # A search takes the place of rejections.
    for k in {0, *rejected[:2], *rejected[-1:], whole.nit // 2, whole.nit - 2, whole.nit - 1}:
        result = solve(case, kind, resume=copies[k])
        assert_solved(result, case.solution)
        assert result.history[: k + 1].tobytes() == whole.history[: k + 1].tobytes()
        assert result.nfev == whole.history["nfev"][k] + len(result.watch.points("fun"))
        assert result.nfev <= whole.nfev + 3, f"after iteration {k + 1} of {whole.nit}"
        assert result.njev + result.nhev <= whole.njev + whole.nhev + 10, f"after iteration {k + 1}"


@pytest.mark.skipif(os.name != "posix", reason="needs SIGKILL")
@pytest.mark.parametrize("moment", ["evaluating", "writing"])
def test_killed_process_leaves_a_checkpoint_to_go_on_from(moment, tmp_path):
    path, case = tmp_path / "run.npz", valleys(LARGE)
    process = run_python(KILLED_RUN, path, moment)
    assert process.returncode == -signal.SIGKILL, process.stderr
    result, whole = solve(case, "hessp", resume=path, checkpoint=path), solve(case, "hessp")
    assert_solved(result, case.solution)
    assert len(result.watch.points("fun")) <= whole.nfev - 5


def test_checkpointing_changes_nothing_and_leaves_one_file_without_pickle(tmp_path):
    path = tmp_path / "run"
    result = solve(planted(LARGE), "hessp", checkpoint=path)
    assert result.watch.calls == solve(planted(LARGE), "hessp").watch.calls
    assert list(tmp_path.iterdir()) == [path]
    with np.load(path, allow_pickle=False) as archive:
        arrays = dict(archive)
    assert (arrays["format"], arrays["version"], arrays["fun"]) == ("sparsetr checkpoint", 4, result.fun)
    assert np.array_equal(arrays["x"], result.x)


def test_budgets_cover_the_run_before_the_checkpoint_too(saved):
    result = solve(planted(8), "sparse", resume=saved, maxiter=3)
    assert (result.status, result.nit) == (Status.MAX_ITERATIONS, 3)


@every_kind
def test_resuming_may_change_the_kind_of_curvature(kind, tmp_path):
    case = planted(LARGE)
    for other in ("hessp", "gradient"):
        solve(case, kind, maxiter=3, checkpoint=tmp_path / other)
        assert_solved(solve(case, other, resume=tmp_path / other), case.solution)


@pytest.mark.parametrize("share", [0.0, 0.01, 0.5, 0.999])
def test_truncated_file_is_refused(saved, share):
    saved.write_bytes(saved.read_bytes()[: int(share * saved.stat().st_size)])
    assert_refused(saved, "truncated")


def test_flipped_bit_is_refused(saved):
    data = bytearray(saved.read_bytes())
    with np.load(saved) as archive:
        data[data.index(archive["x"].tobytes())] ^= 1
    saved.write_bytes(data)
    assert_refused(saved, "damaged")


@pytest.mark.parametrize(
    "changes, match",
    [
        ({"version": 99}, "version 99"),
        ({"format": "other"}, "not a sparsetr checkpoint"),
        ({"x": np.array([{}])}, "not a sparsetr checkpoint"),
        ({"radius": None}, "damaged"),
    ],
    ids=["newer", "foreign", "pickled", "incomplete"],
)
def test_archive_of_another_form_is_refused(saved, changes, match):
    rewrite(saved, **changes)
    assert_refused(saved, match)


@pytest.mark.parametrize(
    "case, match",
    [
        (planted(12), "8 variables"),
        (planted(8).but(upper=3.0), "bounds"),
        (planted(8, seed=1), "another problem"),
    ],
    ids=["size", "bounds", "function"],
)
def test_checkpoint_of_another_problem_is_refused(saved, case, match):
    assert_refused(saved, match, case)


def test_same_bounds_in_another_form_are_no_mismatch(saved):
    assert solve(planted(8), "sparse", resume=saved, bounds=Bounds(-1, 2)).success


def test_checkpoint_never_replaces_a_file_of_another_kind(tmp_path):
    (tmp_path / "notes.txt").write_text("results")
    assert_refused(tmp_path / "notes.txt", "not a sparsetr checkpoint", ways=[["checkpoint"]])


@pytest.mark.parametrize("option, name", [("resume", "absent"), ("checkpoint", "absent/run"), ("checkpoint", "")])
def test_bad_path_is_refused_before_any_evaluation(option, name, tmp_path):
    with pytest.raises(ValueError, match=option):
        solve(planted(8), "sparse", fun=lambda x: pytest.fail("fun was called"), **{option: tmp_path / name})
