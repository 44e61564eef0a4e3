"""The finite state projection (Munsky and Khammash, 2006), held to the posterior.

A forward pass filters, leg by leg, and each leg loses a little mass. A backward pass gives the
likelihood β of the later data at each state. What was lost could have had the greatest β, so it
counts for max β / E β times as much under the posterior. Legs where that matters are solved again.
"""

from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from epgraph.arrays import Array
from epgraph.backbones.master.box import USABLE, Arrival, Search, arrive
from epgraph.backbones.master.jumps import Jumps
from epgraph.backbones.master.leg import Leg
from epgraph.backbones.master.likelihood import Likelihood
from epgraph.backbones.master.path import Path
from epgraph.backbones.master.readings import Reading, with_tallies
from epgraph.backbones.master.space import TooLarge, most_states
from epgraph.backbones.master.start import priors_among, starting_states
from epgraph.errors import InferenceError
from epgraph.runtime.progress import counted

_NEGLIGIBLE = 1e-8  # of the posterior
_FIRST_TOLERANCE, _LEAST_TOLERANCE = 1e-12, 1e-280  # for one face of one leg


class Solution(NamedTuple):
    path: Path
    log_evidence: float
    mass_lost: float


@dataclass
class _Impossible(Exception):
    knot: int
    lost: list[float]
    """At the first knots, whose lost mass might have explained the data."""


class Projection:
    """Knots are the times of data, events and jumps in the rates. Legs lie between them."""

    def __init__(self, jumps: Jumps, readings: list[Reading]) -> None:
        readings, self.tallies = with_tallies(readings, jumps)
        self.jumps, (self.priors, data) = jumps, priors_among(readings, jumps)
        at: dict[float, list[Reading]] = {}
        for reading in data:
            at.setdefault(reading.time, []).append(reading)
        starts = (start for tally in self.tallies for start, _ in tally.spans)
        ends = jumps.process.t0, jumps.process.t1
        self.knots = sorted({*ends, *at, *jumps.events, *jumps.breaks, *starts})
        self.data = [Likelihood(at.get(time, []), jumps) for time in self.knots]
        names = [
            *jumps.species,
            *(f"the change in {jumps.species[t.species]}" for t in self.tallies),
        ]
        self.searches = [
            Search(jumps, self._changes(start), names, start, end, data)
            for (start, end), data in zip(pairwise(self.knots), self.data[1:], strict=True)
        ]

    def _changes(self, time: float) -> Array:
        own = self.jumps.changes
        extra = [
            t.sign * own[:, t.species] * any(a <= time < b for a, b in t.spans)
            for t in self.tallies
        ]
        return np.column_stack([own, *extra]).astype(np.int32)

    def solve(self) -> Solution:
        tolerances, best = np.full(len(self.knots), _FIRST_TOLERANCE), None
        while True:
            try:
                path, log_evidence, lost = self._filter(tolerances)
            except _Impossible as failure:
                lost = np.zeros(len(self.knots))
                lost[: len(failure.lost)] = np.where(failure.lost, np.inf, 0.0)
                error = self._too_improbable(failure.knot)
            except TooLarge:
                if best is None:
                    raise
                return best
            else:
                pinned = [False, *(search.is_pinned for search in self.searches)]
                for k in np.flatnonzero((lost > 0) & ~np.array(pinned)):
                    lost[k] *= path.greatest_ratio(int(k))
                error = self._too_improbable(None)
                if lost.sum() < USABLE:
                    best = Solution(path, log_evidence, float(lost.sum()))
            allowed = _NEGLIGIBLE / len(lost)
            short = (lost > allowed) & (tolerances > _LEAST_TOLERANCE)
            if lost.sum() <= _NEGLIGIBLE or not short.any():
                if best is None:
                    raise error
                return best
            # While much is lost, the greatest β is at the edge, and will rise as that moves.
            factors = np.where(lost > USABLE, tolerances, 1.0)
            factors = np.minimum(factors, 1e-3 * allowed / np.clip(lost, allowed, 1e100))
            tolerances[short] = np.maximum(tolerances * factors, _LEAST_TOLERANCE)[short]

    def _filter(self, tolerances: Array) -> tuple[Path, float, Array]:
        jumps, changes = self.jumps, self.searches[0].changes
        width = changes.shape[1]
        states, chances, beyond = starting_states(
            self.priors, jumps, width, tolerances[0], most_states(changes)
        )
        arrival = arrive(jumps, self.knots[0], self.data[0], states, chances)
        lost = [float(arrival.shares(np.array(beyond), arrival.top))]
        margins = np.full((width, 2), {1: 16.0, 2: 8.0, 3: 4.0}.get(width, 1.0))
        legs: list[Leg] = []
        log_evidence = held = 0.0
        for k, time in enumerate(counted(self.knots, "times")):
            if arrival.log_evidence == -np.inf:
                raise _Impossible(k, lost[: k or 1] if arrival.top > -np.inf else [])
            log_evidence += arrival.log_evidence
            seeds, first, dropped = self._leave(k, arrival, legs[-1] if k else None, tolerances[k])
            lost[k] += dropped
            if k == len(self.searches):
                legs.append(Leg(time, time, seeds, seeds[:, :0], [], 0.0, first))
                break
            solved = self.searches[k].solve(seeds, first, margins, tolerances[k + 1], held)
            arrival, held = solved.arrival, held + 1.2 * solved.leg.nbytes
            log_evidence += solved.flow.log_scale
            legs.append(solved.leg)
            lost.append(solved.lost)
        return Path(legs), log_evidence, np.array(lost)

    def _leave(
        self, knot: int, arrival: Arrival, leg: Leg | None, tolerance: float
    ) -> tuple[Array, Array, float]:
        """The next leg's first states, their chances, and the mass dropped. Links `leg` to them."""
        chances = np.exp(arrival.logs + np.log(arrival.prior) - arrival.log_evidence)
        if chances[arrival.prior < _LEAST_TOLERANCE].sum() > _NEGLIGIBLE:
            raise self._too_improbable(knot)
        kept, time = chances > tolerance / len(chances), self.knots[knot]
        states, dropped = arrival.states[kept], float(chances[~kept].sum())
        into = np.arange(len(states))
        for column, tally in enumerate(self.tallies, len(self.jumps.species)):
            states[:, column] *= any(a < time < b for a, b in tally.spans)
        if self.tallies or time in self.jumps.events:
            states, into = np.unique(states, axis=0, return_inverse=True)
        if leg:
            leg.into, leg.weights = np.zeros(len(leg.states), np.int32), np.zeros(len(leg.states))
            leg.observed = bool(self.data[knot].readings)
            leg.into[arrival.rows[kept]] = into.ravel()
            leg.weights[arrival.rows[kept]] = np.exp(arrival.logs[kept] - arrival.logs[kept].max())
        return states, np.bincount(into.ravel(), chances[kept]) / chances[kept].sum(), dropped

    def _too_improbable(self, knot: int | None) -> InferenceError:
        what = "the data are"
        if knot is not None:
            time = self.jumps.process.describe(self.knots[knot])
            what = f"at t = {time}, the data of {self.data[knot].label} are"
        return InferenceError(
            f"{what} impossible under {self.jumps.label}, or need counts whose probability is "
            f"below {_LEAST_TOLERANCE:g}: check them and the rates, or allow them more noise"
        )
