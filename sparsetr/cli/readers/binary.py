"""NumPy's .npy and .npz files, and SciPy's sparse .npz. Sizes are checked first, and nothing is unpickled."""

import io
import math
import struct
import zipfile
from tokenize import TokenError
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray
from scipy import sparse

from sparsetr.cli.readers.capacity import require_memory, require_room_for_matrix
from sparsetr.cli.readers.variables import Wanted
from sparsetr.cli.save import FORMAT_VERSION
from sparsetr.runs.checkpoint import FORMAT, VERSION

NPY_MAGIC = b"\x93NUMPY"
ZIP_MAGIC = (b"PK\x03\x04", b"PK\x05\x06")  # An archive with members, and an empty one.
END_RECORD = struct.Struct("<4s6xH10x")  # The signature and the number of members, at the end of an archive.


def read_npy(stream: IO[bytes], path: str) -> NDArray[Any]:
    """Return the array in a .npy file."""
    shape, fortran_order, dtype = _checked_header(stream, path)
    size = math.prod(shape) * dtype.itemsize
    data = stream.read(size)
    _require_size(path, size, len(data) + len(stream.read()))  # At its end, a compressed stream tests its checksum.
    return np.frombuffer(data, dtype).reshape(shape, order="F" if fortran_order else "C")


def read_npz(stream: IO[bytes], wanted: Wanted) -> sparse.csr_array | NDArray[Any]:
    """Return the sparse matrix in a .npz file, the point of a result or a checkpoint, or the array that is wanted."""
    stream = io.BytesIO(stream.read())
    try:
        return _read_archive(stream, wanted)
    except (RuntimeError, UnicodeDecodeError, OverflowError, struct.error) as error:  # These also come from zipfile.
        raise zipfile.BadZipFile(error) from None


def _read_archive(stream: io.BytesIO, wanted: Wanted) -> sparse.csr_array | NDArray[Any]:
    path = wanted.path
    with zipfile.ZipFile(stream) as archive:
        _require_whole(archive, stream.getvalue())
        members = archive.namelist()
        if not members or not all(member.endswith(".npy") for member in members):
            raise ValueError(f"{path} is a workbook or a zip archive; save the data as text, such as CSV")
        names = [member.removesuffix(".npy") for member in members]

        def read(name: str) -> NDArray[Any]:
            with archive.open(f"{name}.npy") as member:
                return read_npy(member, path)

        if wanted.variable is not None:
            return read(wanted.among(names))
        if {"format", "version"} <= set(names) and str(read("format")) == FORMAT:
            if "x" not in names or "ranks" not in names:
                raise ValueError(f"{path} is part of a checkpoint over MPI, and does not hold the whole point")
            if int(read("version")) > VERSION:
                raise ValueError(f"{path} was written by a newer version of sparsetr; upgrade to read it")
            return read("x")
        if {"format", "shape", "data"} <= set(names):
            for name in members:
                with archive.open(name) as member:
                    shape, _, dtype = _checked_header(member, path)
                    _require_size(
                        path, math.prod(shape) * dtype.itemsize, archive.getinfo(name).file_size - member.tell()
                    )
            return _read_sparse(stream, path, read("shape"))
        if {"format_version", "x"} <= set(names):
            if read("format_version").tolist() != FORMAT_VERSION:
                raise ValueError(f"{path} was written by a newer version of sparsetr; upgrade to read it")
            return read("x")
        return read(wanted.among(names))


def _require_whole(archive: zipfile.ZipFile, data: bytes) -> None:
    """Raise `BadZipFile` for what zipfile overlooks: bytes before or after the archive, and members that are lost."""
    members = archive.infolist()
    signature, count = END_RECORD.unpack_from(data, len(data) - len(archive.comment) - END_RECORD.size)
    if signature != ZIP_MAGIC[1] or min((member.header_offset for member in members), default=0) > 0:
        raise zipfile.BadZipFile("it has bytes to spare, outside the archive")
    if count not in (len(members), 0xFFFF) or any(member.header_offset < 0 for member in members):
        raise zipfile.BadZipFile("its directory does not match its members")
    for member in members:
        archive.open(member).close()  # This compares the member's own name with that in the directory.


def _require_size(path: str, declared: int, held: int) -> None:
    sizes = f"it declares {declared} bytes of data and holds {held}"
    if held < declared:
        raise ValueError(f"{path} is cut short: {sizes}")
    if held > declared:
        raise ValueError(
            f"{path} has bytes to spare: {sizes}. Its header is wrong, or more was written after the array"
        )


def _checked_header(stream: IO[bytes], path: str) -> tuple[tuple[int, ...], bool, np.dtype[Any]]:
    try:
        oldest = npy.read_magic(stream) == (1, 0)
        shape, fortran_order, dtype = (npy.read_array_header_1_0 if oldest else npy.read_array_header_2_0)(stream)
    except (ValueError, SyntaxError, TypeError, TokenError):
        raise ValueError(f"{path}: the NumPy header is damaged or cut short") from None
    if dtype.hasobject:
        raise ValueError(
            f"{path} holds pickled Python objects, which could run any code; "
            "save an array of numbers, or a sparse matrix with scipy.sparse.save_npz"
        )
    if dtype.itemsize == 0 or min(shape, default=0) < 0:
        raise ValueError(f"{path}: the NumPy header is damaged")
    require_memory(path, f"the declared shape {shape}", math.prod(shape) * dtype.itemsize)
    return shape, fortran_order, dtype


def _read_sparse(stream: IO[bytes], path: str, shape: NDArray[Any]) -> sparse.csr_array:
    if shape.shape not in ((1,), (2,)) or shape.dtype.kind not in "iu":
        raise ValueError(f"{path} holds a sparse array of shape {shape.tolist()}, not a matrix")
    require_room_for_matrix(path, int(shape[0]), int(shape[-1]), 0)
    stream.seek(0)
    try:
        matrix = sparse.load_npz(stream)
        if hasattr(matrix, "check_format"):  # SciPy's compiled routines trust the indices.
            matrix.check_format(full_check=True)
        return sparse.csr_array(matrix if matrix.ndim == 2 else matrix.reshape(1, -1))
    except (ValueError, TypeError, KeyError, AttributeError, NotImplementedError) as error:
        raise ValueError(f"{path} is not a valid SciPy sparse matrix ({error})") from None
