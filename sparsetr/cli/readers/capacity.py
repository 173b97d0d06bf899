"""Refusing a declared size that this machine could not hold, before anything is allocated."""

import os
import sys
from contextlib import suppress
from pathlib import Path

BYTES_PER_UNKNOWN = 128  # Sixteen vectors: less than any solve needs, so nothing solvable is refused.
BYTES_PER_ENTRY = 24  # A value and its indices, as read and again as compressed rows.
CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def require_memory(where: str, what: str, size: int) -> None:
    """Raise `ValueError` if `what`, declared at `where`, takes more bytes than the machine has."""
    available = _installed_memory()
    if size > available:
        raise ValueError(
            f"{where}: {what} would need {size // 10**9:,} GB of memory or more, "
            f"and this machine has {available / 1e9:.1f} GB"
        )


def require_room_for_matrix(where: str, rows: int, columns: int, entries: int) -> None:
    """Raise `ValueError` unless a problem with such a matrix could fit in memory."""
    size = BYTES_PER_UNKNOWN * max(rows, columns) + BYTES_PER_ENTRY * entries
    require_memory(where, f"the declared size, {rows} x {columns} with {entries} entries,", size)


def _installed_memory() -> int:
    limits = [sys.maxsize]
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for path in CONTAINER_LIMITS:
        with suppress(ValueError, OSError):
            limits.append(int(Path(path).read_text()))
    return min(limit for limit in limits if limit > 0)
