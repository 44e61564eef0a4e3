"""Where particles come from: heavy-tailed densities with a fitted centre and scale.

A proposal has the mean and covariance factor of a Gaussian fit, but Student-t tails (2 degrees of
freedom along each axis), so importance weights stay bounded. Positive and unit variables are
fitted on the log and logit scales.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from epgraph.families.scalar import constrained
from epgraph.solvers.particle_bp.weights import moments, normalised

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
        spread = 2 + self.standardised(points) ** 2
        axes = spread * np.sqrt(spread) * np.einsum("naa->na", self.scale)[:, :, None]
        return 1 / axes.prod(axis=1)

    def differs(self, other: "Fit", ratio: float, shift: float) -> np.ndarray:
        """Where `other` is wider or narrower by `ratio` along an axis, or `shift` scales away."""
        stretch = np.einsum("naa->na", other.scale) / np.einsum("naa->na", self.scale)
        moved = np.abs(self.standardised(other.mean[:, :, None])[:, :, 0])
        return ~((stretch < ratio) & (stretch > 1 / ratio) & (moved < shift)).all(axis=1)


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
    return np.clip(levels, 1e-9, 1 - 1e-9)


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
    heaviest = weights.argmax(axis=1)
    share = weights[np.arange(len(owner)), heaviest]
    cell = np.exp(log_volume[owner, heaviest] / points.shape[1] - fit.log_width[owner])
    return mean, cov + ((share**2 * cell) ** 2)[:, None, None] * fit.cov[owner]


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
    fit, rows = start.take(np.arange(count)), np.arange(count)
    found = np.zeros(count, dtype=bool)
    for _ in range(_SEARCH_ROUNDS):
        old = fit.take(rows)
        points = old.quantiles(levels)
        values = log_density(rows, points)
        seen = values.max(axis=1) > -np.inf
        log_volume = -np.log(size * old.density(points))
        weights = normalised(_flattened(values) + log_volume)[0]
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


def _flattened(values: np.ndarray) -> np.ndarray:
    """Where a density is too sharp for its points, its best quarter, scaled to lie within 2."""
    ordered = np.sort(values, axis=1)
    finite = (ordered > -np.inf).sum(axis=1)
    top = np.where(finite > 0, ordered[:, -1], 0.0)
    rank = np.minimum(finite, values.shape[1] // 4).clip(1)
    drop = np.where(finite > 0, top - ordered[np.arange(len(values)), -rank], 0.0)
    below, drop = values - top[:, None], drop[:, None]
    # The rest are cut off: flattened too, a heavy tail would have no finite integral.
    return np.where((drop > 2) & (below < -drop), -np.inf, below * (2 / np.maximum(drop, 2)))
