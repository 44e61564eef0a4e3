"""Cut time into steps. Times are numbers or dates; dates may also step by calendar months."""

import datetime
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np

from epgraph.errors import DataError, ModelError
from epgraph.limits import MAX_STEPS, positive, require_at_most
from epgraph.resolution import NOTICEABLE, check_resolution
from epgraph.times import DATE, Length, Time, as_times, calendar_length

_ON_THE_EDGE = 1e-9  # of a step: the rounding of the arithmetic here
_LEAST_GAP = 1e-6  # of a step: keeps the last event inside the period, well clear of that rounding


@dataclass(frozen=True, eq=False)
class Steps:
    """Consecutive intervals of time, each closed on the left.

    Attributes:
        edges: their boundaries, one more than there are steps.
        end: when observation stopped, perhaps part of the way through the last step.
        length: the length of a step (the mean length, for months).
        months: the calendar months in a step, or 0.
        slack: a time within this share of a step below an edge is on it, but for rounding.
    """

    edges: np.ndarray
    end: Any
    length: Any
    months: int = 0
    slack: float = _ON_THE_EDGE

    @classmethod
    def covering(
        cls,
        times: np.ndarray,
        step: Length,
        start: Time | None,
        end: Time | None,
        rounding: float = 0.0,
    ) -> "Steps":
        """Steps from the first of `times` to one typical gap after the last, unless told.

        `rounding` is the `resolution` of the times as the user gave them.
        """
        length, months = _step_length(step, dated=times.dtype.kind == "M")
        first = times.min() if start is None else _one_time(start, times, "start")
        if months:
            first = first.astype("datetime64[Y]" if months % 12 == 0 else "datetime64[M]")
            first = first.astype(DATE)
        last = times.max() if end is None else _one_time(end, times, "end")
        if last < first or (last == first and end is not None):
            raise DataError(f"the period from {first} to {last} is empty: check start and end")
        span = (last - first) / length
        way_out = "use a longer step, or start= and end= to leave out stray times"
        slack = _slack(rounding, length)
        if not span < 2 * MAX_STEPS:  # too many even to make their edges, and count those
            require_at_most(np.floor(span) + 1, MAX_STEPS, f"steps from {first} to {last}", way_out)
        edges = _edges(first, length, months, int(span) + 3)
        count = int(np.count_nonzero((last - edges) / length > (-slack if end is None else slack)))
        require_at_most(count, MAX_STEPS, f"steps from {first} to {last}", way_out)
        if end is None:
            gaps, least = np.diff(np.unique(times)), max(_LEAST_GAP, 4 * slack) * length
            gap = np.maximum(np.median(gaps), least) if gaps.size else 2 * length
            last = min(last + gap, edges[count])
        return cls(edges[: max(count, 1) + 1], last, length, months, slack)

    def __len__(self) -> int:
        return len(self.edges) - 1

    @property
    def shares(self) -> np.ndarray:
        """The time observed in each step, in steps: 1, but for months and a short last step."""
        return np.diff(np.minimum(self.edges, self.end)) / self.length

    def within(self, length: Length, name: str) -> float:
        """How many steps there are in a length of time."""
        try:
            return float(_step_length(length, dated=self.edges.dtype.kind == "M")[0] / self.length)
        except ModelError as error:
            raise ModelError(str(error).replace("so step", f"so {name}")) from None

    def index(self, times: np.ndarray) -> np.ndarray:
        """The step of each time, or −1 outside the period."""
        _require_same_kind(times, self.edges, "times")
        position = (times - self.edges[0]) / self.length
        marks = (self.edges - self.edges[0]) / self.length
        found = np.searchsorted(marks, position + self.slack, "right") - 1
        within = position + self.slack < (self.end - self.edges[0]) / self.length
        return np.where(within & (found < len(self)), found, -1)

    def select(self, step: Any) -> Any:
        """The numbers of some steps, given as numbers or dates, or a slice of either."""
        if isinstance(step, slice):
            start, stop = (
                end if end is None or isinstance(end, Integral) else self.select(end)
                for end in (step.start, step.stop)
            )
            step = slice(start, stop, step.step)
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
        return Steps(edges, edges[-1], self.length, self.months, self.slack)

    def __repr__(self) -> str:
        ends = np.array([self.edges[0], self.end])
        first, last = np.datetime_as_string(ends, "auto") if ends.dtype.kind == "M" else ends
        return f"Steps({len(self)} from {first} to {last})"


def _slack(rounding: float, length: Any) -> float:
    """A time and the first edge are each rounded. Where that is gross, nothing can make it good."""
    if not rounding:
        return _ON_THE_EDGE
    check_resolution(rounding, "the events' times", length, "a step")
    return _ON_THE_EDGE + (2 * rounding / length if rounding <= NOTICEABLE * length else 0.0)


def _one_time(value: Time, like: np.ndarray, name: str) -> Any:
    time = as_times([value])
    _require_same_kind(time, like, name)
    if np.isnan(time[0]):
        raise DataError(f"{name} must be a time, not {value!r}")
    return time[0]


def _require_same_kind(times: np.ndarray, like: np.ndarray, name: str) -> None:
    if times.dtype.kind != like.dtype.kind:
        kind = "dates" if like.dtype.kind == "M" else "numbers"
        raise DataError(f"the events' times are {kind}, and {name} must be given as {kind} too")


def _step_length(step: Length, dated: bool) -> tuple[Any, int]:
    if dated:
        return calendar_length(step)
    step = str(step) if isinstance(step, datetime.timedelta | np.timedelta64) else step
    return positive(step, "the times are numbers, so step (in their unit)"), 0


def _edges(first: Any, length: Any, months: int, count: int) -> np.ndarray:
    if months:
        return (first.astype("datetime64[M]") + months * np.arange(count)).astype(DATE)
    return first + length * np.arange(count)
