"""The machine code of kernels on disk, safe against damage and against processes that write at the same time.

numba numbers the files of a function and lists them in an index, with no lock. So two processes can give one number to
two signatures, and all later runs then load the wrong code. Here there is no index: a file is named for its signature.
"""

import hashlib
import os
import pickle
import secrets
from contextlib import suppress
from pathlib import Path
from typing import Any

import llvmlite
import numba
from numba.core.caching import FunctionCache
from numba.core.serialize import dumps

from sparsetr.files import discard

CHECKSUM_BYTES = hashlib.sha256().digest_size


class KernelCache(FunctionCache):  # type: ignore[misc]
    """numba's cache, in its usual folder. Any fault of it only means compiling again.

    The constructor raises `RuntimeError` if no folder is writable.
    """

    def __init__(self, loop: Any) -> None:
        super().__init__(loop)
        stem = Path(self.cache_path, self._impl.filename_base)
        self._cache_file = _Files(stem, self._impl.locator.get_source_stamp())

    def load_overload(self, *arguments: Any) -> Any:
        with suppress(Exception):
            return super().load_overload(*arguments)
        return None

    def save_overload(self, *arguments: Any) -> None:
        with suppress(Exception):
            super().save_overload(*arguments)


class _Files:
    """A file for each of numba's keys, which hold the signature and the kind of processor.

    A file begins with a checksum of the rest, of the source's stamp and of the compiler's version. One that is damaged
    or out of date fails that check, and is then written anew.
    """

    def __init__(self, stem: Path, source_stamp: Any) -> None:
        self._stem = stem
        self._origin = repr((source_stamp, numba.__version__, llvmlite.__version__)).encode()

    def load(self, key: Any) -> Any:
        content = self._path(key).read_bytes()
        checksum, pickled = content[:CHECKSUM_BYTES], content[CHECKSUM_BYTES:]
        if checksum != self._checksum(pickled):
            return None
        saved_key, code = pickle.loads(pickled)
        return code if saved_key == key else None

    def save(self, key: Any, code: Any) -> None:
        """Write the file. Unlike a result, it is not worth waiting for the disk, nor for a refused rename."""
        pickled, path = dumps((key, code)), self._path(key)
        draft = path.with_suffix(f".{secrets.token_hex(4)}.tmp")
        try:
            draft.write_bytes(self._checksum(pickled) + pickled)
            os.replace(draft, path)
        finally:
            discard(draft)

    def _path(self, key: Any) -> Path:
        return Path(f"{self._stem}.{hashlib.sha256(repr(key).encode()).hexdigest()[:12]}.nbc")

    def _checksum(self, pickled: bytes) -> bytes:
        return hashlib.sha256(self._origin + pickled).digest()
