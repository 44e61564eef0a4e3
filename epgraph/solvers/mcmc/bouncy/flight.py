"""A particle in flight: it warms up for so many events, then is observed at even times."""

from collections.abc import Callable
from dataclasses import replace
from typing import Protocol

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import reverse_cuthill_mckee

from epgraph.compiling.kernels import chunks
from epgraph.errors import InferenceError
from epgraph.runtime.interrupts import checkpoint, stop_flag
from epgraph.solvers.mcmc.bouncy.energy import TotalEnergy
from epgraph.solvers.mcmc.bouncy.local import run_local
from epgraph.solvers.mcmc.bouncy.motion import ENDLESS, events_in
from epgraph.solvers.mcmc.bouncy.whole import run_global

BLOCK = 1024  # coordinates whose terms, clocks and states together fit a processor's cache
_LONGEST_TURN = 3.0  # on the clock: longer turns use the cache better, and mix blocks less


class Flight(Protocol):
    size: int

    @property
    def tally(self) -> np.ndarray:
        """Bounces, refreshments, rejections and timings so far."""

    def warm_up(self, events: int) -> float:
        """Fly for about this many events, and return how long that took on the particle's clock."""

    def observe(self, samples: np.ndarray, spacing: float) -> None:
        """Fill the rows of `samples` with positions, `spacing` apart."""


class CompiledFlight:
    """All coordinates move at once, under the local or the global sampler."""

    def __init__(
        self,
        energy: TotalEnergy,
        start: np.ndarray,
        local: bool,
        refresh: float,
        rng: np.random.Generator,
    ) -> None:
        self.state = np.column_stack([start, rng.standard_normal(len(start))])
        self.tally = np.zeros(4, dtype=np.int64)
        self.size, self._refresh, self._rng = len(start), refresh, rng
        self._kernel: Callable[..., float] = run_local if local else run_global
        self._graph: tuple = (energy.terms,)
        if local:
            lists = energy.incidence
            self._graph += (lists.indptr.astype(np.int64), lists.indices.astype(np.int32))

    def warm_up(self, events: int) -> float:
        return self._fly(events, np.inf, np.empty((0, len(self.state))))

    def observe(self, samples: np.ndarray, spacing: float) -> None:
        self._fly(ENDLESS, spacing, samples)

    def _fly(self, events: int, spacing: float, samples: np.ndarray) -> float:
        plan = self._refresh, events, spacing
        elapsed = self._kernel(
            *self._graph, self.state, *plan, samples, self.tally, self._rng, stop_flag()
        )
        checkpoint()
        self.state[:, 0] += elapsed * self.state[:, 1]
        if not np.isfinite(self.state).all():
            raise InferenceError(
                "the bouncy particle met an energy that overflows: give `initial=` a plausible "
                "point, and check that every variable has a prior"
            )
        return elapsed


class FlightInTurns:
    """The local sampler on a large graph: one block of neighbouring coordinates moves at a time.

    Events that fall anywhere in a large graph each wait for main memory several times over. While
    one block moves the rest stand still, keeping their velocities, so an event costs what it would
    in a small graph. Each turn leaves the posterior invariant, as a step of Gibbs sampling does.
    """

    def __init__(
        self, energy: TotalEnergy, start: np.ndarray, refresh: float, rng: np.random.Generator
    ) -> None:
        self.size, self._position = len(start), start.copy()
        self._clocks = len(energy.kind) + len(start)
        self.tally = np.zeros(4, dtype=np.int64)
        self._blocks = []
        order = _neighbours_together(energy.incidence)
        for part in chunks(len(order), BLOCK):
            members = np.sort(order[part])
            around = energy.take(np.unique(energy.incidence[members].indices))
            inside = replace(around, rows=around.rows[:, members], offset=around.offset.copy())
            flight = CompiledFlight(inside, np.zeros(len(members)), True, refresh, rng)
            flight.tally = self.tally
            self._blocks.append((members, around, inside.offset, flight))

    def warm_up(self, events: int) -> float:
        turn, elapsed = min(events / self._clocks / 2, _LONGEST_TURN), 0.0
        events += events_in(self.tally)
        while events_in(self.tally) < events:
            self._sweep(turn)
            elapsed += turn
        return elapsed

    def observe(self, samples: np.ndarray, spacing: float) -> None:
        sweeps = int(np.ceil(spacing / _LONGEST_TURN))
        for sample in samples:
            for _ in range(sweeps):
                self._sweep(spacing / sweeps)
            sample[:] = self._position

    def _sweep(self, turn: float) -> None:
        for members, around, offset, flight in self._blocks:
            offset[:] = around.rows @ self._position + around.offset
            flight.state[:, 0] = 0.0
            shift = np.empty((1, len(members)))
            flight.observe(shift, turn)
            self._position[members] += shift[0]


def _neighbours_together(incidence: sp.csr_array) -> np.ndarray:
    """An order of the coordinates in which those that share terms are close."""
    graph = sp.block_array([[None, incidence], [incidence.T, None]], format="csr")
    order = reverse_cuthill_mckee(graph, symmetric_mode=True)
    return order[order < incidence.shape[0]]
