"""The threads: every chunk is done once, failures come back, and no thread outlives its pool."""

import gc
import signal
import threading
import time
from contextlib import closing

import pytest

from sparsetr.linalg import threads as module
from sparsetr.linalg.threads import ThreadPool


@pytest.fixture(params=[True, False], ids=["spinning", "sleeping"], autouse=True)
def small_chunks(request, monkeypatch):
    monkeypatch.setattr(module, "SMALLEST_CHUNK", 10)
    monkeypatch.setattr(module, "CAN_YIELD", request.param and module.CAN_YIELD)


def test_results_come_in_order_whether_the_threads_are_awake_or_asleep():
    with closing(ThreadPool(4)) as pool:
        for turn, size in enumerate([5, 25, 100, 37] * 50):
            time.sleep(0.01 * (turn % 50 == 0))
            chunks = pool.run(lambda start, stop, mark: (mark, list(range(start, stop))), size, turn)
            assert [mark for mark, _ in chunks] == [turn] * min(4, max(size // 10, 1))
            assert [item for _, items in chunks for item in items] == list(range(size))


@pytest.mark.parametrize("failing", [0, 10, 20])
@pytest.mark.parametrize("error", [MemoryError, KeyboardInterrupt])
def test_a_failure_waits_for_the_other_chunks_and_leaves_nothing_behind(failing, error):
    before, finished, pool = threading.active_count(), [], ThreadPool(3)

    def work(start, stop):
        if start == failing:
            raise error
        time.sleep(0.02)
        finished.append(start)

    with pytest.raises(error):
        pool.run(work, 30)
    assert sorted([*finished, failing]) == [0, 10, 20]
    assert pool.run(lambda *chunk: chunk, 30) == [(0, 10), (10, 20), (20, 30)]
    assert threading.active_count() == before


@pytest.mark.parametrize("moment", ["start", "join"])
def test_an_interrupt_while_threads_start_or_stop_leaves_none(moment, monkeypatch, request):
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, previous))
    before, original = threading.active_count(), getattr(threading.Thread, moment)

    def interrupted(thread):
        original(thread)
        signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr(threading.Thread, moment, interrupted)
    with pytest.raises(KeyboardInterrupt), closing(ThreadPool(3)) as pool:
        pool.run(lambda *chunk: chunk, 30)
    assert threading.active_count() == before


def test_the_threads_of_a_pool_that_is_dropped_unclosed_end():
    before = set(threading.enumerate())
    ThreadPool(2).run(lambda *chunk: chunk, 30)
    gc.collect()
    for thread in set(threading.enumerate()) - before:
        thread.join(60)
    assert set(threading.enumerate()) <= before
