"""A run goes on from its checkpoint, and a file that does not fit is refused and left alone."""

import errno
import os
import shutil
import signal

import numpy as np
import pytest
from scipy.optimize import Bounds
from support import LARGE, assert_solved, both_sizes, every_kind, planted, run_python, solve, valleys

from sparsetr import Status, least_squares, minimize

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
    assert (arrays["format"], arrays["version"], arrays["fun"]) == ("sparsetr checkpoint", 6, result.fun)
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


@pytest.mark.parametrize("fraction", [0.0, 0.01, 0.5, 0.999])
def test_truncated_file_is_refused(saved, fraction):
    saved.write_bytes(saved.read_bytes()[: int(fraction * saved.stat().st_size)])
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
    assert_refused(saved, match, case, ways=(["resume"], ["resume", "checkpoint"], ["checkpoint"]))


def test_resuming_from_one_file_spares_another_problem_in_the_other(saved, tmp_path):
    before, other = saved.read_bytes(), planted(8, seed=1)
    solve(other, "sparse", maxiter=1, checkpoint=tmp_path / "other.npz")
    with pytest.raises(ValueError, match=r"^checkpoint: .*run\.npz is from another problem.*name another file"):
        solve(other, "sparse", resume=tmp_path / "other.npz", checkpoint=saved)
    assert saved.read_bytes() == before


def test_same_problem_starts_afresh_over_its_own_checkpoint(saved):
    again, plain = solve(planted(8), "hessp", checkpoint=saved), solve(planted(8), "hessp")
    assert again.history.tobytes() == plain.history.tobytes()
    assert np.array_equal(np.load(saved)["x"], plain.x)


def test_fit_starts_afresh_over_its_own_checkpoint(tmp_path):
    def fit(**options):
        return least_squares(lambda x: [10 * (x[1] - x[0] ** 2), 1 - x[0], x[1]], [-1.2, 1], **options)

    fit(checkpoint=tmp_path / "fit", maxiter=4)
    assert fit(checkpoint=tmp_path / "fit").history.tobytes() == fit().history.tobytes()


def test_sweep_of_problems_that_converge_may_share_a_file(tmp_path):
    for case in (planted(8), planted(12), planted(12, seed=1)):
        assert_solved(solve(case, "sparse", checkpoint=tmp_path / "run"), case.solution)


@pytest.mark.parametrize("route", ["minimize", "least_squares"])
def test_relative_path_survives_a_model_that_changes_folder(route, tmp_path, monkeypatch):
    (scratch := tmp_path / "scratch").mkdir()

    def residuals(x):
        os.chdir(scratch)
        return np.sinh(x - 2)

    def run(**options):
        monkeypatch.chdir(tmp_path)
        if route == "least_squares":
            return least_squares(residuals, np.zeros(3), checkpoint="run.npz", **options)
        return minimize(lambda x: np.cosh(x - 2).sum(), np.zeros(3), jac=residuals, checkpoint="run.npz", **options)

    run(maxiter=1)
    assert run(resume="run.npz").x == pytest.approx([2, 2, 2])
    assert np.load(tmp_path / "run.npz")["x"] == pytest.approx([2, 2, 2]) and not list(scratch.iterdir())


def test_full_disk_is_reported_under_the_path_as_given_and_loses_nothing(tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.chdir(tmp_path)
    with pytest.raises(OSError, match=r"checkpoint: cannot write run\.npz: No space left.*Free some space") as caught:
        solve(planted(8), "sparse", checkpoint="run.npz", callback=lambda x: monkeypatch.setattr(os, "fsync", full))
    assert (caught.value.errno, caught.value.sparsetr_result.nit) == (errno.ENOSPC, 2)
    assert os.listdir() == ["run.npz"] and np.load("run.npz")["history"].size == 1


def test_same_bounds_in_another_form_are_no_mismatch(saved):
    assert solve(planted(8), "sparse", resume=saved, bounds=Bounds(-1, 2)).success


def test_checkpoint_never_replaces_a_file_of_another_kind(tmp_path):
    (tmp_path / "notes.txt").write_text("results")
    assert_refused(tmp_path / "notes.txt", "not a sparsetr checkpoint", ways=[["checkpoint"]])


@pytest.mark.parametrize(
    "option, name",
    [("resume", "absent"), ("checkpoint", "absent/run"), ("checkpoint", ""), ("checkpoint", "x" * 250)],
    ids=lambda text: text[:10],
)
def test_bad_path_is_refused_before_any_evaluation(option, name, tmp_path):
    with pytest.raises(ValueError, match=option):
        solve(planted(8), "sparse", fun=lambda x: pytest.fail("fun was called"), **{option: tmp_path / name})
