"""Opening an input file: compression, format and text encoding, all told from its first bytes."""

import bz2
import codecs
import gzip
import io
import lzma
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

DECOMPRESSORS: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ\x00": lzma.open,
}
FOREIGN_FORMATS = {
    b"MATLAB 7.3 MAT": "a MATLAB file of version 7.3, which `save -v7` avoids",
    b"PAR1": "a Parquet file",
    b"RDX": "an R workspace",
    b"\x89HDF": "an HDF5 file",
    b"\xd0\xcf\x11\xe0": "an Excel workbook",
    **{bytes([0x80, protocol]): "a pickle, which could run any code" for protocol in range(2, 6)},
}
# UTF-32 stands first because its little-endian mark begins with that of UTF-16.
BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
HEAD_BYTES = 512  # Enough to recognise any format, and to see the zero bytes of unmarked UTF-16.
TAR_MAGIC = slice(257, 262)  # Where a POSIX tar header says "ustar".


@contextmanager
def open_source(path: str) -> Iterator[io.BufferedReader]:
    """Yield the decompressed bytes of `path`, which may be a pipe. Errors in reading become `ValueError`."""
    try:
        with ExitStack() as stack:
            stream = stack.enter_context(open(path, "rb"))
            for magic, decompress in DECOMPRESSORS.items():
                if head(stream).startswith(magic):
                    stream = stack.enter_context(io.BufferedReader(decompress(stream)))
                    break
            _refuse_foreign(path, head(stream))
            yield stream
    except FileNotFoundError:
        raise ValueError(f"{path}: no such file") from None
    except IsADirectoryError:
        raise ValueError(f"{path} is a folder; give a file") from None
    except (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
        cause = getattr(error, "strerror", None) or f"the file is damaged or cut short ({error})"
        raise ValueError(f"{path}: {cause}") from None


def head(stream: io.BufferedReader) -> bytes:
    """Return the first bytes of `stream`, which stay unread."""
    return stream.peek(HEAD_BYTES)[:HEAD_BYTES]


def wide_encoding(start: bytes) -> str | None:
    """Return the encoding of a text that begins with `start`, if it is UTF-16 or UTF-32."""
    for mark, encoding in BYTE_ORDER_MARKS.items():
        if start.startswith(mark):
            return encoding
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if min(even, odd) == 0 and max(even, odd) > len(start) / 4:
        return "utf-16-le" if odd else "utf-16-be"
    return None


def as_text(stream: io.BufferedReader, path: str) -> io.TextIOWrapper:
    """Decode `stream`, with any kind of line end.

    A legacy code page needs no guess: it agrees with UTF-8 on the characters of a number, and any other
    byte is either in a title or a comment, or makes its field fail to parse.
    """
    encoding = wide_encoding(head(stream))
    if encoding is None and b"\0" in head(stream):
        raise ValueError(f"{path} is in an unknown binary format; save it as text, Matrix Market or .npy")
    return io.TextIOWrapper(stream, encoding=encoding or "utf-8-sig", errors="replace")


def _refuse_foreign(path: str, start: bytes) -> None:
    if not start:
        raise ValueError(f"{path} is empty")
    if start[TAR_MAGIC] == b"ustar":
        raise ValueError(f"{path} is a tar archive; unpack it and give the file inside")
    for magic, kind in FOREIGN_FORMATS.items():
        if start.startswith(magic):
            raise ValueError(f"{path} is {kind}; save the data as text, Matrix Market or .npy")
