"""Cut time into steps. Times are numbers or dates; dates may also step by calendar months."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from epgraph.errors import DataError, ModelError
from epgraph.lgcp.limits import MAX_STEPS, positive, require_at_most

_DATE = "datetime64[us]"
_ON_THE_EDGE = 1e-9  # of a step
_MONTHS_IN = {"M": 1, "MS": 1, "ME": 1, "mo": 1, "month": 1, "Q": 3, "Y": 12, "y": 12, "year": 12}
_MEAN_MONTH = np.timedelta64(2_629_746_000_000, "us")


@dataclass(frozen=True, eq=False)
class Steps:
    """Consecutive intervals of time, each closed on the left.

    Attributes:
        edges: their boundaries, one more than there are steps.
        end: when observation stopped, perhaps part of the way through the last step.
        length: the length of a step (the mean length, for months).
        months: the calendar months in a step, or 0.
    """

    edges: np.ndarray
    end: Any
    length: Any
    months: int = 0

    @classmethod
    def covering(cls, times: np.ndarray, step: Any, start: Any = None, end: Any = None) -> "Steps":
        """Steps from the first of `times` to one typical gap after the last, unless told."""
        length, months = _step_length(step, dated=times.dtype.kind == "M")
        first = times.min() if start is None else _one_time(start, times, "start")
        if months:
            first = first.astype("datetime64[Y]" if months % 12 == 0 else "datetime64[M]")
            first = first.astype(_DATE)
        last = times.max() if end is None else _one_time(end, times, "end")
        if last < first or (last == first and end is not None):
            raise DataError(f"the period from {first} to {last} is empty: check start and end")
        span = (last - first) / length
        require_at_most(
            np.floor(span) + 1,
            MAX_STEPS,
            f"steps from {first} to {last}",
            "use a longer step, or start= and end= to leave out stray times",
        )
        edges = _edges(first, length, months, int(span) + 3)
        if end is not None:
            count = int(np.count_nonzero((last - edges) / length > _ON_THE_EDGE))
            return cls(edges[: max(count, 1) + 1], last, length, months)
        count = int(np.count_nonzero((last - edges) / length > -_ON_THE_EDGE))
        gaps = np.diff(np.unique(times))
        gap = np.maximum(np.median(gaps), 1e-6 * length) if gaps.size else 2 * length
        stop = min(last + gap, edges[count])
        return cls(edges[: count + 1], stop, length, months)

    def __len__(self) -> int:
        return len(self.edges) - 1

    @property
    def shares(self) -> np.ndarray:
        """The time observed in each step, in steps: 1, but for months and a short last step."""
        return np.diff(np.minimum(self.edges, self.end)) / self.length

    def index(self, times: np.ndarray) -> np.ndarray:
        """The step of each time, or −1 outside the period."""
        _require_same_kind(times, self.edges, "times")
        position = (times - self.edges[0]) / self.length
        marks = (self.edges - self.edges[0]) / self.length
        found = np.searchsorted(marks, position + _ON_THE_EDGE, "right") - 1
        within = position + _ON_THE_EDGE < (self.end - self.edges[0]) / self.length
        return np.where(within & (found < len(self)), found, -1)

    def select(self, step: Any) -> Any:
        """The numbers of some steps, given as numbers, a slice or dates."""
        given = np.asarray(step)
        if isinstance(step, slice) or given.dtype.kind in "iub":
            try:
                return np.arange(len(self))[step if isinstance(step, slice) else given]
            except (IndexError, TypeError) as error:
                raise ModelError(f"there are {len(self)} steps, so no step {step!r}") from error
        if given.dtype.kind == "f":
            raise ModelError(f"step must be a whole number, not {step!r}: see steps.index(times)")
        found = self.index(as_times(given))
        if (found < 0).any():
            raise ModelError(f"{step!r} is not within {self!r}")
        return found.reshape(given.shape)[()]

    def needed_for(self, times: np.ndarray) -> int:
        """How many further steps hold all of `times`; at least one."""
        times = times[~np.isnan(times)]
        if not times.size:
            return 1
        _require_same_kind(times, self.edges, "times")
        if times.max() < self.edges[-1]:
            return 1
        enough = self.following(int((times.max() - self.edges[-1]) / self.length) + 2)
        return int(enough.index(times).max()) + 1

    def following(self, count: int) -> "Steps":
        """The next `count` whole steps."""
        require_at_most(count, MAX_STEPS, "steps", "ask for fewer")
        edges = _edges(self.edges[-1], self.length, self.months, count + 1)
        return Steps(edges, edges[-1], self.length, self.months)

    def last(self) -> "Steps":
        """The last step alone."""
        return Steps(self.edges[-2:], self.end, self.length, self.months)

    def __repr__(self) -> str:
        ends = np.array([self.edges[0], self.end])
        first, last = np.datetime_as_string(ends, "auto") if ends.dtype.kind == "M" else ends
        return f"Steps({len(self)} from {first} to {last})"


def as_times(times: Any) -> np.ndarray:
    """Times as floats with NaN, or as UTC dates with NaT, where they are missing."""
    values = np.atleast_1d(np.asarray(times))
    if values.ndim != 1:
        raise DataError(f"times must be one column, not an array of shape {values.shape}")
    if values.dtype.kind == "M":
        return values.astype(_DATE)
    if values.dtype.kind == "m":
        raise DataError("times are durations: add the starting date, or divide by a unit of time")
    if values.dtype.kind not in "iuf":
        return _parsed(values)
    return np.where(np.isfinite(values), values, np.nan).astype(float)


def _parsed(values: np.ndarray) -> np.ndarray:
    import pandas as pd

    column = pd.Series(values, dtype=object).replace("", None)
    if pd.api.types.infer_dtype(column) in ("integer", "floating", "mixed-integer-float", "empty"):
        return as_times(column.to_numpy(dtype=float, na_value=np.nan))
    dates = pd.to_datetime(column, format="ISO8601", utc=True, errors="coerce")
    unread = np.flatnonzero(dates.isna() & column.notna())
    if unread.size:
        raise DataError(
            f"{unread.size:,} times are not dates like 2004-01-31; the first is row {unread[0]}, "
            f"{column[unread[0]]!r}. Convert them to dates or numbers first"
        )
    return dates.dt.tz_localize(None).to_numpy().astype(_DATE)


def _one_time(value: Any, like: np.ndarray, name: str) -> Any:
    time = as_times([value])
    _require_same_kind(time, like, name)
    if np.isnan(time[0]):
        raise DataError(f"{name} must be a time, not {value!r}")
    return time[0]


def _require_same_kind(times: np.ndarray, like: np.ndarray, name: str) -> None:
    if times.dtype.kind != like.dtype.kind:
        kind = "dates" if like.dtype.kind == "M" else "numbers"
        raise DataError(f"the events' times are {kind}, and {name} must be given as {kind} too")


def _step_length(step: Any, dated: bool) -> tuple[Any, int]:
    if not dated:
        if hasattr(step, "days") or isinstance(step, np.timedelta64):
            step = str(step)
        return positive(step, "the times are numbers, so step (in their unit)"), 0
    calendar = re.fullmatch(r"\s*([1-9]\d{0,3})?\s*([A-Za-z]+?)s?\s*", str(step))
    if calendar and calendar[2] in _MONTHS_IN:
        months = int(calendar[1] or 1) * _MONTHS_IN[calendar[2]]
        return months * _MEAN_MONTH, months
    import pandas as pd

    text = f"1{step}" if calendar and not calendar[1] else step
    if isinstance(text, str):  # pandas is dropping these two spellings
        text = re.sub(r"(?<![A-Za-z])[dw]\b", lambda unit: unit[0].upper(), text)
    try:
        if not re.search("[A-Za-z:]", str(text)):
            raise ValueError("no unit")
        length = pd.Timedelta(text).to_timedelta64().astype("timedelta64[us]")
    except (ValueError, OverflowError):
        length = np.timedelta64("NaT", "us")
    if not length > np.timedelta64(0, "us"):
        raise ModelError(
            f'the times are dates, so step must be a length of time such as "12h", "7D", "1M" '
            f'or "1Y", not {step!r}'
        )
    return length, 0


def _edges(first: Any, length: Any, months: int, count: int) -> np.ndarray:
    if months:
        return (first.astype("datetime64[M]") + months * np.arange(count)).astype(_DATE)
    return first + length * np.arange(count)
