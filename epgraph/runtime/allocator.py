"""Letting the C library reuse freed memory, where a worker has been told to give it all back.

Dask starts its workers with a tiny MALLOC_TRIM_THRESHOLD_, so that idle ones hold no memory. glibc
then maps every temporary array afresh, and its page faults cost more than a sweep's arithmetic.
"""

import ctypes
import functools
import os
import platform
from collections.abc import Iterator
from typing import Any

from epgraph.runtime.settings import shared_setting

# glibc's number for each threshold, its variable, and the most that glibc would raise it to itself.
_THRESHOLDS = (-1, "MALLOC_TRIM_THRESHOLD_", 2**26), (-3, "MALLOC_MMAP_THRESHOLD_", 2**25)
_DEFAULT = 2**17  # glibc's, for both


@functools.cache
def _pinned_glibc() -> Any:
    """The library, if it is glibc and the environment has stopped it from adapting."""
    pinned = os.environ.get("MALLOC_TRIM_THRESHOLD_", "").isdigit()
    return ctypes.CDLL(None) if pinned and platform.libc_ver()[0] == "glibc" else None


@shared_setting
def reusing_memory() -> Iterator[None]:
    """Within this, freed memory is kept as an ordinary process would keep it."""
    libc, asked = _pinned_glibc(), {}
    for option, variable, generous in _THRESHOLDS if libc else ():
        given = os.environ.get(variable, "")
        asked[option] = int(given) if given.isdigit() else _DEFAULT
        libc.mallopt(option, max(generous, asked[option]))
    try:
        yield
    finally:
        for option, value in asked.items():
            libc.mallopt(option, value)


def release_memory() -> None:
    """Give back what `reusing_memory` has left between live blocks."""
    if libc := _pinned_glibc():
        libc.malloc_trim(0)
