"""`sparsetr.Workspace`, in which one solve leaves what it has learnt for the next."""

from collections.abc import Iterator
from contextlib import contextmanager
from threading import Lock
from typing import TYPE_CHECKING, Any, TypeVar

if TYPE_CHECKING:  # The command line reads the options before it loads NumPy.
    from sparsetr.linalg.ranks import Ranks

Record = TypeVar("Record")


class Kept:
    """At most one record of each class. It `lasts` if a workspace holds it, and otherwise ends with the solve."""

    def __init__(self, lasts: bool = False) -> None:
        self.lasts = lasts
        self._records: dict[type, Any] = {}

    def get(self, kind: type[Record]) -> Record | None:
        return self._records.get(kind)

    def take(self, kind: type[Record]) -> Record | None:
        """Remove the record, so that its memory is freed as soon as the solve has no use for it."""
        return self._records.pop(kind, None)

    def put(self, record: Record) -> Record:
        self._records[type(record)] = record
        return record


class Workspace:
    """Keeps what a solve has learnt, so that the next solve of a similar problem costs less.

    Pass the same one as ``workspace=`` to each solve of a sequence, and start each from the last answer.
    Anything but the number of variables may change between them. What is kept is only a guess, and a success means
    what it does without it. A workspace serves one solve at a time. A copy or a pickle of it is empty.

    Examples
    --------
    >>> import sparsetr
    >>> workspace, x = sparsetr.Workspace(), [0.0, 0.0]
    >>> for load in (1, 2, 3):
    ...     x = sparsetr.solve_qp([[2, -1], [-1, 2]], [-load, 0], bounds=(0, 1), x0=x, workspace=workspace).x
    >>> x.round(6).tolist()
    [1.0, 0.5]
    """

    def __init__(self) -> None:
        self._lock, self._kept = Lock(), Kept(lasts=True)
        self._sizes: list[int] | None = None

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return type(self), ()


def checked_workspace(value: Any, name: str) -> Workspace:
    if not isinstance(value, Workspace):
        given = "the class itself" if value is Workspace else type(value).__name__
        raise TypeError(f"{name}: expected sparsetr.Workspace(), got {given}")
    return value


def peek(workspace: Workspace, kind: type[Record]) -> Record | None:
    """Return a record that never changes, without holding the workspace."""
    return workspace._kept.get(kind)


def leave(workspace: Workspace, record: object) -> None:
    """Keep such a record. Whoever finds it must check that it suits their problem."""
    workspace._kept.put(record)


@contextmanager
def opened(workspace: Workspace | None, size: int, ranks: "Ranks") -> Iterator[Kept]:
    """Hold the workspace for one solve, with so many variables on this rank. An exception empties it."""
    if workspace is None:
        yield Kept()
        return
    sizes, held = ranks.gather(size), workspace._lock.acquire(blocking=False)
    try:
        with ranks.together():
            if not held:
                raise RuntimeError("workspace: another solve is using it. Give each thread or nested solve its own")
            if workspace._sizes not in (None, sizes):
                had, has = (" + ".join(map(str, each or ())) for each in (workspace._sizes, sizes))
                raise ValueError(f"workspace: it is for {had} variables, but this problem has {has}. Use a new one")
        kept, workspace._kept = workspace._kept, Kept(lasts=True)
        yield kept
        workspace._kept, workspace._sizes = kept, sizes
    finally:
        if held:
            workspace._lock.release()
