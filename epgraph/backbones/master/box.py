"""Finding the states that one leg needs, by widening a box where probability leaves it.

What leaves by a face matters by how well it could have explained the data at the leg's end,
beside what stays. So the box follows data into the prior's tail; and it stops short where a count
that only falls is below what is then observed.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from epgraph.arrays import Array
from epgraph.backbones.master import space
from epgraph.backbones.master.generator import Flow, Leaking
from epgraph.backbones.master.jumps import EXACT, LARGEST_COUNT, Jumps
from epgraph.backbones.master.leg import Leg, Passage
from epgraph.backbones.master.likelihood import Likelihood
from epgraph.backbones.master.rates import tabulate
from epgraph.backbones.master.space import TooLarge
from epgraph.backbones.master.uniformisation import TINY

USABLE = 1e-3  # of the mass: with more lost than this, there is no answer
_WORTH_A_FORECAST = 5000  # states
_SERIES_SHARE = 1e-8  # of the tolerance, as a few more terms cost less than a second attempt


class Arrival(NamedTuple):
    """The states that have any probability at some time, after its event and its data."""

    rows: Array
    """Their numbers in the leg that ends then."""
    states: Array
    prior: Array
    logs: Array
    """Their log likelihoods."""
    log_evidence: float
    top: float
    """The greatest log likelihood of any state."""

    def shares(self, leaks: Array, tops: Array | float) -> Array:
        """The most of the posterior that this much of the prior could be, at these likelihoods."""
        with np.errstate(all="ignore"):
            shares = np.exp(np.log(leaks) + tops - self.log_evidence)
        return np.where((leaks > 0) & (tops > -np.inf), shares, 0.0)


def arrive(jumps: Jumps, time: float, data: Likelihood, states: Array, vector: Array) -> Arrival:
    index = np.flatnonzero(vector)
    states, prior = states[index], vector[index]
    states = jumps.after_event(time, states) if time in jumps.events else states
    logs, top = data.weigh(states)
    joint = logs + np.log(prior)
    peak = joint.max()
    total = peak + np.log(np.exp(joint - peak).sum()) if peak > -np.inf else peak
    return Arrival(index, states, prior, logs, float(total), top)


class Solved(NamedTuple):
    leg: Leg
    flow: Flow
    arrival: Arrival
    lost: float
    """The most that it has lost, as a share of the posterior given the data so far."""


@dataclass
class Search:
    """For the leg from `start` to `end`, where the `data` are."""

    jumps: Jumps
    changes: Array
    names: list[str]
    start: float
    end: float
    data: Likelihood

    def __post_init__(self) -> None:
        self._profiles = {} if self.end in self.jumps.events else self.data.profiles
        self._moves = np.column_stack([(self.changes < 0).any(0), (self.changes > 0).any(0)])

    @property
    def is_pinned(self) -> bool:
        """Whether the data leave one state only, so that later data say no more about this leg."""
        fixed = [profile.low == profile.high for profile in self._profiles.values()]
        return sum(fixed) == self.changes.shape[1]

    def solve(
        self, seeds: Array, first: Array, margins: Array, tolerance: float, held: float
    ) -> Solved:
        """`margins` say how far the box reaches beyond the seeds, and are left for the next leg."""
        core = np.column_stack([seeds.min(axis=0), seeds.max(axis=0)]).astype(np.int64)
        tail, best, before, foreseen = max(_SERIES_SHARE * tolerance, TINY), None, None, False
        most = space.most_states(self.changes, held)
        if len(seeds) > _WORTH_A_FORECAST:  # a wide start need not spread as far as the last did
            np.minimum(margins, 1 + np.diff(core) / 8, out=margins)
        while True:
            box = self._box(core, margins)
            reach, relative = np.abs(box - core), self._relative_tops(box)
            try:
                if not (found := space.explore(seeds, self.changes, box, most)):
                    raise TooLarge(f"more than {most:,} states")
                rates = tabulate(self.jumps, len(seeds), *found, self.start, self.end)
                leg = Leg(self.start, self.end, *rates, tail, first)
                flow = Passage(leg).first_pass(relative > np.log(tolerance), tolerance)
                hopeless = len(leg.states) > 200 and flow.leaks[relative == 0].sum() > 1
            except Leaking as failure:
                leaks, hopeless = failure.args[0], True
                shares = np.where((leaks > tolerance) & (relative > np.log(tolerance)), np.inf, 0.0)
                shares = shares if shares.any() else np.where(leaks > 0, np.inf, 0.0)
            except TooLarge as failure:
                if best and best.lost < USABLE:
                    return best
                if before is None and margins.max() > 1:  # the first guess may be too generous
                    margins[:] = 1
                    continue
                raise self._refusal(failure, box, best) from None
            else:
                arrival = arrive(self.jumps, self.end, self.data, leg.states, flow.vector)
                shares = arrival.shares(flow.leaks, arrival.top + relative)
                best = Solved(leg, flow, arrival, float(shares.sum()))
            shares, by_series = shares[:-1].reshape(-1, 2), shares[-1]
            short = shares > tolerance
            if by_series > tolerance and tail > TINY:
                tail = max(
                    TINY, tail**2, 0.0 if by_series > 1 else tail * 0.01 * tolerance / by_series
                )
            elif best and best.leg is leg and not short.any():
                margins[(shares < 1e-6 * tolerance) & (margins > 8)] *= 0.85
                return best
            margins[short] = _wider(reach, shares, before, tolerance)[short]
            before = reach, shares
            if (len(leg.states) > _WORTH_A_FORECAST or hopeless) and not foreseen:
                foreseen = True
                free = short | (relative[:-1].reshape(-1, 2) == 0)
                margins[free] = np.maximum(margins, self._forecast(first @ seeds, core))[free]

    def _box(self, core: Array, margins: Array) -> Array:
        box = core + np.ceil(margins).astype(np.int64) * [-1, 1] * self._moves
        for k, profile in self._profiles.items():
            falls, rises = self._moves[k]
            if profile.top > -np.inf:  # it must reach the data, and need not pass them for good
                box[k, 0] = min(box[k, 0], profile.high) if falls else box[k, 0]
                box[k, 1] = max(box[k, 1], profile.low) if rises else box[k, 1]
        return np.clip(box, 0, 2 * LARGEST_COUNT)

    def _relative_tops(self, box: Array) -> Array:
        """For each kind of leak, the greatest log likelihood after it, less the greatest of all."""
        tops = np.zeros(box.size + 1)
        for k, profile in self._profiles.items():
            if self._moves[k].sum() == 1 and profile.top > -np.inf:
                side = int(self._moves[k, 1])
                tops[2 * k + side] = profile.top_beyond(box[k, side], bool(side)) - profile.top
        return tops

    def _forecast(self, mean: Array, core: Array) -> Array:
        """Margins for the rate equations' path, so that what cannot fit is found out at once."""
        if self.jumps.losses_during(self.start, self.end):
            return np.zeros(core.shape)
        path = self.jumps.forecast(mean, self.changes, self.start, self.end).T
        gaps = np.maximum((path - core) * [-1, 1], 0)
        return gaps + 5 * np.sqrt(gaps)

    def _refusal(self, failure: TooLarge, box: Array, best: Solved | None) -> TooLarge:
        widest = np.argsort(box[:, 0] - box[:, 1], kind="stable")[:3]
        spans = ", ".join(f"{self.names[k]} from {box[k, 0]:,} to {box[k, 1]:,}" for k in widest)
        describe = self.jumps.process.describe
        unmet = best and best.arrival.log_evidence == -np.inf
        return TooLarge(
            f"{EXACT} would need {failure} between t = {describe(self.start)} and "
            f"{describe(self.end)}, with {spans}: "
            + f"check that {self.data.label} is possible, "
            * bool(unmet)
            + "use the default closure, which suits counts that large, or leave out species that "
            "only accumulate and reactions that are very fast"
        )


def _wider(
    reach: Array, shares: Array, before: tuple[Array, Array] | None, tolerance: float
) -> Array:
    """Twice as far; or less, if the last step shows how fast the tail falls."""
    step = reach + 1.0
    if before:
        with np.errstate(all="ignore"):
            slope = np.log(before[1] / shares) / (reach - before[0])
            needed = np.log(10 * shares / tolerance) / slope
        known = np.isfinite(needed) & (needed > 0)
        step[known] = np.clip(needed, 1 + reach / 16, step)[known]
    return reach + step
