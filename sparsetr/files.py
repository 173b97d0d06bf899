"""The files that a run writes: where they lie, and writing one so that no failure leaves it half written."""

import errno
import os
import secrets
import shutil
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

# The errors of a full disk, a spent quota and a limit on the size of a file.
NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
# The errors of `fsync` on a file system that lacks it.
NO_FSYNC = (errno.EINVAL, errno.ENOSYS, errno.ENOTSUP, errno.EOPNOTSUPP)
# The errors of renaming or removing a file that another program holds open, on Windows or on a network drive.
IN_USE = (errno.EACCES, errno.EPERM, errno.EBUSY, errno.ETXTBSY)
# The seconds between attempts on such a file. They add up to ten, since a virus scanner reads all of a large one.
PAUSES = tuple(0.01 * 2**k for k in range(10))


class KeptElsewhere(OSError):
    """A file could not be written under its own name. The message says where a whole copy is."""

    @classmethod
    def after(cls, error: OSError, path: object, copy: Path) -> "KeptElsewhere":
        return cls(error.errno, f"cannot write {path}: {error.strerror or error}. The new file is kept as {copy}")


@dataclass(frozen=True)
class Location:
    """A path that stays put when a model changes folder, and that messages show as the user wrote it.

    Attributes
    ----------
    sole_record
        Whether the file may be all that is left of a run, as on the command line, which returns no result.
    replayed
        Whether a run that resumes from it gets its first values from a record, so that those are no calls.
    """

    given: str
    absolute: str
    sole_record: bool = False
    replayed: bool = False

    @classmethod
    def of(cls, path: str | os.PathLike[str]) -> "Location":
        return path if isinstance(path, cls) else cls(os.fspath(path), str(Path(path).absolute()))

    def __fspath__(self) -> str:
        return self.absolute

    def __str__(self) -> str:
        return self.given


def check_writable(path: str | os.PathLike[str], name: str) -> None:
    """Raise `ValueError`, naming the argument `name`, unless `atomic_write` can write `path`."""
    target = Path(path).resolve()
    try:
        if target.is_dir():
            raise ValueError(f"{name}: {path} is a folder; give a file name")
        if target.exists() and not target.is_file():
            raise ValueError(f"{name}: {path} is not an ordinary file")
        if not target.parent.is_dir():
            raise ValueError(f"{name}: the folder of {path} does not exist; create it, or name another file")
        if target.exists() and not os.access(target, os.W_OK):
            raise ValueError(f"{name}: no permission to write {path}; change its mode, or name another file")
        # Only a trial tells the truth on a network drive, on Windows, or for the superuser.
        (draft := _draft(target)).touch(exist_ok=False)
        discard(draft)
    except OSError as error:
        raise ValueError(write_failure(error, path, name)) from None


def write_failure(error: OSError, path: object, name: str) -> str:
    """Why the file of the argument `name` could not be written, and the cure."""
    if isinstance(error, KeptElsewhere):
        return f"{name}: {error.strerror}"
    cure = "Free some space, or name a file on another disk"
    if error.errno not in NO_ROOM:
        cure = "Name a file in a folder that exists and that you can write to"
    if error.errno == errno.ENAMETOOLONG:
        cure = "Give a shorter name"
    return f"{name}: cannot write {path}: {error.strerror or error}. {cure}"


@contextmanager
def atomic_write(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """Yield a binary file that takes the place of `path` once it is whole and on disk.

    A whole file is never deleted. If it cannot be renamed, `KeptElsewhere` is raised.
    """
    target = Path(path).resolve()
    draft = _draft(target)
    try:
        with draft.open("xb") as file:
            yield file
            _flush_to_disk(file)
    except BaseException:
        discard(draft)
        raise
    with suppress(OSError):  # There may be no old file, or no modes on this drive.
        shutil.copymode(target, draft)
    rename(draft, target)


def rename(source: Path, target: Path) -> None:
    """Put `source` in the place of `target`, waiting for a while if another program holds either."""
    try:
        _retry_while_in_use(lambda: os.replace(source, target))
    except OSError as error:
        if os.path.exists(source):
            raise KeptElsewhere.after(error, target, source) from None
        raise


def remove(path: Path) -> None:
    """Remove a file that must not stay, waiting for a while if another program holds it."""
    _retry_while_in_use(lambda: path.unlink(missing_ok=True))


def discard(path: Path) -> None:
    """Remove a file that does no harm if it stays."""
    with suppress(OSError):
        path.unlink()


def _retry_while_in_use(action: Callable[[], None]) -> None:
    for pause in PAUSES:
        try:
            return action()
        except OSError as error:
            if error.errno not in IN_USE:
                raise
        time.sleep(pause)
    return action()


def _flush_to_disk(file: BinaryIO) -> None:
    file.flush()
    try:
        os.fsync(file.fileno())
    except OSError as error:
        if error.errno not in NO_FSYNC:
            raise


def _draft(target: Path) -> Path:
    return target.with_name(f".{target.name}.{secrets.token_hex(4)}.tmp")
