"""Checkpoint files: named arrays in a NumPy archive, written atomically and read without pickle.

One process writes one file. Over MPI each rank writes a part under a new name, and then rank 0 replaces the
file at `path` with one that names the parts. So `path` always refers to a complete set.
"""

import os
import re
import secrets
import zipfile
import zlib
from pathlib import Path

import numpy as np

from sparsetr.arrays import Arrays
from sparsetr.files import atomic_write, discard, write_failure
from sparsetr.linalg.box import Box
from sparsetr.linalg.ranks import Ranks

FORMAT = "sparsetr checkpoint"
VERSION = 6
# The entries that say how far a run has come. The file that names the parts of an MPI run has them too.
OUTLINE = ("history", "ending")


def fingerprint(box: Box) -> int:
    """Return a checksum of the bounds."""
    return zlib.crc32(box.upper.data, zlib.crc32(box.lower.data))


def write(path: str | os.PathLike[str], arrays: Arrays, ranks: Ranks) -> None:
    """Write this rank's arrays, so that an interruption leaves either the old checkpoint or the new one."""
    if ranks.count == 1:
        _write(path, {**arrays, "ranks": 1}, path)
        return
    token = ranks.gather(secrets.token_hex(6))[0]
    with ranks.together():
        _write(_part(path, token, ranks.rank), arrays, path)
    with ranks.together():
        if ranks.rank == 0:
            kept = {name: arrays[name] for name in OUTLINE if name in arrays}
            _write(path, {"ranks": ranks.count, "parts": token, **kept}, path)
    _remove_old_parts(Path(path), token, ranks)


def read(path: str | os.PathLike[str], ranks: Ranks) -> Arrays:
    """Return this rank's arrays. Only rank 0 need see the file at `path`, so the parts may be on local disks."""
    arrays: Arrays = {}
    with ranks.together():
        if ranks.rank == 0:
            arrays = _read(path, "resume")
            count = int(arrays["ranks"])
            if count != ranks.count:
                raise ValueError(
                    f"resume: {path} was written by {count} MPI rank{'s' * (count > 1)} and cannot be "
                    f"resumed on {ranks.count}; use the same partition"
                )
    if ranks.count > 1:
        token = ranks.gather(str(arrays.get("parts")))[0]
        with ranks.together():
            arrays = _read(_part(path, token, ranks.rank), "resume")
    return arrays


def outline(path: str | os.PathLike[str]) -> Arrays | None:
    """Return the `OUTLINE` entries of the checkpoint at `path`, or None if the file is missing or empty.

    Raises `ValueError` if the file is not a checkpoint.
    """
    if not Path(path).exists() or not Path(path).stat().st_size:
        return None
    return _read(path, "checkpoint", only=("format", "version", *OUTLINE))


def peek(path: str | os.PathLike[str], names: tuple[str, ...]) -> Arrays:
    """Return those of these entries that the file has, or none if it cannot be read as a checkpoint."""
    try:
        return _read(path, "resume", only=("format", "version", *names))
    except (ValueError, OSError):
        return {}


def _part(path: str | os.PathLike[str], token: str, rank: int) -> Path:
    return Path(path).with_name(f"{Path(path).name}.{token}.rank{rank}")


def _remove_old_parts(path: Path, token: str, ranks: Ranks) -> None:
    """Remove the parts of every set but `token`, and a killed run's temporary files. Only rank 0 lists the folder."""
    name = re.escape(path.name)
    part = rf"{name}\.(?!{token})([0-9a-f]{{12}})\.rank\d+"
    stale = re.compile(rf"{part}|\.(?:{part}|{name})\.[0-9a-f]{{8}}\.tmp")
    tokens = set()
    with ranks.together():
        for file in path.parent.iterdir() if ranks.rank == 0 else ():
            if match := stale.fullmatch(file.name):
                tokens.add(match[1] or match[2])
                discard(file)
    tokens = ranks.gather(tokens - {None})[0]
    with ranks.together():
        for old in tokens:  # These are left if rank 0 cannot see this rank's disk.
            discard(_part(path, old, ranks.rank))


def _write(path: str | os.PathLike[str], arrays: Arrays, shown: str | os.PathLike[str]) -> None:
    """Write one archive atomically. An error names the path `shown`, which is the one that the user gave."""
    try:
        with atomic_write(path) as file:
            np.savez(file, format=FORMAT, version=VERSION, **arrays)
    except OSError as error:
        message = write_failure(error, shown, "checkpoint")
        if os.path.isfile(shown):
            message += f". The last checkpoint, in {shown}, is whole and can be resumed"
        raise (OSError(error.errno, message) if error.errno else OSError(message)) from None


def _read(path: str | os.PathLike[str], name: str, only: tuple[str, ...] | None = None) -> Arrays:
    """Return the arrays of one archive, or `only` these. An error names the option `name`."""
    if not Path(path).is_file():
        raise ValueError(f"{name}: there is no file {path}")
    try:
        with zipfile.ZipFile(path) as archive:
            arrays = {}
            keys = [entry.removesuffix(".npy") for entry in archive.namelist()]
            for key in keys if only is None else set(keys) & set(only):
                with archive.open(f"{key}.npy") as entry:
                    arrays[key] = np.lib.format.read_array(entry, allow_pickle=False)
        if str(arrays["format"]) != FORMAT:
            raise KeyError("format")
        version = int(arrays["version"])
    except PermissionError:
        raise
    except Exception as error:  # Damage shows as any of many kinds, from the zip reader and from NumPy's.
        raise ValueError(
            f"{name}: {path} is not a sparsetr checkpoint, or is truncated or damaged. It was left as it is"
        ) from error
    if version > VERSION:
        raise ValueError(f"{name}: {path} has format version {version}, from a newer sparsetr; upgrade to read it")
    return arrays
