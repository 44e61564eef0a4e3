"""All the readings at one time, and how large they could be outside a box."""

from functools import cached_property

import numpy as np

from epgraph.arrays import Array
from epgraph.backbones.master.jumps import LARGEST_COUNT, Jumps
from epgraph.backbones.master.readings import Reading
from epgraph.errors import ModelError

_FAR = np.unique(np.geomspace(1, LARGEST_COUNT, 400).astype(np.int64))
_PROBES = np.union1d(np.arange(512), _FAR)
_NOTHING = 700.0  # so far below the greatest log weight, a weight underflows


class Profile:
    """The readings of one count alone, at all small values, many large ones, and their peaks."""

    def __init__(self, readings: list[Reading], column: int) -> None:
        self._readings, self._column = readings, column
        peaks = np.zeros(0)
        for reading in readings:
            slope = reading.matrix[:, column]
            gaps = [slope @ (mark - reading.affine.offset) for mark in reading.landmarks]
            peaks = np.append(peaks, np.divide(gaps, slope @ slope))
        peaks = peaks[(peaks > 500) & (peaks < LARGEST_COUNT)].astype(np.int64)
        self.counts = (
            np.union1d(_PROBES, peaks[:, None] + np.arange(-2, 4)) if len(peaks) else _PROBES
        )
        self.logs = _finite(self.at(self.counts))
        self.top = float(self.logs.max())
        inside = np.flatnonzero(self.logs >= self.top - _NOTHING)
        last = inside[-1] + 1 == len(self.counts)
        self.low = int(self.counts[inside[0] - 1] + 1 if inside[0] else 0)
        self.high = int(LARGEST_COUNT if last else self.counts[inside[-1] + 1] - 1)
        """Beyond `low` and `high` the readings are as good as zero."""

    def at(self, counts: Array) -> Array:
        states = np.zeros((len(counts), self._readings[0].matrix.shape[1]))
        states[:, self._column] = counts
        with np.errstate(invalid="ignore"):
            return np.sum([reading(states) for reading in self._readings], axis=0)

    def top_beyond(self, count: int, above: bool) -> float:
        if above:
            return float(self.logs[np.searchsorted(self.counts, count + 1, "right") - 1 :].max())
        return float(self.logs[: np.searchsorted(self.counts, count - 1) + 1].max())


class Likelihood:
    """The product of some readings."""

    def __init__(self, readings: list[Reading], jumps: Jumps) -> None:
        self.readings, self._jumps = readings, jumps
        self._groups: dict[tuple[int, ...], list[Reading]] = {}
        for reading in readings:
            self._groups.setdefault(reading.columns, []).append(reading)

    @property
    def label(self) -> str:
        return " and ".join(list(dict.fromkeys(reading.label for reading in self.readings))[:4])

    @cached_property
    def profiles(self) -> dict[int, Profile]:
        alone = {columns[0]: own for columns, own in self._groups.items() if len(columns) == 1}
        return {column: Profile(own, column) for column, own in alone.items()}

    def weigh(self, states: Array) -> tuple[Array, float]:
        """The log weight of each state, and an estimate of the greatest that any could have."""
        total, top = np.zeros(len(states)), 0.0
        for columns, own in self._groups.items():
            with np.errstate(invalid="ignore"):
                if len(columns) == 1:
                    counts, profile = states[:, columns[0]], self.profiles[columns[0]]
                    low, high = int(counts.min()), int(counts.max())
                    few = high - low < len(counts)
                    logs = (
                        profile.at(np.arange(low, high + 1))[counts - low]
                        if few
                        else profile.at(counts)
                    )
                    top += max(profile.top, _finite(logs).max())
                else:
                    logs = np.sum([reading(states) for reading in own], axis=0)
                    top += _top_along_axes(own, states, _finite(logs))
                # What one reading rules out, another need not be defined at.
                total = np.where(np.isneginf(total) | np.isneginf(logs), -np.inf, total + logs)
        for k in np.flatnonzero(~(total < np.inf))[:1]:
            culprit = next(r for r in self.readings if not r(states[k : k + 1])[0] < np.inf)
            raise ModelError(
                f"the log density of {culprit.label} is {total[k]} at "
                f"{self._jumps.describe(states[k])}, which the process can reach by t = "
                f"{self._jumps.process.describe(culprit.time)}: define it at all counts, 0 included"
            )
        return total, top


def _top_along_axes(readings: list[Reading], states: Array, logs: Array) -> float:
    """The greatest among `logs`, and along each count from the best of the `states`."""
    columns = readings[0].columns
    probes = np.tile(states[logs.argmax()].astype(float), (len(columns), len(_PROBES), 1))
    for own, column in zip(probes, columns, strict=True):
        own[:, column] = _PROBES
    flat = probes.reshape(-1, states.shape[1])
    found = _finite(np.sum([r(flat) for r in readings], axis=0)) if columns else logs
    top = max(logs.max(), found.max())
    return float(top) if np.isfinite(top) or not columns else 0.0


def _finite(logs: Array) -> Array:
    return np.where(logs < np.inf, logs, -np.inf)
