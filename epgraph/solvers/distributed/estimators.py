"""Estimators of the moments of cavity × factor, for `Shards` and `JointPotential`.

They work in coordinates u where the current approximation q is N(0, I). With the ratio
r = cavity × factor / q, the normaliser is Z = E_q[r], and the moments are E_q[r f(u)] / Z.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax

from epgraph.arrays import LOG_2PI, Array, require_count
from epgraph.errors import ModelError
from epgraph.numerics import cubature
from epgraph.numerics.weights import effective_size

LogRatio = Callable[[Array], Array]
"""log(cavity × factor / q) at each row."""

_MOST_DRAWS = 10**7  # an update holds all of its draws in memory
_DRAWS_FOR_EVIDENCE = 2000  # at least: the evidence is estimated once, and not averaged
_CANDIDATES = 256  # a new chain starts at the best of these, which one vectorised call evaluates
_BURN_IN = 30  # steps: few, since that start is already in the bulk
_NO_ARC = 1e-12  # radians: a slice that has shrunk to this is the current point


class MomentEstimate(NamedTuple):
    """Moments in the approximation's standard coordinates; NaN if nothing was found."""

    mean: Array
    cov: Array
    log_z: float = np.nan
    effective_draws: float = np.inf
    last: Array | None = None
    """Where a Markov chain stopped."""


@dataclass(frozen=True)
class Cubature:
    """Adaptive Gauss–Hermite cubature up to six dimensions, and Sobol points up to 100."""

    def estimate(self, log_ratio: LogRatio, size: int) -> MomentEstimate:
        if size > cubature.MOST_DIMENSIONS:
            raise ModelError(f"cubature takes {cubature.MOST_DIMENSIONS} numbers at most: use MCMC")
        standard = np.zeros((1, size)), np.eye(size)[None]
        log_z, mean, cov = cubature.tilted_moments(
            lambda points, _: log_ratio(points[:, 0])[:, None], *standard, standard
        )
        return MomentEstimate(mean[0], cov[0], float(log_z[0]))


@dataclass(frozen=True)
class Sampler:
    draws: int = 1000
    seed: int = 0

    def __post_init__(self) -> None:
        require_count(self.seed, "seed", least=0)
        if require_count(self.draws, "draws") > _MOST_DRAWS:
            raise ModelError(f"draws must be at most {_MOST_DRAWS:,}, not {self.draws:,}")

    def estimate(
        self, log_ratio: LogRatio, size: int, rng: np.random.Generator, last: Array | None
    ) -> MomentEstimate:
        raise NotImplementedError

    def log_z(self, log_ratio: LogRatio, size: int, rng: np.random.Generator) -> float:
        """By importance sampling, once, when the approximation is at its best."""
        draws = max(self.draws, _DRAWS_FOR_EVIDENCE)
        return float(logsumexp(log_ratio(rng.standard_normal((draws, size)))) - np.log(draws))


class ImportanceSampling(Sampler):
    """`draws` from the current approximation for each update, weighted towards cavity × factor."""

    def estimate(
        self, log_ratio: LogRatio, size: int, rng: np.random.Generator, last: Array | None
    ) -> MomentEstimate:
        points = rng.standard_normal((self.draws, size))
        log_weights = log_ratio(points)
        with np.errstate(invalid="ignore"):
            weights = softmax(log_weights)
        effective = float(effective_size(weights))
        return MomentEstimate(*_moments(points, weights), effective_draws=effective)


class MCMC(Sampler):
    """`draws` steps for each update, of a chain that persists between sweeps.

    The steps are elliptical slices about the current approximation (Murray, Adams and MacKay,
    2010), so they need no gradient and no tuning, and improve as the approximation does.
    """

    def estimate(
        self, log_ratio: LogRatio, size: int, rng: np.random.Generator, last: Array | None
    ) -> MomentEstimate:
        # Ellipses narrower than the target stick in its tails, so they are drawn a little wide.
        wide = np.sqrt(1 + 1 / np.sqrt(size))

        def widened(u: Array) -> Array:
            return log_ratio(wide * u) - 0.5 * (wide**2 - 1) * (u**2).sum(axis=1)

        burn_in = _BURN_IN if last is None else 0
        starts = rng.standard_normal((_CANDIDATES, size)) if last is None else last[None] / wide
        values = widened(starts)
        point, current = starts[values.argmax()], values.max()
        if not np.isfinite(current):
            return MomentEstimate(np.full(size, np.nan), np.full((size, size), np.nan))
        points = np.empty((burn_in + self.draws, size))
        for k in range(len(points)):
            point, current = _elliptical_slice(widened, point, current, rng)
            points[k] = point
        points = points[burn_in:]
        mean, cov = _moments(points, np.full(self.draws, 1 / self.draws))
        # A jump's mean square is 2 (1 − ρ) in these units, for a lag-one correlation ρ.
        jump = min((np.diff(points, axis=0) ** 2).sum() / (self.draws * size), 2.0)
        effective = self.draws * jump / (4 - jump)
        return MomentEstimate(wide * mean, wide**2 * cov, np.nan, effective, wide * point)


def _elliptical_slice(
    log_ratio: LogRatio, point: Array, current: float, rng: np.random.Generator
) -> tuple[Array, float]:
    across, level = rng.standard_normal(len(point)), current - rng.exponential()
    angle = rng.uniform(0, 2 * np.pi)
    low, high = angle - 2 * np.pi, angle
    while high - low > _NO_ARC:
        trial = point * np.cos(angle) + across * np.sin(angle)
        if (value := log_ratio(trial[None])[0]) > level:
            return trial, value
        low, high = (angle, high) if angle < 0 else (low, angle)
        angle = rng.uniform(low, high)
    return point, current


def _moments(points: Array, weights: Array) -> tuple[Array, Array]:
    mean = weights @ points
    return mean, (weights * (points - mean).T) @ (points - mean)


def standard_log_density(points: Array) -> Array:
    """The standard Gaussian's, at each row."""
    return -0.5 * (points**2 + LOG_2PI).sum(axis=1)
