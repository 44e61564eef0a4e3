"""Paths in continuous time, and the views of them that factors attach to."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from epgraph.arrays import Array, as_float, require_count
from epgraph.errors import DataError, ModelError
from epgraph.graph.variable import Variable
from epgraph.graph.view import View
from epgraph.resolution import check_resolution, check_times, resolution
from epgraph.times import MICROSECONDS_IN, Time, Times, is_dated, iso_dates

if TYPE_CHECKING:
    from epgraph.graph.factor_graph import FactorGraph

_GRID_POINTS = 201  # 200 intervals: a smooth plot, at round shares of the span


class Process:
    """A path of `dim` components from `t0` to `t1`, which are numbers or dates.

    With dates, time is counted from `t0` in `unit`s ("W", "D", "h", "m", "s" or "ms"). That
    count is the t that drifts and losses are given, and rates are per unit.
    """

    domain, is_discrete = "real", False
    labels: tuple[str, ...] | None = None
    """The names of the components, which `Reactions` takes from its species."""

    def __init__(
        self, graph: FactorGraph, name: str, dim: int, t0: Time, t1: Time, unit: str = "D"
    ) -> None:
        self.graph, self.name, self.unit = graph, name, unit
        self.dim = require_count(dim, f"the dimension of '{name}'")
        if unit not in (units := tuple(MICROSECONDS_IN)):
            raise ModelError(f"the unit of '{name}' must be one of {units}, not {unit!r}")
        if np.asarray(t0).ndim or np.asarray(t1).ndim or is_dated(t0) != is_dated(t1):
            raise ModelError(f"t0 and t1 of '{name}' must be two numbers or two dates")
        self.epoch = _dates(t0, f"t0 of '{name}'")[()] if is_dated(t0) else None
        """The date at which t = 0, or None if times are plain numbers."""
        self.t0, self.t1 = float(self._numbers(t0)), float(self._numbers(t1))
        if self.t1 <= self.t0:
            raise ModelError(f"'{name}' must end after it starts, but t0 is {t0} and t1 is {t1}")
        self._rounding = max(resolution(t0), resolution(t1))
        check_resolution(self._rounding, f"t0 and t1 of '{name}'", self.t1 - self.t0, "its span")

    def __repr__(self) -> str:
        return f"<process '{self.name}', dim {self.dim}, {self._span}>"

    @property
    def _span(self) -> str:
        return f"from {self.describe(self.t0)} to {self.describe(self.t1)}"

    @property
    def grid(self) -> Array:
        """201 evenly spaced times, at which `post[name]` and `post.sample` give the path."""
        return np.linspace(self.t0, self.t1, _GRID_POINTS)

    @property
    def loc(self) -> _Components:
        """`x.loc["prey"]` is that species at the times of `grid`, as in `post["x", "prey"]`."""
        return _Components(self)

    def at(self, times: Times) -> Snapshot:
        """The state at one time, shaped (dim,), or at many, shaped (len(times), dim).

        Times may come in any order and may repeat. At the time of an event, the state is the
        one after it.
        """
        if np.asarray(times).size == 0:
            raise DataError(f"'{self.name}'.at needs at least one time, and was given none")
        return Snapshot(self, self.clock(times))

    def during(self, start: Time, end: Time) -> Stretch:
        """The path from `start` to `end`, for a `PathLoss`."""
        first, last = self.clock(start), self.clock(end)
        if first.ndim or last.ndim or last <= first:
            raise ModelError(
                f"a stretch of '{self.name}' needs two times, the earlier first, "
                f"not {start} and {end}"
            )
        return Stretch(self, float(first), float(last))

    def clock(self, times: Times) -> Array:
        """Times or dates as numbers on the process's own clock; they must lie within it."""
        numbers = self._numbers(times)
        check_times(times, f"the times of '{self.name}'", self.t1 - self.t0)
        rounding = 4 * np.spacing(max(abs(self.t0), abs(self.t1)))
        rounding = max(rounding, resolution(times), self._rounding)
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
        return self.epoch + np.rint(times * MICROSECONDS_IN[self.unit]).astype("timedelta64[us]")

    def declaration(self) -> dict[str, Any]:
        """The arguments that make this process again, and its labels."""
        t0, t1 = self.dates(np.array([self.t0, self.t1]))
        return {"dim": self.dim, "t0": t0, "t1": t1, "unit": self.unit, "labels": self.labels}

    def describe(self, time: float) -> str:
        """A time on the process's clock, written as the user would write it."""
        if self.epoch is None or abs(time * MICROSECONDS_IN[self.unit]) > 1e18:
            return f"{time:.12g}"
        return str(np.datetime_as_string(self.dates(np.array(time)), unit="auto"))

    def _numbers(self, times: Times) -> Array:
        what = f"the times of '{self.name}'"
        if np.asarray(times).dtype.kind == "m":
            raise DataError(f"{what} are durations: add them to a date, or divide by a unit")
        if not is_dated(times):
            return as_float(times, what)
        if self.epoch is None:
            raise DataError(f"{what} must be numbers, as its t0 and t1 are; or make those dates")
        elapsed = _dates(times, what) - self.epoch
        return np.asarray(elapsed.astype(float) / MICROSECONDS_IN[self.unit])


class Snapshot(Variable):
    """A process at some `times`. It serves as a variable, though the graph does not list it."""

    def __init__(self, process: Process, times: Array) -> None:
        super().__init__(process.graph, process.name, (*times.shape, process.dim), "real")
        self.process = process
        self.times = times.reshape(-1)

    def _value_in(self, values: Any) -> Any:
        own = values[self.name]
        return own.at(self.times) if isinstance(own, PathValues) else own


@dataclass(frozen=True)
class PathValues:
    """A value of a process for all of its snapshots: (..., times, dim), at sorted `times`."""

    times: Array
    values: Array

    def at(self, times: Array) -> Array:
        return self.values[..., np.searchsorted(self.times, times), :]

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, points: Any) -> PathValues:
        return PathValues(self.times, self.values[points])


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


def _dates(times: Times, what: str) -> Array:
    dates = iso_dates(array := np.asarray(times))
    for entry in np.flatnonzero(np.isnat(dates))[:1]:
        raise DataError(
            f"{what} must be numbers, or dates such as 2020-03-25, "
            f"but entry {entry} is '{array.flat[entry]}'"
        )
    return dates
