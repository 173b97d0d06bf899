"""MATLAB's .mat files, up to version 7."""

import inspect
import io
import math
import re
import warnings
from collections.abc import Callable
from typing import IO, Any

from scipy import sparse
from scipy.io import loadmat, whosmat

from sparsetr.cli.readers.capacity import require_memory, require_room_for_matrix
from sparsetr.cli.readers.variables import Wanted

NUMERIC_CLASSES = re.compile(r"double|single|u?int\d+|logical|sparse")
# Version 4 has no signature. It starts with a small type, two sizes, a flag, and the length of the name that follows.
_VERSION_4 = re.compile(rb"[\x00-\x34]\0{3}.{8}[\0\1]\0{3}[\x02-\x40]\0{3}[A-Za-z]\w*\0", re.DOTALL)
# Newer versions of SciPy warn unless they are told which kind of sparse matrix to give.
_AS_ARRAYS = {"spmatrix": False} if "spmatrix" in inspect.signature(loadmat).parameters else {}


def is_matlab(start: bytes) -> bool:
    """Return whether a file that begins with `start` is a MATLAB file."""
    return start.startswith(b"MATLAB 5.0 MAT") or bool(_VERSION_4.match(start))


def read_matlab(stream: IO[bytes], wanted: Wanted) -> Any:
    """Return the wanted variable, dense or sparse."""
    path, data = wanted.path, stream.read()

    def parsed(read: Callable[..., Any], **options: Any) -> Any:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("error", UserWarning)  # SciPy only warns of a variable that it cannot read.
                return read(io.BytesIO(data), **options)
        except MemoryError:
            raise
        except Exception as error:  # Damage shows as any of many kinds.
            raise ValueError(f"{path}: the MATLAB file is damaged or cut short ({error})") from None

    variables = {name: (shape, kind) for name, shape, kind in parsed(whosmat) if not name.startswith("__")}
    shape, kind = variables[name := wanted.among(list(variables))]
    if not NUMERIC_CLASSES.fullmatch(kind):
        hint = "; save its fields with `save -struct`" if kind == "struct" else ""
        raise ValueError(f"{path}: {name} is of class {kind}, and must be an array of numbers{hint}")
    if kind == "sparse":
        require_room_for_matrix(path, shape[0], shape[1], 0)
    else:
        require_memory(path, f"{name}, of shape {shape},", math.prod(shape) * (1 if kind == "logical" else 8))
    array = parsed(loadmat, variable_names=[name], **_AS_ARRAYS)[name]
    if hasattr(array, "check_format"):  # SciPy's compiled routines trust the indices.
        parsed(lambda _: array.check_format(full_check=True))
    return sparse.csr_array(array) if sparse.issparse(array) else array
