"""Compiled kernels on disk. A file that is stale or damaged is compiled again, and replaced.

Each signature has one file, which starts with a checksum of its code and of what that was compiled
from. There is no index, so processes that compile at once cannot mix up one another's files.
"""

import contextlib
import hashlib
import pickle
import sys
import uuid
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache
from numba.core.serialize import dumps

from epgraph.compiling.fingerprints import fingerprint

_CHECKSUM_BYTES = hashlib.sha256().digest_size


def cache_on_disk(kernel: Any) -> None:
    """Keep a numba function's machine code in numba's usual folder, if there is one to write."""
    with contextlib.suppress(RuntimeError):  # a read-only install, and no writable home either
        cache: Any = FunctionCache(kernel.py_func)
        cache._cache_file = _Files(kernel, Path(cache.cache_path))
        kernel._cache = cache


class _Files:
    """In place of numba's `IndexDataCacheFile`. Nothing is read before the kernel's first call."""

    def __init__(self, kernel: Any, folder: Path) -> None:
        self._kernel, self._folder = kernel, folder
        self._name = f"{kernel.__module__.rpartition('.')[2]}.{kernel.__name__}"

    def load(self, key: tuple[Any, ...]) -> Any:
        try:
            content = self._path(key).read_bytes()
        except OSError:
            return None
        checksum, code = content[:_CHECKSUM_BYTES], content[_CHECKSUM_BYTES:]
        return pickle.loads(code) if checksum == self._checksum(key, code) else None

    def save(self, key: tuple[Any, ...], compiled: Any) -> None:
        code, draft = dumps(compiled), self._folder / f"{uuid.uuid4().hex}.tmp"
        with contextlib.suppress(OSError):  # a full disk costs the next process time, and no more
            try:
                draft.write_bytes(self._checksum(key, code) + code)
                draft.replace(self._path(key))
            finally:
                draft.unlink(missing_ok=True)

    def flush(self) -> None:
        for path in self._folder.glob(f"{self._name}-*.nbc"):
            path.unlink(missing_ok=True)

    def _path(self, key: tuple[Any, ...]) -> Path:
        signature, processor, (_, closure) = key
        variant = repr((signature, processor, closure, sys.implementation.cache_tag))
        digest = hashlib.blake2b(variant.encode(), digest_size=8).hexdigest()
        return self._folder / f"{self._name}-{digest}.nbc"

    def _checksum(self, key: tuple[Any, ...], code: bytes) -> bytes:
        setting = repr((numba.__version__, sys.version, _fields(key[0]))).encode()
        return hashlib.sha256(fingerprint(self._kernel) + setting + code).digest()


def _fields(kinds: Any) -> list[Any]:
    """Of the named tuples among the arguments: code reads a field by its position."""
    return [(getattr(k, "fields", ()), _fields(getattr(k, "types", ()))) for k in kinds]
