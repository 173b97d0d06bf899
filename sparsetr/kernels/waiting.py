"""The spin wait that keeps a thread awake between two kernels. Waking it would cost as much as a small kernel."""

import os

from sparsetr.arrays import Indices
from sparsetr.kernels.jit import kernel

# Lets another thread have this core, if one wants it. The compiler calls the C function of this name.
sched_yield = getattr(os, "sched_yield", bool)
# Whether the system has that. If not, the pool's threads sleep between kernels.
CAN_SPIN = hasattr(os, "sched_yield")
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
        sched_yield()
    for _ in range(extra_turns):
        sched_yield()
