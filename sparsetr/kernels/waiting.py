"""The loop in which a thread stays awake between two kernels. Waking it would cost as much as a small one."""

import os
from collections.abc import Callable

from numba import types
from numba.extending import overload

from sparsetr.arrays import Indices
from sparsetr.kernels.jit import kernel

CAN_SPIN = hasattr(os, "sched_yield")
# A thread sleeps after this many turns, which is a millisecond or two.
TURNS = 4000
_yield = types.ExternalFunction("sched_yield", types.int32())


def give_way() -> None:
    """Let another thread have this core, if one wants it."""
    os.sched_yield()


@overload(give_way)
def _compiled_give_way() -> Callable[[], None]:
    return lambda: _yield()


@kernel
def spin_wait(board: Indices, own: int, watched: int, ticket: int, count: int, after: int) -> None:
    """Post `count`, and wait a while for `ticket` in the `watched` place. Then let `after` more turns pass."""
    board[own] = count
    for _ in range(TURNS):
        if board[watched] >= ticket:
            break
        give_way()
    for _ in range(after):
        give_way()
