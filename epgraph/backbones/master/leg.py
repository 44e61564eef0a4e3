"""The process between two neighbouring observations or events, on states of its own.

Rates that vary are followed by the commutator-free Magnus method of order four (Blanes and Moan,
2006). Its step is two hops at constant rates, so no probability turns negative, even if stiff.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from epgraph.arrays import Array
from epgraph.backbones.master.generator import Flow, Generator
from epgraph.backbones.master.rates import Piece
from epgraph.runtime.interrupts import checkpoint

_GAUSS = 0.5 - math.sqrt(3) / 6, 0.5 + math.sqrt(3) / 6
# Between a step and its two halves, which are kept and are 16 times closer to the truth.
_TOTAL_ERROR, _RELATIVE_ERROR = 1e-7, 1e-5
_TAILS_BELOW = 1e10  # times the mass that may be lost; any greater probability needs its digits


class Hop(NamedTuple):
    """A span at constant rates: all of `start` to `end`, or a `half` of a Magnus step over it."""

    piece: int
    start: float
    end: float
    half: int | None = None

    @property
    def span(self) -> float:
        return (self.end - self.start) / (1 if self.half is None else 2)


@dataclass
class Leg:
    """From `start`, after what happens then, to just before `end`."""

    start: float
    end: float
    states: Array
    targets: Array
    pieces: list[Piece]
    tail: float
    """The chance of more firings than are followed."""
    first: Array
    """At the start, the chance of each of the first states, given the data so far."""
    steps: list[Array] = field(default_factory=list)
    """For each piece, the times between which it takes its steps."""
    into: Array = field(default_factory=lambda: np.zeros(0, np.int32))
    """What each state becomes in the next leg, if its weight is not zero."""
    weights: Array = field(default_factory=lambda: np.zeros(0))
    """The likelihood of the data at the end, up to a factor."""
    observed: bool = False
    """Whether there are any."""

    @property
    def nbytes(self) -> int:
        arrays = self.states, self.targets, self.first, self.into, self.weights
        return sum(array.nbytes for array in (*arrays, *(piece.terms for piece in self.pieces)))

    def at_start(self) -> Array:
        return np.concatenate([self.first, np.zeros(len(self.states) - len(self.first))])


class Passage:
    """Carries vectors along a leg. It holds matrices, so it is not kept."""

    def __init__(self, leg: Leg) -> None:
        self.leg, self._faces = leg, 2 * leg.states.shape[1]
        self._latest: tuple[int, Generator] | None = None

    def generator(self, hop: Hop) -> Generator:
        leg, piece = self.leg, self.leg.pieces[hop.piece]
        if hop.half is None:
            if self._latest is None or self._latest[0] != hop.piece:
                self._latest = (
                    hop.piece,
                    Generator(leg.targets, piece.terms[0], self._faces, leg.tail),
                )
            return self._latest[1]
        early, late = (piece.at(hop.start + share * (hop.end - hop.start)) for share in _GAUSS)
        mean, tilt = (early + late) / 2, (late - early) / math.sqrt(3)
        own = np.s_[:, : leg.targets.shape[1]]  # no reaction may get a rate below zero
        mean[own] = np.maximum(mean[own], 0.0)
        tilt[own] = np.clip(tilt[own], -mean[own], mean[own])
        rates = mean + tilt if hop.half else mean - tilt
        return Generator(leg.targets, rates, self._faces, leg.tail)

    def hops(self, start: float, end: float) -> Iterator[Hop]:
        for k, steps in enumerate(self.leg.steps):
            a, b = max(start, steps[0]), min(end, steps[-1])
            if a < b:
                yield from self._hops(k, [a, *steps[(steps > a) & (steps < b)], b])

    def _hops(self, piece: int, times: list[float]) -> list[Hop]:
        halves = (0, 1) if len(self.leg.pieces[piece].terms) > 1 else (None,)
        return [Hop(piece, a, b, half) for a, b in pairwise(times) for half in halves]

    def carry(self, vector: Array, start: float, end: float, backward: bool = False) -> Array:
        hops = list(self.hops(start, end))
        return self._along(vector, hops[::-1] if backward else hops, backward).vector

    def _along(
        self, vector: Array, hops: list[Hop], backward: bool = False, watched: Array | None = None
    ) -> Flow:
        flow = Flow(vector, 0.0, np.zeros(self._faces + 1))
        for hop in hops:
            checkpoint()
            flow = flow.then(self.generator(hop).advance(flow.vector, hop.span, backward, watched))
        return flow

    def first_pass(self, watched: Array, tolerance: float) -> Flow:
        """Go forward over the whole leg, and choose its steps."""
        flow, self.leg.steps = self._along(self.leg.at_start(), []), []
        floor = min(1.0, _TAILS_BELOW * tolerance)
        for k, (start, end, terms) in enumerate(self.leg.pieces):
            times, step = [start], (end - start) / 4
            if len(terms) == 1:
                flow = flow.then(self._along(flow.vector, [Hop(k, start, end)], False, watched))
                times.append(end)
            while (now := times[-1]) < end:
                then = min(end, now + max(step, 4 * np.spacing(abs(now))))
                rough, fine = (
                    self._along(flow.vector, self._hops(k, own), False, watched)
                    for own in ([now, then], [now, (now + then) / 2, then])
                )
                gap = np.abs(rough.vector - fine.vector)
                error = max(
                    (gap.sum() + abs(rough.log_scale - fine.log_scale)) / _TOTAL_ERROR,
                    (gap / (fine.vector + floor)).max() / _RELATIVE_ERROR,
                )
                if error <= 1 or then - now <= 8 * np.spacing(abs(now)):
                    flow = flow.then(fine)
                    times += [(now + then) / 2, then]
                step = (then - now) * np.clip(0.8 * (error + 1e-9) ** -0.2, 0.1, 4)
            self.leg.steps.append(np.array(times))
        return flow
