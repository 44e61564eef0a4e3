"""From a table of events to counts at the nodes, with every row accounted for.

The likelihood of a Poisson process is exp(−∫λ) ∏ λ(sᵢ). With the integral taken at the nodes,
and log λ interpolated between them, it is a product of Poisson terms: a node's count is the sum
of its basis function over the events, and its exposure is its integration weight (Simpson,
Illian, Lindgren, Sørbye and Rue, 2016).
"""

from collections.abc import Sized
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from epgraph.arrays import Array
from epgraph.compiling.kernels import chunks
from epgraph.errors import DataError, DataWarning, ModelError, warn
from epgraph.lgcp.geometry.space import Space
from epgraph.lgcp.geometry.window import as_points, describe_bounds
from epgraph.lgcp.models.steps import Steps
from epgraph.limits import MAX_EVENTS, require_at_most, require_memory
from epgraph.resolution import NOTICEABLE, check_resolution, resolution
from epgraph.times import Length, Time, Times, as_times

_BYTES_PER_STATE = 150  # the least that inference needs for one node at one step
_EVENTS_AT_ONCE = 1_000_000  # bounds the memory of their basis matrix


@dataclass(frozen=True, eq=False)
class EventTally:
    """What became of each row.

    Attributes:
        kept: which rows were used.
        dropped: how many were not, by reason; a row counts under the first that applies.
        xy: the locations that were used.
        step: the step of each, in a space-time model.
    """

    kept: Array
    dropped: dict[str, int]
    xy: Array
    step: Array | None = None

    @property
    def read(self) -> int:
        """The number of rows given."""
        return len(self.kept)

    @property
    def used(self) -> int:
        """The number of events in the model."""
        return len(self.xy)

    @property
    def reasons(self) -> list[str]:
        """Each reason for which rows were left out, with their number."""
        return [f"{reason}: {n:,}" for reason, n in self.dropped.items() if n]

    def __repr__(self) -> str:
        return "; ".join([f"{self.used:,} of {self.read:,} events used", *self.reasons])


@dataclass(frozen=True, eq=False)
class Binned:
    """Events as counts at the nodes of a space: shape (n,), or (T, n) with steps."""

    space: Space
    events: EventTally
    steps: Steps | None = None

    @cached_property
    def counts(self) -> Array:
        """The sum of each node's basis function over the events."""
        space, events, steps = self.space, self.events, self.steps
        counts = np.zeros((1 if steps is None else len(steps), space.size))
        for rows in chunks(events.used, _EVENTS_AT_ONCE):
            basis = space.basis(events.xy[rows]).tocoo()
            step = 0 if events.step is None else events.step[rows][basis.row]
            np.add.at(counts, (step, basis.col), basis.data)
        counts[:, space.weights == 0] = 0  # only rounding puts anything there
        return counts[0] if steps is None else counts

    @property
    def exposure(self) -> Array:
        """Area, or area × steps, behind each count."""
        weights = self.space.weights
        return weights if self.steps is None else np.outer(self.steps.shares, weights)

    @property
    def log_rate(self) -> float:
        """The log of the average intensity."""
        return float(np.log(self.events.used / self.exposure.sum()))


def bin_in_space(xy: ArrayLike, space: Space) -> Binned:
    """Bin a point pattern."""
    points = _points(xy, space)
    return Binned(space, _tally(points, _faults(points, space), space))


def bin_in_time(
    xy: ArrayLike, times: Times, space: Space, step: Length, start: Time | None, end: Time | None
) -> Binned:
    """Bin events by node and step."""
    points = _points(xy, space)
    given, times = np.atleast_1d(np.asarray(times)), _times(times, points)
    faults = _faults(points, space, times)
    usable = ~np.any(list(faults.values()), axis=0)
    if not usable.any():
        _tally(points, faults, space)  # raises, with the reasons
    steps = Steps.covering(times[usable], step, start, end, resolution(given[usable]))
    if len(steps) < 2:
        raise ModelError(f"{steps!r} is a single step: use a shorter one, or a spatial model")
    return _by_step(points, times, faults, space, steps)


def bin_in_steps(xy: ArrayLike, times: Times, space: Space, steps: Steps) -> Binned:
    """Bin events, of which there may be none, into given steps."""
    points = as_points(xy)
    times = _times(times, points) if len(points) else steps.edges[:0]
    return _by_step(points, times, _faults(points, space, times), space, steps)


def _by_step(
    points: Array, times: Array, faults: dict[str, Array], space: Space, steps: Steps
) -> Binned:
    require_memory(
        _BYTES_PER_STATE * len(steps) * space.size,
        f"a model of {len(steps):,} steps and {space.size:,} nodes",
        "use a longer step or fewer nodes",
    )
    index = steps.index(times)
    events = _tally(points, faults | {"outside the period": index < 0}, space, index)
    return Binned(space, events, steps)


def _points(xy: ArrayLike, space: Space) -> Array:
    if not isinstance(space, Space):
        raise ModelError(
            f"space must be a lgcp.Grid or a lgcp.Mesh, not a {type(space).__name__}: "
            "for a window, use lgcp.Grid(window, 64)"
        )
    if isinstance(xy, Sized):
        require_at_most(len(xy), MAX_EVENTS, "events", "thin them, or split the window")
    points = as_points(xy)
    if len(points) == 0:
        raise DataError("the table of events is empty: a model needs at least one event")
    _check_places(xy, points, space)
    return points


def _check_places(xy: ArrayLike, points: Array, space: Space) -> None:
    spacing = np.sqrt(np.prod(np.ptp(space.points, axis=0)) / space.size)
    if spacing and (gap := resolution(xy)) > NOTICEABLE * spacing:
        # A stray row, such as a fill value of 1e38, says nothing about the rest.
        gap *= min(1.0, np.abs(space.points).max() / np.abs(points[np.isfinite(points)]).max())
        check_resolution(gap, "the events' coordinates", spacing, "the spacing of the nodes")


def _times(times: Times, points: Array) -> Array:
    times = as_times(times)
    if len(times) != len(points):
        raise DataError(f"there are {len(points):,} locations but {len(times):,} times")
    return times


def _faults(points: Array, space: Space, times: Array | None = None) -> dict[str, Array]:
    faults: dict[str, Array] = {"no coordinates": np.any(~np.isfinite(points), axis=1)}
    if times is not None:
        faults["no time"] = np.isnan(times)
    return faults | {"outside the window": ~space.window.contains(points)}


def _tally(
    points: Array, faults: dict[str, Array], space: Space, step: Array | None = None
) -> EventTally:
    kept = np.ones(len(points), dtype=bool)
    dropped = {}
    for reason, rows in faults.items():
        dropped[reason] = int(np.count_nonzero(rows & kept))
        kept &= ~rows
    events = EventTally(kept, dropped, points[kept], None if step is None else step[kept])
    if events.read and not events.used:
        if not dropped["outside the window"]:
            raise DataError(repr(events))
        placed = points[~faults["no coordinates"]]
        raise DataError(
            f"{events!r}. The events have {describe_bounds([placed.min(0), placed.max(0)])}, and "
            f"the window {describe_bounds(space.window.geometry.bounds)}: check the units, and "
            "the order of x and y"
        )
    if events.used < events.read:
        warn(f"{events!r} (the first row left out is {np.argmin(kept)})", DataWarning)
    return events
