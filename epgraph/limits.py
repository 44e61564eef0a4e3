"""Refuse work that cannot fit, before any memory is taken for it."""

import contextlib
import functools
import os
from pathlib import Path

from epgraph.errors import ModelError

_ASSUMED_MEMORY = 16 * 2**30


@functools.cache
def _machine_memory() -> int:
    try:
        memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        return _ASSUMED_MEMORY
    with contextlib.suppress(OSError, ValueError):
        memory = min(memory, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return memory


def memory_budget() -> float:
    """Bytes that one computation may plan for: EPGRAPH_MEMORY_GB, or 3/4 of the machine's."""
    setting = os.environ.get("EPGRAPH_MEMORY_GB")
    return float(setting) * 1e9 if setting else 0.75 * _machine_memory()


def require_memory(needed: float, what: str, way_out: str) -> None:
    """Raise `ModelError` if `what` needs more bytes than the budget."""
    budget = memory_budget()
    if needed > budget:
        raise ModelError(
            f"{what} needs {needed / 1e9:,.1f} GB of memory, and the limit here is "
            f"{budget / 1e9:,.1f} GB (EPGRAPH_MEMORY_GB sets it): {way_out}"
        )
