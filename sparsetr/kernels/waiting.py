"""The spin wait that keeps a thread awake between two kernels. Waking it would cost as much as a small kernel."""

from sparsetr.arrays import Indices
from sparsetr.kernels.hints import yield_core
from sparsetr.kernels.jit import kernel

# A thread stops spinning after this many turns, which is a millisecond or two.
MOST_TURNS = 4000


@kernel
def spin_wait(
    counters: Indices, announced_at: int, watched: int, target: int, announced: int, extra_turns: int
) -> None:
    """Store `announced` in `counters[announced_at]`, and spin until `counters[watched]` reaches `target`.

    It gives up after `MOST_TURNS`, and in either case then spins for `extra_turns` more. The store is made here because
    the GIL has been released by now, so the thread that sees it can take the GIL without sleeping.
    """
    counters[announced_at] = announced
    for _ in range(MOST_TURNS):
        if counters[watched] >= target:
            break
        yield_core()
    for _ in range(extra_turns):
        yield_core()
