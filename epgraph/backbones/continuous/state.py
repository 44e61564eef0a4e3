"""One state vector and one clock for a whole graph.

Processes are stacked, so that a factor may mix them; each stands still outside its own span.
Ordinary variables, such as an offset, are appended as components that never change.
"""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from epgraph.arrays import Array
from epgraph.errors import ModelError
from epgraph.graph import View
from epgraph.graph.process import Process, Snapshot


class Readings(NamedTuple):
    """Affine functions `matrix` x + `offset`, each of the state at one time.

    The shapes are (n,), (n, k, dim) and (n, k).
    """

    time: Array
    matrix: Array
    offset: Array

    def moments(self, mean: Array, cov: Array) -> tuple[Array, Array]:
        """Their means and covariances, given those of the state at each one's time."""
        centre = np.einsum("nkd,nd->nk", self.matrix, mean) + self.offset
        return centre, self.matrix @ cov @ self.matrix.swapaxes(1, 2)

    def take(self, index: Any) -> "Readings":
        return Readings(*(array[index] for array in self))


class StateVector:
    """Where each process and variable lies in the state. The clock starts at 0."""

    def __init__(self, processes: Iterable[Process], variables: Iterable[Any]) -> None:
        self.processes = {process.name: process for process in processes}
        sizes = {name: process.dim for name, process in self.processes.items()}
        self.variables = {variable.name: variable for variable in variables}
        sizes |= {name: variable.size for name, variable in self.variables.items()}
        self.columns, self.dim = {}, 0
        for name, size in sizes.items():
            self.columns[name] = slice(self.dim, self.dim + size)
            self.dim += size
        self.first = next(iter(self.processes.values()))
        starts = {name: self._epoch(p) + p.t0 for name, p in self.processes.items()}
        self._delays = {name: start - min(starts.values()) for name, start in starts.items()}

    def _epoch(self, process: Process) -> float:
        dated = process.epoch is not None
        if dated != (self.first.epoch is not None) or (dated and process.unit != self.first.unit):
            raise ModelError(
                f"'{self.first.name}' and '{process.name}' keep time differently: "
                "give both numbers, or both dates with one unit"
            )
        if not dated:
            return 0.0
        return float((process.epoch - self.first.epoch) / np.timedelta64(1, process.unit))  # type: ignore[call-overload,operator]

    def clock(self, process: Process, times: Any) -> Any:
        """Times of a process, on the common clock."""
        return times - process.t0 + self._delays[process.name]

    def local(self, process: Process, times: Any) -> Any:
        """Times of the common clock, as a process counts them."""
        return times - self._delays[process.name] + process.t0

    def span(self, process: Process) -> tuple[float, float]:
        return self.clock(process, process.t0), self.clock(process, process.t1)

    def describe(self, time: float) -> str:
        """A time of the common clock, for a message."""
        return self.first.describe(float(f"{time:.6g}") + self.local(self.first, 0.0))

    def _require_same_span(self, process: Process) -> None:
        """A loaded posterior is asked through a rebuilt process, which must keep the same time."""
        ours = self.processes[process.name]
        if any(getattr(ours, k) != getattr(process, k) for k in ("t0", "t1", "epoch", "unit")):
            raise ModelError(f"{process!r} does not match this posterior's {ours!r}")

    def entries(self, view: View) -> list[Array]:
        """(row, time, column, value): that row of the view has `value` times x(time)[column].

        The time of a component that never changes is NaN.
        """
        parts = []
        for variable, matrix in view.terms.items():
            matrix = sp.coo_array(matrix)
            column, time = matrix.col, np.full(matrix.nnz, np.nan)
            if isinstance(variable, Snapshot):
                self._require_same_span(variable.process)
                moment, column = np.divmod(matrix.col, variable.process.dim)
                time = self.clock(variable.process, variable.times[moment])
            column = column + self.columns[variable.name].start
            parts.append((matrix.row, time, column, matrix.data))
        entries = [np.concatenate(arrays) for arrays in zip(*parts, strict=True)]
        return [array[entries[-1] != 0] for array in entries]

    def readings(self, view: View, width: int = 1) -> Readings | None:
        """Each `width` consecutive entries of a view; None if any of those mix different times."""
        row, time, column, value = self.entries(view)
        count, timed = view.size // width, ~np.isnan(time)
        times = np.zeros(count)
        times[row[timed] // width] = time[timed]
        if (times[row[timed] // width] != time[timed]).any():
            return None
        matrix = np.zeros((view.size, self.dim))
        np.add.at(matrix, (row, column), value)
        return Readings(times, matrix.reshape(count, width, -1), view.offset.reshape(count, width))
