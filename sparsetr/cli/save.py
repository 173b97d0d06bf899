"""Writing the result to the file of `--output`."""

import os
import tempfile
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from sparsetr.files import KeptElsewhere, atomic_write

FORMAT_VERSION = 1  # Of the .npz result. New fields leave it alone; it rises if an old one changes meaning.
TEXT_SUFFIXES = (".txt", ".csv", ".tsv", ".dat", ".out", "")
SUFFIXES = (".npz", ".npy", ".mtx", *TEXT_SUFFIXES)
ARRAYS = ("x", "jac", "active_mask", "multipliers", "history")
LINES_PER_WRITE = 100_000  # Keeps the text of a long vector out of memory.


def suffix_of(path: str) -> str:
    """Return the extension that chooses a file's format."""
    return os.path.splitext(path)[1].lower()


def check_output_format(path: str) -> None:
    """Raise `ValueError` unless `save_result` knows the format that `path` asks for."""
    if suffix_of(path) not in SUFFIXES:
        raise ValueError(
            f"--output: cannot write {suffix_of(path)} files; use .npz for the whole result, "
            "or .npy, .txt, .csv or .mtx for x alone"
        )


def save_result(path: str, result: OptimizeResult, record: dict[str, Any]) -> None:
    """Write `result` with the scalars in `record` as .npz, or else x alone, to the last bit.

    The file is all that is left of the run. So if its folder is full or has gone, it goes to the temporary folder.
    """
    try:
        _write(path, result, record)
    except KeptElsewhere:
        raise
    except OSError as error:
        if (copy := _write_to_temporary_folder(os.path.basename(path), result, record)) is None:
            raise
        raise KeptElsewhere.after(error, path, copy) from None


def _write_to_temporary_folder(name: str, result: OptimizeResult, record: dict[str, Any]) -> Path | None:
    """Return the file, in a new folder that only the user can read, or None if this fails too."""
    with suppress(OSError):
        folder = Path(tempfile.mkdtemp(prefix="sparsetr-result-"))
        with suppress(OSError):
            _write(str(folder / name), result, record)
        for file in folder.iterdir():  # It has a draft's name if it could not be renamed.
            return file
        folder.rmdir()
    return None


def _write(path: str, result: OptimizeResult, record: dict[str, Any]) -> None:
    suffix = suffix_of(path)
    with atomic_write(path) as file:
        if suffix == ".npz":
            scalars: dict[str, Any] = {name: value for name, value in record.items() if np.isscalar(value)}
            arrays = {name: result[name] for name in ARRAYS if result.get(name) is not None}
            if "constr" in result:  # The rows of all the constraints, end to end.
                arrays |= {
                    name: np.concatenate(result[name][: len(result.constr)], axis=None) for name in ("constr", "v")
                }
            np.savez(file, format_version=FORMAT_VERSION, **scalars, **arrays)
        elif suffix == ".npy":
            np.save(file, result.x)
        else:
            if suffix == ".mtx":
                file.write(f"%%MatrixMarket matrix array real general\n{result.x.size} 1\n".encode())
            for start in range(0, result.x.size, LINES_PER_WRITE):
                values = result.x.ravel()[start : start + LINES_PER_WRITE].tolist()
                file.write("".join(f"{value!r}\n" for value in values).encode())
