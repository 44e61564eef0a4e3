"""Where particles come from: heavy-tailed densities with a fitted centre and scale.

A proposal has the mean m and Cholesky factor L of a Gaussian fit, but Student-t tails (2 degrees of
freedom along each axis), so importance weights stay bounded. From levels u in the unit cube,

    x = m + L z,    z = (2u − 1) / √(2u (1 − u)),    with density ∏ (2 + z²)^(−3/2) / det L.

Positive and unit variables are fitted on the log and logit scales.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from epgraph.arrays import Array
from epgraph.compiling.kernels import kernel
from epgraph.numerics.transforms import constrained
from epgraph.numerics.weights import TIE, moments, normalised

_SEARCH_POINTS = 64  # times the dimension squared: more find narrower modes, at more cost
_SEARCH_ROUNDS = 40  # halving the scale in each spans twelve orders of magnitude
_TEMPERED_DROP = 2.0  # in log density over the kept points, so that all of them carry weight
_UNBOUNDED = 25.0  # a search whose log width has changed by this much follows an improper density
_LOCATED = 1.5, 0.5  # a round that changes the scale and the centre by less than this is the last
_JITTER = 1e-12  # of each variance, so that points on a line still have a Cholesky factor
_EDGE = 1e-9  # levels stay this far inside the unit cube, where quantiles are finite


class Proposal(NamedTuple):
    """A centre (nodes, d) and a lower-triangular scale (nodes, d, d) for each of some nodes."""

    mean: Array
    scale: Array

    @classmethod
    def spherical(cls, count: int, dimension: int, sd: float = 1.0) -> "Proposal":
        return cls(np.zeros((count, dimension)), np.tile(sd * np.eye(dimension), (count, 1, 1)))

    @classmethod
    def from_moments(cls, mean: Array, cov: Array) -> "Proposal":
        if mean.shape[1] == 1:
            return cls(mean, np.sqrt(cov))
        return cls(mean, np.linalg.cholesky(cov + _JITTER * cov * np.eye(mean.shape[1])))

    def take(self, nodes: Array, dimension: int | None = None) -> "Proposal":
        return Proposal(self.mean[nodes, :dimension], self.scale[nodes, :dimension, :dimension])

    def put(self, nodes: Array, fit: "Proposal") -> None:
        d = fit.mean.shape[1]
        self.mean[nodes, :d], self.scale[nodes, :d, :d] = fit.mean, fit.scale

    @property
    def cov(self) -> Array:
        return np.einsum("nac,nbc->nab", self.scale, self.scale)

    @property
    def log_width(self) -> Array:
        """The log of the geometric mean of the scales."""
        return np.log(np.einsum("naa->na", self.scale)).mean(axis=1)

    def quantiles(self, levels: Array) -> Array:
        """Points (nodes, d, count) from levels in the unit cube."""
        standard = (2 * levels - 1) / np.sqrt(2 * levels * (1 - levels))
        spread = self.scale * standard if self.mean.shape[1] == 1 else self.scale @ standard
        return self.mean[:, :, None] + spread

    def draw(self, count: int, rng: np.random.Generator, stratified: bool = True) -> Array:
        """Points (nodes, d, count): a lattice with a random shift, or else independent draws."""
        if stratified:
            return self.quantiles(lattice(rng.random(self.mean.shape), count))
        return self.quantiles(rng.uniform(_EDGE, 1 - _EDGE, (*self.mean.shape, count)))

    def standardised(self, points: Array) -> Array:
        centred = points - self.mean[:, :, None]
        return centred / self.scale if points.shape[1] == 1 else np.linalg.inv(self.scale) @ centred

    def density(self, points: Array) -> Array:
        # Polynomial tails cannot underflow, so this one quantity needs no logs.
        return _density(*map(np.ascontiguousarray, (points, self.mean, self.scale)))

    def differs(self, other: "Proposal", ratio: float, shift: float) -> Array:
        """Where `other` is wider or narrower by `ratio` along an axis, or `shift` scales away."""
        stretch = np.einsum("naa->na", other.scale) / np.einsum("naa->na", self.scale)
        moved = np.abs(self.standardised(other.mean[:, :, None])[:, :, 0])
        return ~((stretch < ratio) & (stretch > 1 / ratio) & (moved < shift)).all(axis=1)


@kernel
def _density(points: Array, mean: Array, scale: Array) -> Array:
    nodes, dimension, count = points.shape
    density, z = np.ones((nodes, count)), np.empty((dimension, count))
    for n in range(nodes):
        for a in range(dimension):
            centre, inverse = mean[n, a], 1 / scale[n, a, a]
            for i in range(count):
                z[a, i] = (points[n, a, i] - centre) * inverse
            for b in range(a):
                coefficient = scale[n, a, b] * inverse
                for i in range(count):
                    z[a, i] -= coefficient * z[b, i]
            for i in range(count):
                spread = 2 + z[a, i] * z[a, i]
                density[n, i] *= inverse / (spread * np.sqrt(spread))
    return density


def lattice(shifts: Array, count: int) -> Array:
    """Evenly spread levels (nodes, d, count). With random shifts, each level is uniform.

    The first axis has one level in each of `count` strata. The others step by powers of the
    generalised golden ratio, which keeps every face of the cube evenly covered.
    """
    dimension, steps, ratio = shifts.shape[1], np.arange(count), 2.0
    levels = (steps + shifts[:, :, None]) / count
    if dimension > 1:
        for _ in range(40):  # each step at least halves the error of this root of r^d = 1 + r
            ratio = (1 + ratio) ** (1 / dimension)
        strides = ratio ** -np.arange(1.0, dimension)
        levels[:, 1:] = (strides[:, None] * steps + shifts[:, 1:, None]) % 1
    return np.clip(levels, _EDGE, 1 - _EDGE, out=levels)


def placed(free: Array, domain: str) -> tuple[Array, Array | float]:
    """Points (nodes, d, count) moved into their domain, and the log Jacobian of that move."""
    points, log_jacobian = constrained(free, domain)
    return points, 0.0 if domain == "real" else log_jacobian.sum(axis=1)


def resolved_moments(
    fit: Proposal, points: Array, log_volume: Array, owner: Array, weights: Array
) -> tuple[Array, Array]:
    """Weighted moments, no narrower than the points can resolve.

    A point that holds all of the weight says only that the mass is somewhere in its cell.
    Without this floor, the next proposal would collapse onto it.
    """
    mean, cov = moments(points, owner, weights)
    heaviest = weights.argmax(axis=1)
    cell = np.exp(log_volume[owner, heaviest] / cov.shape[1] - fit.log_width[owner])
    floor = (weights[np.arange(len(owner)), heaviest] ** 2 * cell) ** 2
    return mean, cov + floor[:, None, None] * fit.cov[owner]


def locate(
    log_density: Callable[[Array, Array], Array], start: Proposal, effort: int = 1
) -> tuple[Proposal, Array]:
    """Find where each of some densities has its mass, from far away and at any scale.

    `log_density(rows, points)` evaluates some of them. Each round tempers the density until a
    quarter of the points matter, and refits; so the result spans every mode, even a faint one.
    Returns the fits, and which were found: a density with no finite integral is not.
    """
    count, dimension = start.mean.shape
    size = _SEARCH_POINTS * dimension**2 * effort
    levels = lattice(np.full((1, dimension), 0.5), size)
    standard = Proposal.spherical(1, dimension)
    standard_volume = -np.log(size * standard.density(standard.quantiles(levels)))
    fit, rows = start.take(np.arange(count)), np.arange(count)
    found = np.zeros(count, dtype=bool)
    for _ in range(_SEARCH_ROUNDS):
        old = fit.take(rows)
        points = old.quantiles(levels)
        values = log_density(rows, points)
        log_volume = standard_volume + dimension * old.log_width[:, None]
        weights, log_total = normalised(_tempered(values) + log_volume)
        seen = log_total > -np.inf
        mean, cov = resolved_moments(old, points, log_volume, np.arange(len(rows)), weights)
        # Where nothing was found, halve the scale.
        mean[~seen], cov[~seen] = old.mean[~seen], old.cov[~seen] / 4
        new = Proposal.from_moments(mean, cov)
        fit.put(rows, new)
        bounded = np.abs(new.log_width - start.log_width[rows]) < _UNBOUNDED
        found[rows] = seen & bounded
        rows = rows[bounded & (~seen | old.differs(new, *_LOCATED))]
        if not len(rows):
            break
    fit.put(~found, start.take(~found))
    return fit, found


def _tempered(values: Array) -> Array:
    """Log densities. A row too sharp for its points keeps its best quarter, scaled to fit."""
    best = np.sort(values, axis=1)[:, -(values.shape[1] // 4) :]
    top = np.where(best[:, -1:] > -np.inf, best[:, -1:], 0.0)
    drop = top - np.where(best > -np.inf, best, top).min(axis=1, keepdims=True)
    # The rest are cut off: tempered too, a heavy tail would have no finite integral.
    cut = (drop > _TEMPERED_DROP) & (top - values > (1 + TIE) * drop)
    return np.where(cut, -np.inf, (values - top) / np.maximum(drop / _TEMPERED_DROP, 1.0))
