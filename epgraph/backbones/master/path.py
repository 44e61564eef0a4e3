"""Smoothing and sampling along the legs, by the forward–backward recursions."""

from collections.abc import Iterator
from functools import partial
from itertools import pairwise

import numpy as np

from epgraph.arrays import Array
from epgraph.backbones.master.generator import in_reverse
from epgraph.backbones.master.leg import Hop, Leg, Passage
from epgraph.runtime.progress import counted


class Path:
    """Filtered legs. The last has no length, and holds the states at the end."""

    def __init__(self, legs: list[Leg]) -> None:
        self.legs = legs
        self._futures: dict[int, Array | None] = {len(legs) - 1: None}

    def _future(self, index: int) -> Array | None:
        """The likelihood of all later data at each state, as a leg starts; None if it is flat."""
        for k in counted(range(min(self._futures) - 1, index - 1, -1), "times, backward"):
            leg, future = self.legs[k], self._future_at_end(k)
            if future is not None:
                future = Passage(leg).carry(future, leg.start, leg.end, backward=True)
            self._futures[k] = future
        return self._futures[index]

    def _future_at_end(self, index: int) -> Array | None:
        if index + 1 == len(self.legs):
            return None
        leg, later = self.legs[index], self._future(index + 1)
        has_loss = leg.pieces[0].terms.shape[2] > leg.targets.shape[1]
        if later is None and not (has_loss or leg.observed):
            return None
        future = leg.weights if later is None else leg.weights * later[leg.into]
        return future / future.sum()

    def greatest_ratio(self, index: int) -> float:
        """As a leg starts: the likelihood of later data at the best state, over its average."""
        future, first = self._future(index), self.legs[index].first
        if future is None:
            return 1.0
        return float(future.max() / max(first @ future[: len(first)], 1e-300))

    def _by_leg(self, times: Array) -> Array:
        return np.searchsorted([leg.start for leg in self.legs], times, "right") - 1

    def distributions(self, times: Array) -> Iterator[tuple[int, Array, Array]]:
        """For each of some distinct, sorted times: its place, and the states and their chances."""
        owners = self._by_leg(times)
        for k in counted(np.unique(owners).tolist(), "spans"):
            leg, places = self.legs[k], np.flatnonzero(owners == k)
            passage, future = Passage(leg), self._future_at_end(k)
            past, now = leg.at_start(), leg.start
            if future is None:
                for place in counted(places.tolist(), "times"):
                    past, now = passage.carry(past, now, times[place]), times[place]
                    yield place, leg.states, past
                continue
            past, now = passage.carry(past, now, times[places[0]]), leg.end
            steps = list(pairwise([*times[places], leg.end]))
            pasts = in_reverse(past, steps, partial(_carry, passage))
            for place, ((time, now), past) in zip(places[::-1], pasts, strict=True):
                future = passage.carry(future, time, now, backward=True)
                both = past * future
                yield place, leg.states, both / both.sum()

    def draw(self, times: Array, count: int, dim: int, rng: np.random.Generator) -> Array:
        """Joint draws of the first `dim` counts at distinct, sorted times, from the end back."""
        draws, owners = np.empty((count, len(times), dim)), self._by_leg(times)
        last = int(owners[-1])
        _, _, chances = next(self.distributions(times[-1:]))
        at = rng.choice(len(chances), count, p=chances)
        for k in counted(range(last, owners[0] - 1, -1), "spans"):
            leg, places = self.legs[k], np.flatnonzero(owners == k)
            passage = Passage(leg)
            if k < last:
                at = _before_the_knot(
                    leg, passage.carry(leg.at_start(), leg.start, leg.end), at, rng
                )
            stops = [leg.start, *times[places], *[leg.end] * (k < last)]
            steps: list[Hop | int] = []
            for j, (a, b) in enumerate(pairwise(stops)):
                steps += [*passage.hops(a, b), *places[j : j + 1].tolist()]
            for step, past in in_reverse(leg.at_start(), steps, partial(_hop, passage)):
                if isinstance(step, Hop):
                    at = passage.generator(step).draw_back(past, step.span, at, rng)
                else:
                    draws[:, step] = leg.states[at, :dim]
        return draws


def _carry(passage: Passage, vector: Array, span: tuple[float, float]) -> Array:
    return passage.carry(vector, *span)


def _hop(passage: Passage, vector: Array, step: Hop | int) -> Array:
    if isinstance(step, Hop):
        return passage.generator(step).advance(vector, step.span).vector
    return vector


def _before_the_knot(leg: Leg, past: Array, after: Array, rng: np.random.Generator) -> Array:
    """An event may bring many states to one: draw which it was."""
    sources = np.flatnonzero(leg.weights)
    sources = sources[np.argsort(leg.into[sources], kind="stable")]
    into, chances = leg.into[sources], np.maximum(past * leg.weights, 1e-305)[sources]
    below = np.cumsum(chances / np.bincount(into, chances)[into])  # each group adds one
    picked = np.searchsorted(below, after + rng.random(len(after)))
    bounds = np.searchsorted(into, after), np.searchsorted(into, after, "right") - 1
    return sources[np.clip(picked, *bounds)]
