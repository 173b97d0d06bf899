"""A vector or a Hessian from a file in any of the formats."""

import math
from collections.abc import Callable
from itertools import chain, islice
from typing import Any

import numpy as np
from scipy import sparse

from sparsetr.arrays import Vector
from sparsetr.cli.numerals import parse_number, plain
from sparsetr.cli.readers.binary import NPY_MAGIC, ZIP_MAGIC, read_npy, read_npz
from sparsetr.cli.readers.fields import FieldReader
from sparsetr.cli.readers.labels import Labels
from sparsetr.cli.readers.market import BANNER, off_diagonal, read_market
from sparsetr.cli.readers.matlab import is_matlab, read_matlab
from sparsetr.cli.readers.petsc_binary import PETSC_MAGIC, read_petsc_binary
from sparsetr.cli.readers.petsc_script import is_petsc_script, read_petsc_script
from sparsetr.cli.readers.precision import Spelling
from sparsetr.cli.readers.printouts import OCTAVE_VARIABLE, PETSC_ROW, read_octave, read_petsc_matrix
from sparsetr.cli.readers.source import as_text, head, open_source
from sparsetr.cli.readers.text import read_text_matrix, read_text_vector
from sparsetr.cli.readers.variables import Wanted

BANNER_LINES = 20  # The banner belongs on line 1, but people put titles and blank lines above it.


def read_vector(
    path: str,
    shape: int | tuple[int, ...] | None,
    *,
    role: str = "c",
    decimal_comma: bool = False,
    finite: bool = True,
    labels: Labels | None = None,
) -> Vector:
    """Read a vector, which may be infinite unless `finite`, but never NaN.

    It may be laid out in its `shape`, for which None stands for any length.
    """
    lengths, wanted = shape if isinstance(shape, tuple) or shape is None else (shape,), Wanted.of(path, role)
    reader = FieldReader(wanted.path, decimal_comma=decimal_comma, finite=finite)
    array = _read(wanted, reader, lambda text: read_text_vector(text, reader, lengths, labels or Labels()))
    if sum(length != 1 for length in array.shape) > 1 and array.shape != lengths:
        raise ValueError(f"{path} holds a {_dimensions(array)} array; a vector is one row or one column")
    vector = (array.toarray() if sparse.issparse(array) else array).ravel()
    if lengths is not None and vector.size != (size := math.prod(lengths)):
        raise ValueError(f"{path} holds {vector.size} values, but the problem has {size} variables")
    bad = np.flatnonzero(~np.isfinite(vector) if finite else np.isnan(vector))
    if bad.size:
        raise ValueError(f"{path}: entry [{bad[0]}] is {vector[bad[0]]}")
    return vector


def number_or_vector(
    option: str,
    text: str,
    shape: int | tuple[int, ...],
    *,
    decimal_comma: bool = False,
    finite: bool = True,
    labels: Labels | None = None,
) -> Vector:
    """Return the vector that an option gives, as one number for all entries or as the name of a file."""
    value = parse_number(plain(text).replace(",", ".") if decimal_comma else plain(text))
    if value is None:
        try:
            return read_vector(text, shape, role=option, decimal_comma=decimal_comma, finite=finite, labels=labels)
        except ValueError as error:
            numeric = parse_number(text.replace(",", ".")) is not None
            raise ValueError(f"{option}: {error}{'; write a number with a decimal point' * numeric}") from None
    if np.isnan(value) or (finite and np.isinf(value)):
        raise ValueError(f"{option}: {text} is not a finite number")
    return np.full(shape, value).ravel()


def read_hessian(
    path: str,
    *,
    triangle: bool = False,
    decimal_comma: bool = False,
    labels: Labels | None = None,
    spelling: Spelling | None = None,
) -> Any:
    """Read a square matrix, sparse or dense as the file has it. With `triangle`, mirror a triangular one.

    `spelling` is told how the numbers are written.
    """
    wanted = Wanted.of(path, "H")
    reader = FieldReader(wanted.path, decimal_comma=decimal_comma, finite=True, spelling=spelling)
    matrix = _read(wanted, reader, lambda text: read_text_matrix(text, reader, labels or Labels()))
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or matrix.shape[0] == 0:
        raise ValueError(f"{path}: H must be a square matrix, but this array is {_dimensions(matrix)}")
    entries = sparse.coo_array(matrix)
    bad = np.flatnonzero(~np.isfinite(entries.data))
    if bad.size:
        first = bad[0]
        raise ValueError(f"{path}: entry [{entries.row[first]}, {entries.col[first]}] is {entries.data[first]}")
    below, above = (entries.data[side].any() for side in (entries.row > entries.col, entries.row < entries.col))
    if below == above:
        return matrix
    if not triangle:
        raise ValueError(
            f"{path} holds only {'the lower' if below else 'the upper'} triangle of a symmetric matrix, "
            "or else H is not symmetric; pass --triangle to mirror it"
        )
    mirrored = matrix + off_diagonal(entries, np.greater if below else np.less).T
    return sparse.csr_array(mirrored) if sparse.issparse(matrix) else np.asarray(mirrored)


def _read(wanted: Wanted, reader: FieldReader, read_text: Callable[[str], Any]) -> Any:
    """Return the float64 array in a file. `read_text` is for text that is in no program's own format."""
    path = wanted.path
    with open_source(path) as stream:
        if head(stream).startswith(ZIP_MAGIC):
            return _real(read_npz(stream, wanted), path)
        if is_matlab(head(stream)):
            return _real(read_matlab(stream, wanted), path)
        if head(stream).startswith(PETSC_MAGIC):
            return _real(read_petsc_binary(stream, wanted), path)
        if head(stream).startswith(NPY_MAGIC):
            wanted.require_unnamed()
            return _real(read_npy(stream, path), path)
        lines = as_text(stream, path)
        top = list(islice(lines, BANNER_LINES))
        if OCTAVE_VARIABLE.search("".join(top)):
            return read_octave("".join(top) + lines.read(), wanted, reader)
        if is_petsc_script("".join(top)):
            return read_petsc_script("".join(top) + lines.read(), wanted, reader)
        wanted.require_unnamed()
        for i, line in enumerate(top):
            if BANNER.match(line):
                return read_market(chain(top[i:], lines), i + 1, reader)
            if PETSC_ROW.match(line):
                return read_petsc_matrix(chain(top[i:], lines), i + 1, reader)
        return read_text("".join(top) + lines.read())


def _real(array: Any, path: str) -> Any:
    if array.dtype.kind not in "biuf":
        raise ValueError(f"{path} holds values of type {array.dtype}, and they must be real numbers")
    with np.errstate(invalid="ignore", over="ignore"):  # What is not finite is refused later, with its place.
        return array.astype(np.float64)


def _dimensions(array: Any) -> str:
    return " x ".join(map(str, array.shape)) if array.ndim > 1 else f"{array.size} x 1"
