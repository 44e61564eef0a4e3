"""The rate equations at many values of the parameters.

Points that share their breaks are solved as one system, whose Jacobian is banded, so that the cost
of calling from Python is shared. LSODA bounds the largest error, so each point keeps its own
tolerance. A batch that fails is split, until the points at fault stand alone.
"""

import contextlib
import itertools

import numpy as np
from scipy.integrate import odeint

from epgraph.arrays import Array
from epgraph.compiling.kernels import chunks
from epgraph.errors import InferenceError
from epgraph.kinetics.equations import path
from epgraph.kinetics.equations.system import (
    ABSOLUTE,
    RELATIVE,
    Slope,
    System,
    better_sizes,
    solving,
)
from epgraph.runtime.interrupts import checkpoint

_UNKNOWNS = 512  # in a batch: more would share the calls no better, and all take the shortest step
_MAX_STEPS = 20_000  # between two times
_WORK_ALONE = path.MAX_WORK / 8  # one hopeless point must not hold up thousands


class _Broken(Exception):
    """A slope was not finite, the work ran out, or the solver gave up."""


_FAILURES = _Broken, InferenceError


def solve_each(system: System, times: Array, t0: float, initial: Array, parameters: Array) -> Array:
    """The amounts (points, times, species), at sorted times; NaN for a point that fails."""
    amounts = np.full((len(parameters), len(times), len(system.species)), np.nan)
    usable = np.flatnonzero(np.isfinite(np.hstack([initial, parameters])).all(axis=1))
    if len(system.watch[0].outputs) or not system.species:
        waiting, alone = [], list(usable)
    else:
        waiting, alone = _batches(system, parameters, usable), []
    while waiting:
        checkpoint()
        rows = waiting.pop()
        slope = Slope(system, parameters[rows])
        try:
            amounts[rows] = _solve(slope, times, t0, initial[rows], parameters[rows])
        except _FAILURES:
            if len(rows) > 1:
                waiting += np.array_split(rows, min(len(rows), 4))
            elif not slope.exploded:
                alone.append(rows[0])
    for row in alone:
        with contextlib.suppress(InferenceError):
            found = path.solve(system, t0, times[-1], initial[row], parameters[row], _WORK_ALONE)
            amounts[row] = found(times)
    amounts[~np.isfinite(amounts).all(axis=(1, 2))] = np.nan
    return amounts


def _batches(system: System, parameters: Array, rows: Array) -> list[Array]:
    timing = system.switches.parameters.union(*(e.time.names for e in system.definition.events))
    columns = [i for i, key in enumerate(system.parameters) if key in timing]
    groups: dict[bytes, list[int]] = {}
    for row, key in zip(rows, parameters[rows][:, columns], strict=True):
        groups.setdefault(key.tobytes(), []).append(row)
    length = max(1, _UNKNOWNS // len(system.species))
    return [np.array(same[part]) for same in groups.values() for part in chunks(len(same), length)]


def _solve(slope: Slope, times: Array, t0: float, initial: Array, parameters: Array) -> Array:
    with solving():
        sizes, slope.broken = slope.sizes(t0, times[-1] - t0, initial), -1
        amounts = _march(slope, times, t0, initial, parameters, sizes)
        peaks = np.maximum(abs(initial), abs(amounts).max(axis=1))
        if (better := better_sizes(sizes, peaks)) is not None:
            with contextlib.suppress(*_FAILURES):  # rounding error has no digits to find
                return _march(slope, times, t0, initial, parameters, better)
        return amounts


def _march(
    slope: Slope, times: Array, t0: float, state: Array, parameters: Array, sizes: Array
) -> Array:
    system, t1 = slope.system, times[-1]
    values = dict(zip(system.parameters, parameters[0].tolist(), strict=True))
    edges, events = np.unique([t0, *system.breaks(t0, t1, values), t1]), system.event_times(values)
    amounts = np.empty((len(times), *state.shape))
    band = state.shape[1] - 1 if len(state) > 1 else None
    longest = system.longest_step(t1 - t0)

    def checked(time: float, flat: Array) -> Array:
        slopes = slope(time, flat)
        if slope.broken >= 0 or slope.calls * system.cost > _WORK_ALONE:
            raise _Broken
        return slopes

    for start, end in itertools.pairwise([*edges, t1]):
        state = system.after_events(start, events == start, state, parameters)
        amounts[times >= start] = state
        if end > start:
            within = (start < times) & (times < end)
            slope.confine(start, end)
            found, report = odeint(
                checked,
                state.ravel(),
                np.array([start, *times[within], end]) - start,
                rtol=RELATIVE,
                atol=ABSOLUTE * sizes.ravel(),
                ml=band,
                mu=band,
                tcrit=[end - start],
                hmax=longest if longest < np.inf else 0.0,
                mxstep=_MAX_STEPS,
                tfirst=True,
                full_output=True,
            )
            if report["message"] != "Integration successful.":
                raise _Broken
            found = found.reshape(-1, *state.shape)
            amounts[within], state = found[1:-1], found[-1]
    return amounts.swapaxes(0, 1)
