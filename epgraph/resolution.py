"""Whether times and places were stored finely enough for the model that they go into.

A float32 holds seven digits, so seconds since 1970 come in jumps of 128. Converting to float64
brings nothing back, and hides the loss, so the check is made on the values as they were given.
"""

from typing import Any

import numpy as np

from epgraph.errors import DataWarning, warn

NOTICEABLE = 0.05
"""Of a step, a cell or a gap. Finer rounding moves an entry less than the model could tell."""


def resolution(values: Any) -> float:
    """The gap between neighbouring floats at the largest of `values`, in their coarsest type."""
    if hasattr(values, "columns") and hasattr(values, "iloc"):  # each column has its own type
        return max((resolution(column) for _, column in values.items()), default=0.0)
    array = np.asarray(values)
    if array.dtype.kind not in "iuf":
        return 0.0
    array = array.astype(float) if array.dtype.kind != "f" or array.itemsize > 8 else array
    return float(np.spacing(np.abs(array).max(initial=0, where=np.isfinite(array))))


def check_resolution(gap: float, what: str, scale: float, of: str) -> None:
    """Warn if values with this `resolution` are too coarse for a `scale`, which `of` names."""
    if gap > NOTICEABLE * scale:
        warn(
            f"{what} have lost resolution: at their size, their floating-point type moves in jumps "
            f"of {gap:.3g}, and {of} is {scale:.3g}, so distinct values may have merged. Read them "
            "as float64 from the source, or subtract an origin before they become floats",
            DataWarning,
        )


def check_times(times: Any, what: str, span: float) -> None:
    """Warn if times within a period of length `span` are too coarse for their own spacing."""
    gap = resolution(times)
    # Near zero a float32 resolves its share of any span, and close times are simply close.
    if gap > 4 * np.finfo(np.float32).eps * span:
        gaps = np.diff(np.unique(np.asarray(times, float)))
        if gaps.size:
            check_resolution(gap, what, float(np.median(gaps)), "their usual spacing")
        else:
            check_resolution(gap, what, span, "the whole period")
