"""The largest inputs, and the memory budget. What is too large is refused before it is built."""

import contextlib
import functools
import os
from pathlib import Path
from typing import Any

from epgraph.errors import DataError, ModelError

MAX_FILE_BYTES, MAX_ROWS, MAX_COLUMNS, MAX_CELLS = 2_000_000_000, 20_000_000, 20_000, 500_000_000
"""Of a table, which is held in memory whole. A compressed file counts as its unpacked size."""
MAX_VERTICES = 2_000_000  # of a window, which every cell is clipped against
MAX_NESTING = 32  # of WKT and GeoJSON, whose parsers recurse; a multipolygon needs under ten
MAX_CATEGORIES = 50  # of a covariate, each of which becomes a dense column and a parameter
MAX_EVENTS, MAX_NODES, MAX_STEPS = 50_000_000, 5_000_000, 100_000
"""Of a point process. They catch a mistaken unit or a stray date before memory is taken."""
FEWER_COLUMNS = "keep only the columns that you need"
_ASSUMED_MEMORY = 16 * 2**30  # where the system does not say, as on Windows
_USABLE_SHARE = 0.75  # the rest is left for the interpreter, the data and other programs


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
    return float(setting) * 1e9 if setting else _USABLE_SHARE * _machine_memory()


def require_memory(needed: float, what: str, way_out: str) -> None:
    """Raise `ModelError` if `what` needs more bytes than the budget."""
    budget = memory_budget()
    if needed > budget:
        raise ModelError(
            f"{what} needs {needed / 1e9:,.1f} GB of memory, and the limit here is "
            f"{budget / 1e9:,.1f} GB (EPGRAPH_MEMORY_GB sets it): {way_out}"
        )


def require_at_most(count: float, limit: int, what: str, way_out: str) -> None:
    """Raise `ModelError` if a model would have more than `limit` of `what`."""
    if not count <= limit:
        raise ModelError(f"that makes {count:,.0f} {what}, and the limit is {limit:,}: {way_out}")


def require_input(count: int, limit: int, what: str, name: str, way_out: str) -> None:
    """Raise `DataError` if the input called `name` has more than `limit` of `what`."""
    if count > limit:
        raise DataError(f"{name} is over the limit of {limit:,} {what}: {way_out}")


def require_shape(rows: int, columns: int, name: str) -> None:
    """Raise `DataError` if the table called `name` is too large to read."""
    require_input(rows, MAX_ROWS, "rows", name, "split it by region or by period")
    require_input(columns, MAX_COLUMNS, "columns", name, FEWER_COLUMNS)
    require_input(rows * columns, MAX_CELLS, "cells", name, FEWER_COLUMNS)


def positive(value: Any, name: str, or_zero: bool = False) -> float:
    """`value` as a finite float above zero, or a `ModelError` that names it."""
    with contextlib.suppress(TypeError, ValueError):
        if 0 < (number := float(value)) < float("inf") or (or_zero and number == 0):
            return number
    raise ModelError(f"{name} must be {'zero or ' * or_zero}a positive number, not {value!r}")
