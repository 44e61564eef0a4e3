"""A line search on the means, so that no sweep overshoots.

Where many sites share a direction, their cavities are narrow, and a parallel update is a step of
Newton's method (Dehaene and Barthelmé, 2018). Like that method it needs a line search when it is
far from the answer. Along the line u(t) from the sites' old means to their new ones,

    φ(t) = Σᵢ log fᵢ(uᵢ(t)) + log rest(t),

where the rest is all that the update left alone. No backbone need be asked for it: at a Gaussian's
mean the gradients balance, so the slope of log rest is −Σᵢ aᵢ·Δuᵢ, with aᵢ the gradient of the log
of site i there. That is known at both ends, and is linear in between. Each log fᵢ is averaged over
its marginal, since it is the mean that is sought, and not the mode.
"""

from typing import NamedTuple

import numpy as np

from epgraph.arrays import Array, Index
from epgraph.backbones.gaussian.base import site_gradient
from epgraph.compiling.kernels import in_parallel
from epgraph.families import GaussianMoments, GaussianNatural
from epgraph.sites.base import GaussianSites

# A step shorter than this many sds in each direction that the sites decide is left to the rule.
_FAR = 3.0
_MOST_HALVINGS = 60  # a step from where a likelihood is nearly linear can be very long
_MOST_DOUBLINGS = 4  # further out, the sites that give such means make poor cavities
_WORTHWHILE = 0.1  # of the step's own gain: less does not pay for another factorisation


class Move(NamedTuple):
    """Some sites before and after an update, and their marginals."""

    group: GaussianSites
    index: Index  # type: ignore[assignment]
    old: GaussianNatural
    new: GaussianNatural
    before: GaussianMoments
    after: GaussianMoments

    def shift(self) -> float:
        """The largest change of a mean, in sds."""
        return float(np.abs(self.group.family.difference(self.after, self.before)[0]).max())


class _Line:
    def __init__(self, move: Move) -> None:
        self.move, self.origin = move, move.before.mean
        self.step = move.after.mean - self.origin
        self.gradients = [
            site_gradient(site, marginal.mean.ravel()).reshape(self.step.shape)
            for site, marginal in ((move.old, move.before), (move.new, move.after))
        ]
        self.slopes = [-float(np.vdot(gradient, self.step)) for gradient in self.gradients]

    def squared_length(self) -> float:
        """In posterior sds."""
        pull = _times(self.move.new.precision, self.step)
        return float(np.vdot(pull, self.step)) + self.slopes[0] - self.slopes[1]

    def directions(self) -> float:
        """The effective number of parameters that these sites decide."""
        return abs(float(np.vdot(self.move.new.precision, self.move.after.var)))

    def value(self, t: float) -> float:
        group, index, _, _, before, after = self.move
        centre, (first, last) = self.origin + t * self.step, self.slopes
        spread = np.sqrt(np.minimum(before.var, after.var)) if centre.ndim == 1 else 0.0
        logs = group.log_factor(np.stack([centre - spread, centre + spread]), index)
        return float(logs.sum()) / 2 + t * first + t**2 / 2 * (last - first)

    def sites(self, t: float) -> GaussianNatural:
        """Those that put the means at u(t)."""
        old, new, (first, last) = self.move.old, self.move.new, self.gradients
        precision = old.precision + min(t, 1.0) * (new.precision - old.precision)
        centre = self.origin + t * self.step
        return GaussianNatural(precision, first + t * (last - first) + _times(precision, centre))


def reach(moves: list[Move]) -> float:
    """The squared length of a step, as a multiple of that which may be taken on trust."""
    lines = in_parallel(_Line, moves)
    directions = max(1.0, sum(line.directions() for line in lines))
    return sum(line.squared_length() for line in lines) / (_FAR**2 * directions)


def searched(moves: list[Move]) -> tuple[float, list[GaussianNatural]] | None:
    """A better step and its sites, if this one was too long or much too short."""
    lines = in_parallel(_Line, moves)
    directions = max(1.0, sum(line.directions() for line in lines))

    def value(t: float) -> float:
        with np.errstate(all="ignore"):
            total = sum(in_parallel(lambda line: line.value(t), lines))
        return total if total < np.inf else -np.inf

    at_start, whole = value(0.0), value(1.0)
    if at_start == -np.inf:  # a hard edge is in the way, and moments alone can find the way round
        return None
    best, highest, crowded = 1.0, whole, all(move.group.is_crowded for move in moves)
    for ratio in (2.0, 0.5) if crowded and whole > at_start else (0.5,):
        for _ in range(_MOST_DOUBLINGS if ratio > 1 else _MOST_HALVINGS):
            trial = value(best * ratio)
            if trial <= highest and highest > at_start:
                break
            best, highest = best * ratio, trial
        if best != 1:
            break
    gain = max(_WORTHWHILE * (whole - at_start), directions)
    if not highest > max(at_start, whole + gain):
        return None
    return best, in_parallel(lambda line: line.sites(best), lines)


def _times(precision: Array, values: Array) -> Array:
    return precision * values if values.ndim == 1 else np.einsum("nij,nj->ni", precision, values)
