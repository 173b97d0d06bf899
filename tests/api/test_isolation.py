"""A run repeats bit for bit, shares nothing with other runs, and leaves the process as it found it."""

import gc
import multiprocessing
import pickle
import random
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from support import (
    LARGE,
    assert_solved,
    both_sizes,
    every_kind,
    planted,
    solve,
    threaded_multigrid_run,
    valleys,
)

from sparsetr import problems
from sparsetr.linalg import threads
from sparsetr.trust_region.state import State


@pytest.fixture
def small_chunks(monkeypatch):
    """Let threads share vectors that are short enough for a quick test."""
    monkeypatch.setattr(threads, "SMALLEST_CHUNK", 100)


def bits(result):
    assert result.success, result.message
    return result.x.tobytes(), result.history.tobytes()


def grid_run(name):
    return bits(threaded_multigrid_run(name))


def workers():
    return sum(thread.name.startswith("sparsetr") for thread in threading.enumerate())


@every_kind
@both_sizes
@pytest.mark.parametrize("threads", [1, 3])
def test_same_input_gives_the_same_calls_and_bits(kind, n, threads, small_chunks):
    first = solve(valleys(n), kind, threads=threads)
    solve(planted(n), kind)
    second = solve(valleys(n), kind, threads=threads)
    assert bits(first) == bits(second) and first.watch.calls == second.watch.calls
    assert_solved(first, np.ones(n))


@every_kind
def test_bits_do_not_depend_on_where_arrays_lie_in_memory(kind):
    # Short arrays lie close together, where a compiled loop may fear an overlap and sum in another order.
    case, ballast, outcomes = valleys(8), [], set()
    for k in range(20):
        ballast.append(np.empty(1 + k % 9))
        outcomes.add(bits(solve(case, kind)))
    assert len(outcomes) == 1


@pytest.mark.parametrize("name", ["torsion", "elastic_contact", "phase_field"])
@pytest.mark.parametrize("options", [{"preconditioner": "amg"}, {"hess": None}], ids=str)
def test_global_state_is_left_alone(name, options):
    def state():
        generator = pickle.dumps(np.random.get_state())  # noqa: NPY002
        return generator, random.getstate(), np.geterr(), list(warnings.filters), workers()

    problem = problems.get(name, grid=25)
    problem.solve(maxiter=1, **options)  # The libraries that this imports may add warning filters.
    before = state()
    assert problem.solve(**options).success
    assert state() == before


@pytest.mark.parametrize("setting, threads, others", [("1", None, 0), ("2", None, 1), ("2", 1, 0), ("1", 2, 1)])
def test_threads_overrides_omp_num_threads(setting, threads, others, small_chunks, monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", setting)
    seen = []
    assert solve(planted(LARGE), "sparse", threads=threads, callback=lambda x: seen.append(workers())).success
    assert max(seen) == others and workers() == 0


def test_threads_end_with_a_run_that_raises(small_chunks):
    with pytest.raises(ZeroDivisionError):
        solve(planted(LARGE), "sparse", threads=2, callback=lambda x: 1 / 0)
    assert workers() == 0


def test_two_threads_reach_the_answer_of_one_at_full_size():
    problem = problems.get("torsion", grid=320)
    one, two = problem.solve(threads=1), problem.solve(threads=2)
    assert_solved(two, one.x)
    assert two.nit <= one.nit + 2


def test_runs_in_several_threads_do_not_meet(small_chunks):
    names = ["torsion", "obstacle", "minimal_surface", "torsion"]
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(grid_run, names)) == [grid_run(name) for name in names]


def test_run_inside_a_callback_does_not_disturb_the_outer_one():
    nested = solve(planted(LARGE), "hessp", callback=lambda x: solve(planted(8), "hessp"))
    assert bits(nested) == bits(solve(planted(LARGE), "hessp"))


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_pool_forked_after_a_threaded_run_gives_the_same_bits(small_chunks):
    names = ["torsion", "obstacle"]
    expected = [grid_run(name) for name in names]
    with multiprocessing.get_context("fork").Pool(2) as pool:
        jobs = [pool.apply_async(threaded_multigrid_run, (name,)) for name in names]
        assert [bits(job.get(timeout=300)) for job in jobs] == expected


def test_a_run_that_its_callback_stops_frees_its_vectors_without_a_collection():
    def stop(x):
        raise StopIteration

    problem = problems.get("torsion", grid=40)
    problem.solve(callback=stop)
    gc.collect()
    gc.disable()
    try:
        before = sum(type(each) is State for each in gc.get_objects())
        problem.solve(callback=stop)
        assert sum(type(each) is State for each in gc.get_objects()) == before
    finally:
        gc.enable()
