"""How many cores a process may use, and whether its threads really get them."""

import os
from functools import cache
from pathlib import Path, PurePosixPath
from time import monotonic

# The kernels are bound by memory traffic, which more threads than this do not speed up.
MOST_DEFAULT_THREADS = 8
# Threads are set aside once they have lost this many seconds. Their earlier gains count up to the same amount.
MOST_LOSS = 0.02
# They then rest for this many times the loss, which limits the cost of trying them again.
REST = 30


def default_threads() -> int:
    """Return `OMP_NUM_THREADS` if it is set, or else the number of usable cores, up to `MOST_DEFAULT_THREADS`."""
    setting = os.environ.get("OMP_NUM_THREADS", "").split(",")[0].strip()
    if setting.isdecimal() and int(setting) > 0:
        return int(setting)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return max(1, int(min(cores or 1, cpu_quota(), MOST_DEFAULT_THREADS)))


@cache
def cpu_quota(root: Path = Path("/")) -> float:
    """Return the cores' worth of time that Linux's control groups allow this process, as in a container."""
    quotas = [float("inf")]
    for line in _text(root / "proc/self/cgroup").splitlines():
        controllers, _, path = line.partition(":")[2].partition(":")
        if controllers and "cpu" not in controllers.split(","):
            continue
        # A parent's quota holds too. In a container, the process's own group is often mounted as the topmost.
        group = PurePosixPath(path.lstrip("/"))
        for folder in (root / "sys/fs/cgroup" / controllers / each for each in (group, *group.parents)):
            version_1 = [_text(folder / f"cpu.cfs_{name}_us").strip() for name in ("quota", "period")]
            match _text(folder / "cpu.max").split() or version_1:
                case [quota, period] if quota.isdecimal() and period.isdecimal() and int(period):
                    quotas.append(int(quota) / int(period))
    return min(quotas)


def _text(path: Path) -> str:
    try:
        return path.read_text("ascii", errors="replace")
    except OSError:
        return ""


class Contention:
    """Notices when threads take longer than one alone would, because other processes want the cores.

    This goes by the clock. It decides only which thread does a chunk of work, and so changes no result.
    """

    def __init__(self) -> None:
        self._gain, self._resting_until = 0.0, -float("inf")

    @property
    def high(self) -> bool:
        return monotonic() < self._resting_until

    def note(self, elapsed: float, work: float) -> None:
        """Record that the threads took `elapsed` seconds for so many seconds of a processor's time."""
        self._gain = min(self._gain + work - elapsed, MOST_LOSS)
        if self._gain < -MOST_LOSS:
            self._gain, self._resting_until = 0.0, monotonic() - REST * self._gain
