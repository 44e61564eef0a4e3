"""Where particles come from: heavy-tailed densities with a fitted centre and scale.

A proposal has the mean and covariance factor of a Gaussian fit, but Student-t tails (2 degrees of
freedom along each axis), so importance weights stay bounded. Positive and unit variables are
fitted on the log and logit scales.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from epgraph.compiling.kernels import kernel
from epgraph.families.scalar import constrained
from epgraph.numerics.weights import TIE, moments, normalised

_SEARCH_POINTS = 64  # for each dimension
_SEARCH_ROUNDS = 40


@dataclass(frozen=True)
class Fit:
    """A centre (nodes, d) and a lower-triangular scale (nodes, d, d) for each of some nodes."""

    mean: np.ndarray
    scale: np.ndarray

    @classmethod
    def spherical(cls, count: int, dimension: int, sd: float = 1.0) -> "Fit":
        return cls(np.zeros((count, dimension)), np.tile(sd * np.eye(dimension), (count, 1, 1)))

    @classmethod
    def from_moments(cls, mean: np.ndarray, cov: np.ndarray) -> "Fit":
        if mean.shape[1] == 1:
            return cls(mean, np.sqrt(cov))
        return cls(mean, np.linalg.cholesky(cov + 1e-12 * cov * np.eye(mean.shape[1])))

    def take(self, nodes: np.ndarray, dimension: int | None = None) -> "Fit":
        return Fit(self.mean[nodes, :dimension], self.scale[nodes, :dimension, :dimension])

    def put(self, nodes: np.ndarray, fit: "Fit") -> None:
        d = fit.mean.shape[1]
        self.mean[nodes, :d], self.scale[nodes, :d, :d] = fit.mean, fit.scale

    @property
    def cov(self) -> np.ndarray:
        return np.einsum("nac,nbc->nab", self.scale, self.scale)

    @property
    def log_width(self) -> np.ndarray:
        """The log of the geometric mean of the scales."""
        return np.log(np.einsum("naa->na", self.scale)).mean(axis=1)

    def quantiles(self, levels: np.ndarray) -> np.ndarray:
        """Points (nodes, d, count) from levels in the unit cube."""
        standard = (2 * levels - 1) / np.sqrt(2 * levels * (1 - levels))
        spread = self.scale * standard if self.mean.shape[1] == 1 else self.scale @ standard
        return self.mean[:, :, None] + spread

    def standardised(self, points: np.ndarray) -> np.ndarray:
        centred = points - self.mean[:, :, None]
        return centred / self.scale if points.shape[1] == 1 else np.linalg.inv(self.scale) @ centred

    def density(self, points: np.ndarray) -> np.ndarray:
        # Polynomial tails cannot underflow, so this one quantity needs no logs.
        arrays = points, self.mean, self.scale
        return _density(*(np.ascontiguousarray(array) for array in arrays))

    def differs(self, other: "Fit", ratio: float, shift: float) -> np.ndarray:
        """Where `other` is wider or narrower by `ratio` along an axis, or `shift` scales away."""
        stretch = np.einsum("naa->na", other.scale) / np.einsum("naa->na", self.scale)
        moved = np.abs(self.standardised(other.mean[:, :, None])[:, :, 0])
        return ~((stretch < ratio) & (stretch > 1 / ratio) & (moved < shift)).all(axis=1)


@kernel
def _density(points: np.ndarray, mean: np.ndarray, scale: np.ndarray) -> np.ndarray:
    nodes, dimension, count = points.shape
    density, z = np.ones((nodes, count)), np.empty((dimension, count))
    for n in range(nodes):
        for a in range(dimension):
            centre, inverse = mean[n, a], 1 / scale[n, a, a]
            for i in range(count):
                z[a, i] = (points[n, a, i] - centre) * inverse
            for b in range(a):
                slope = scale[n, a, b] * inverse
                for i in range(count):
                    z[a, i] -= slope * z[b, i]
            for i in range(count):
                spread = 2 + z[a, i] * z[a, i]
                density[n, i] *= inverse / (spread * np.sqrt(spread))
    return density


def lattice(shifts: np.ndarray, count: int) -> np.ndarray:
    """Evenly spread levels (nodes, d, count). With random shifts, each level is uniform.

    The first axis has one level in each of `count` strata. The others step by powers of the
    generalised golden ratio, which keeps every face of the cube evenly covered.
    """
    dimension, steps, ratio = shifts.shape[1], np.arange(count), 2.0
    levels = (steps + shifts[:, :, None]) / count
    if dimension > 1:
        for _ in range(40):
            ratio = (1 + ratio) ** (1 / dimension)
        strides = ratio ** -np.arange(1.0, dimension)
        levels[:, 1:] = (strides[:, None] * steps + shifts[:, 1:, None]) % 1
    return np.clip(levels, 1e-9, 1 - 1e-9, out=levels)


def placed(free: np.ndarray, domain: str) -> tuple[np.ndarray, np.ndarray | float]:
    """Points (nodes, d, count) moved into their domain, and the log Jacobian of that move."""
    points, log_slope = constrained(free, domain)
    return points, 0.0 if domain == "real" else log_slope.sum(axis=1)


def resolved_moments(
    fit: Fit, points: np.ndarray, log_volume: np.ndarray, owner: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Weighted moments, no narrower than the points can resolve.

    A point that holds all of the weight says only that the mass is somewhere in its cell.
    Without this floor, the next proposal would collapse onto it.
    """
    mean, cov = moments(points, owner, weights)
    _widen(cov, fit.cov, fit.log_width, log_volume, owner, weights)
    return mean, cov


@kernel
def _widen(
    cov: np.ndarray,
    fit_cov: np.ndarray,
    log_width: np.ndarray,
    log_volume: np.ndarray,
    owner: np.ndarray,
    weights: np.ndarray,
) -> None:
    dimension = cov.shape[1]
    for r in range(len(owner)):
        node, heaviest, share = owner[r], 0, 0.0
        for i in range(weights.shape[1]):
            share = max(share, weights[r, i])
        for i in range(weights.shape[1]):  # a second pass, so that neither needs a branch
            heaviest = max(heaviest, i * (weights[r, i] == share))
        cell = np.exp(log_volume[node, heaviest] / dimension - log_width[node])
        floor = (share**2 * cell) ** 2
        for a in range(dimension):
            for b in range(dimension):
                cov[r, a, b] += floor * fit_cov[node, a, b]


def locate(
    log_density: Callable[[np.ndarray, np.ndarray], np.ndarray], start: Fit, effort: int = 1
) -> tuple[Fit, np.ndarray]:
    """Find where each of some densities has its mass, from far away and at any scale.

    `log_density(rows, points)` evaluates some of them. Each round flattens the density until a
    quarter of the points matter, and refits; so the result spans every mode, even a faint one.
    Returns the fits, and which were found: a density with no finite integral is not.
    """
    count, dimension = start.mean.shape
    size = _SEARCH_POINTS * dimension**2 * effort
    levels = lattice(np.full((1, dimension), 0.5), size)
    standard = Fit.spherical(1, dimension)
    standard_volume = -np.log(size * standard.density(standard.quantiles(levels)))
    fit, rows = start.take(np.arange(count)), np.arange(count)
    found = np.zeros(count, dtype=bool)
    for _ in range(_SEARCH_ROUNDS):
        old = fit.take(rows)
        points = old.quantiles(levels)
        values = log_density(rows, points)
        ordered = np.sort(values, axis=1)
        seen = ordered[:, -1] > -np.inf
        log_volume = standard_volume + dimension * old.log_width[:, None]
        weights = normalised(_flattened(values, ordered, log_volume))[0]
        mean, cov = resolved_moments(old, points, log_volume, np.arange(len(rows)), weights)
        mean[~seen], cov[~seen] = old.mean[~seen], old.cov[~seen] / 4  # look closer
        new = Fit.from_moments(mean, cov)
        fit.put(rows, new)
        bounded = np.abs(new.log_width - start.log_width[rows]) < 25
        found[rows] = seen & bounded
        rows = rows[bounded & (~seen | old.differs(new, ratio=1.5, shift=0.5))]
        if not len(rows):
            break
    fit.put(np.flatnonzero(~found), start.take(np.flatnonzero(~found)))
    return fit, found


@kernel
def _flattened(values: np.ndarray, ordered: np.ndarray, log_volume: np.ndarray) -> np.ndarray:
    """Log masses. A density too sharp for its points keeps its best quarter, scaled to within 2."""
    masses, count = np.empty_like(values), values.shape[1]
    for r in range(len(values)):
        least = count - count // 4
        while least < count and ordered[r, least] == -np.inf:
            least += 1
        top, low = (ordered[r, -1], ordered[r, least]) if least < count else (0.0, 0.0)
        # The rest are cut off: flattened too, a heavy tail would have no finite integral.
        cut, scale = (low - TIE * (top - low), 2 / (top - low)) if top - low > 2 else (-np.inf, 1.0)
        for i in range(count):
            mass = (values[r, i] - top) * scale + log_volume[r, i]
            masses[r, i] = mass if values[r, i] >= cut else -np.inf
    return masses
