"""Paths in continuous time, and the views of them that factors attach to."""

import datetime
from dataclasses import dataclass
from typing import Any

import numpy as np

from epgraph.arrays import Array, as_float, require_count
from epgraph.errors import DataError, ModelError
from epgraph.graph.variable import Variable
from epgraph.graph.view import View

_UNITS = ("W", "D", "h", "m", "s", "ms")


class Process:
    """A path of `dim` components from `t0` to `t1`, which are numbers or dates.

    With dates, time is counted from `t0` in `unit`s ("W", "D", "h", "m", "s" or "ms"). That
    count is the t that drifts and losses are given, and rates are per unit.
    """

    domain = "real"
    labels: tuple[str, ...] | None = None
    """The names of the components, which `Reactions` takes from its species."""

    def __init__(self, graph: Any, name: str, dim: int, t0: Any, t1: Any, unit: str = "D") -> None:
        self.graph, self.name, self.unit = graph, name, unit
        self.dim = require_count(dim, f"the dimension of '{name}'")
        if unit not in _UNITS:
            raise ModelError(f"the unit of '{name}' must be one of {_UNITS}, not {unit!r}")
        if np.ndim(t0) or np.ndim(t1) or _is_dated(t0) != _is_dated(t1):
            raise ModelError(f"t0 and t1 of '{name}' must be two numbers or two dates")
        self.epoch = _dates(t0, f"t0 of '{name}'")[()] if _is_dated(t0) else None
        """The date at which t = 0, or None if times are plain numbers."""
        self.t0, self.t1 = float(self._numbers(t0)), float(self._numbers(t1))
        if self.t1 <= self.t0:
            raise ModelError(f"'{name}' must end after it starts, but t0 is {t0} and t1 is {t1}")

    def __repr__(self) -> str:
        return f"<process '{self.name}', dim {self.dim}, {self._span}>"

    @property
    def _span(self) -> str:
        return f"from {self.describe(self.t0)} to {self.describe(self.t1)}"

    @property
    def grid(self) -> Array:
        """201 evenly spaced times, at which `post[name]` and `post.sample` give the path."""
        return np.linspace(self.t0, self.t1, 201)

    @property
    def loc(self) -> "_Components":
        """`x.loc["prey"]` is that species at the times of `grid`, as in `post["x", "prey"]`."""
        return _Components(self)

    def at(self, times: Any) -> "Snapshot":
        """The state at one time, shaped (dim,), or at many, shaped (len(times), dim).

        Times may come in any order and may repeat. At the time of an event, the state is the
        one after it.
        """
        if np.size(times) == 0:
            raise DataError(f"'{self.name}'.at needs at least one time, and was given none")
        return Snapshot(self, self.clock(times))

    def during(self, start: Any, end: Any) -> "Stretch":
        """The path from `start` to `end`, for a `PathLoss`."""
        first, last = self.clock(start), self.clock(end)
        if first.ndim or last.ndim or last <= first:
            raise ModelError(
                f"a stretch of '{self.name}' needs two times, the earlier first, "
                f"not {start} and {end}"
            )
        return Stretch(self, float(first), float(last))

    def clock(self, times: Any) -> Array:
        """Times or dates as numbers on the process's own clock; they must lie within it."""
        numbers = self._numbers(times)
        rounding = 4 * np.spacing(max(abs(self.t0), abs(self.t1)))
        outside = np.flatnonzero((numbers < self.t0 - rounding) | (numbers > self.t1 + rounding))
        if outside.size:
            entry = f" (entry {outside[0]}; {outside.size} in all)" if numbers.ndim else ""
            raise DataError(
                f"the time {self.describe(numbers.flat[outside[0]])}{entry} is outside "
                f"'{self.name}', which runs {self._span}: widen t0 and t1"
            )
        return np.asarray(np.clip(numbers, self.t0, self.t1))

    def dates(self, times: Array) -> Array:
        """Times on the process's clock as dates, if it has dates; otherwise as they are."""
        if self.epoch is None:
            return times
        return self.epoch + np.rint(times * self._microseconds).astype("timedelta64[us]")

    def declaration(self) -> dict[str, Any]:
        """The arguments that make this process again, and its labels."""
        t0, t1 = self.dates(np.array([self.t0, self.t1]))
        return {"dim": self.dim, "t0": t0, "t1": t1, "unit": self.unit, "labels": self.labels}

    def describe(self, time: float) -> str:
        """A time on the process's clock, written as the user would write it."""
        if self.epoch is None or abs(time * self._microseconds) > 1e18:
            return f"{time:.12g}"
        return str(np.datetime_as_string(self.dates(np.array(time)), unit="auto"))

    @property
    def _microseconds(self) -> float:
        return float(np.timedelta64(1, self.unit) / np.timedelta64(1, "us"))  # type: ignore[call-overload]

    def _numbers(self, times: Any) -> Array:
        what = f"the times of '{self.name}'"
        if np.asarray(times).dtype.kind == "m":
            raise DataError(f"{what} are durations: add them to a date, or divide by a unit")
        if not _is_dated(times):
            return as_float(times, what)
        if self.epoch is None:
            raise DataError(f"{what} must be numbers, as its t0 and t1 are; or make those dates")
        return np.asarray((_dates(times, what) - self.epoch).astype(float) / self._microseconds)


class Snapshot(Variable):
    """A process at some `times`. It serves as a variable, though the graph does not list it."""

    def __init__(self, process: Process, times: Array) -> None:
        super().__init__(process.graph, process.name, (*times.shape, process.dim), "real")
        self.process = process
        self.times = times.reshape(-1)


@dataclass(frozen=True)
class _Components:
    process: Process

    def __getitem__(self, label: str) -> View:
        x, labels = self.process, self.process.labels or ()
        if label not in labels:
            known = ", ".join(labels) or "none that are named"
            raise ModelError(f"'{x.name}' has no species {label!r}; it has {known}")
        return x.at(x.grid)[:, labels.index(label)]


@dataclass(frozen=True)
class Stretch:
    """A process between two times on its clock."""

    process: Process
    start: float
    end: float


def _is_dated(times: Any) -> bool:
    array = np.asarray(times)
    dated = (str, datetime.date, np.datetime64)
    return array.dtype.kind == "M" or (array.size > 0 and isinstance(array.flat[0], dated))


def _dates(times: Any, what: str) -> Array:
    """Dates in microseconds; those with a time zone become UTC."""
    import pandas as pd

    array = np.asarray(times)
    dates = pd.to_datetime(array.reshape(-1), utc=True, format="ISO8601", errors="coerce")
    for entry in np.flatnonzero(dates.isna())[:1]:
        raise DataError(
            f"{what} must be numbers, or dates such as 2020-03-25, "
            f"but entry {entry} is '{array.flat[entry]}'"
        )
    return dates.tz_localize(None).to_numpy("datetime64[us]").reshape(array.shape)
