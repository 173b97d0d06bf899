"""Writing a file so that no failure leaves it half written."""

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO


def check_writable(path: str | os.PathLike[str], name: str) -> None:
    """Raise `ValueError`, naming the argument `name`, unless `atomic_write` can write `path`."""
    target = Path(path).resolve()
    if target.is_dir():
        raise ValueError(f"{name}: {path} is a folder; give a file name")
    if target.exists() and not target.is_file():
        raise ValueError(f"{name}: {path} is not an ordinary file")
    if not target.parent.is_dir():
        raise ValueError(f"{name}: the folder of {path} does not exist")
    if not os.access(target.parent, os.W_OK) or (target.exists() and not os.access(target, os.W_OK)):
        raise ValueError(f"{name}: no permission to write {path}")


@contextmanager
def atomic_write(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """Yield a binary file that takes the place of `path` once it is whole and on disk."""
    target = Path(path).resolve()
    draft = target.with_name(f".{target.name}.{secrets.token_hex(4)}.tmp")
    try:
        with draft.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        with suppress(FileNotFoundError):
            shutil.copymode(target, draft)
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)
