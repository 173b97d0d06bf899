"""Two hints to the machine that a kernel may give. They change no result, and `compiler.py` has their machine code."""

import os

from sparsetr.arrays import Indices, Vector

# Whether a thread can offer its core to others while it spins. If not, the pool's threads sleep between kernels.
CAN_YIELD = hasattr(os, "sched_yield")
# `prefetch` looks this many entries ahead, which is two pages of memory. The processor's own stops at the end of one.
AHEAD = 1024


def yield_core() -> None:
    """Let another thread have this core, if one wants it."""
    os.sched_yield()


def prefetch(columns: Indices, values: Vector, k: int, direction: int) -> None:
    """Start to load the entry of a sparse matrix that is `direction` times `AHEAD` beyond the k-th."""
