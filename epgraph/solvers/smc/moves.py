"""One Gaussian step from each particle of a cloud: its draws and its densities.

Particle i goes to x = mⁱ + L ε, with ε standard Gaussian. A guide exp(h·x − x·Jx / 2) turns the
distribution of ε into N(P⁻¹ Lᵀ (h − J mⁱ), P⁻¹), with P = I + Lᵀ J L. For Gaussian observations
that is the optimal proposal.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from epgraph.arrays import LOG_2PI, Array, Index
from epgraph.compiling.kernels import chunks, kernel

_BLOCK = 2**15  # entries of the pairwise matrix held at once: they stay in the cache
_UNDERFLOW = -600.0  # exp is many times slower where its result is subnormal
_DEFENSIVE_SHARE = 0.1  # of particles that ignore an inexact guide: no weight gains over 10-fold
_LOG_ZERO = -1e300  # in place of −inf, which a matrix product would turn into NaN


class Guide(NamedTuple):
    """exp(shift·x − ½ x·precision·x), which steers a proposal towards the data.

    `shift` is one vector, or one for each particle. A guide that is not `exact` may have lighter
    tails than what it stands for, so some particles ignore it, which keeps the weights bounded.
    """

    precision: Array
    shift: Array
    exact: bool = True


@dataclass(frozen=True)
class Move:
    """Particle i goes to mean[i] + root·noise. `root` is one matrix, or one for each particle."""

    mean: Array
    root: Array

    @property
    def shared(self) -> bool:
        return self.root.ndim == 2

    def take(self, index: Index) -> "Move":
        return Move(self.mean[index], self.root if self.shared else self.root[index])

    def draw(
        self, rng: np.random.Generator, guide: Guide | None = None
    ) -> tuple[Array, Array | float]:
        """A point for each particle, and log(this move's density / the proposal's) there."""
        noise = rng.standard_normal((len(self.mean), self.root.shape[-1]))
        noise, log_ratio = (noise, 0.0) if guide is None else self._steer(noise, guide, rng)
        return self.mean + _apply(self.root, noise), log_ratio

    def _steer(self, noise: Array, guide: Guide, rng: np.random.Generator) -> tuple[Array, Array]:
        # Working on the noise, not the state, lets the root be singular.
        precision = np.eye(noise.shape[1]) + self.root.mT @ guide.precision @ self.root
        lower = np.linalg.cholesky(precision)
        inverse = np.linalg.inv(lower)
        centre = _apply(inverse @ self.root.mT, guide.shift - self.mean @ guide.precision)
        steered = _apply(inverse.mT, centre + noise)
        if not guide.exact:
            ignores = rng.random(len(noise)) < _DEFENSIVE_SHARE
            steered[ignores] = noise[ignores]
            noise = _apply(lower.mT, steered) - centre
        log_gain = 0.5 * (_squares(steered) - _squares(noise)) + _log_diagonal(lower)
        if not guide.exact:
            log_gain = np.logaddexp(
                np.log(_DEFENSIVE_SHARE), np.log1p(-_DEFENSIVE_SHARE) + log_gain
            )
        return steered, -log_gain

    # The densities need a square, lower triangular root.

    @cached_property
    def _whitener(self) -> Array:
        return np.linalg.inv(self.root)

    @cached_property
    def _log_peak(self) -> Array:
        return -_log_diagonal(self.root) - 0.5 * self.root.shape[-1] * LOG_2PI

    def log_density(self, points: Array) -> Array:
        """The log density of points[i] under the move of particle i."""
        return self._log_peak - 0.5 * _squares(_apply(self._whitener, points - self.mean))

    def pairs(
        self, log_weights: Array | float, points: Array
    ) -> Iterator[tuple[slice, Array, Array]]:
        """weights[i] × density of points[j] under move i, in blocks of rows j.

        Yields the rows, the block with each row scaled to a maximum of 1, and the log scales.
        """
        features, coefficients = self._expand(log_weights, points)
        for rows in chunks(len(points), max(1, _BLOCK // len(self.mean))):
            block = features[rows] @ coefficients
            peak = block.max(axis=1)
            _subtract(block, peak)
            yield rows, np.exp(block, out=block), peak

    def log_mixture(self, log_weights: Array | float, points: Array) -> Array:
        """The log density of each point under the weighted mixture of all the moves."""
        blocks = self.pairs(log_weights, points)
        return np.concatenate([peak + np.log(block.sum(axis=1)) for _, block, peak in blocks])

    def _expand(self, log_weights: Array | float, points: Array) -> tuple[Array, Array]:
        """A Gaussian log density is linear in (1, x, x xᵀ), so BLAS can do all pairs at once."""
        centre = points.mean(axis=0)
        x, whitener = points - centre, self._whitener
        white_mean = _apply(whitener, self.mean - centre)
        constant = np.maximum(log_weights, _LOG_ZERO) + self._log_peak - 0.5 * _squares(white_mean)
        if self.shared:
            second = _squares(x @ whitener.T)[:, None]
            curvature = np.ones((len(self.mean), 1))
        else:
            second = (x[:, :, None] * x[:, None, :]).reshape(len(x), -1)
            curvature = (whitener.mT @ whitener).reshape(len(self.mean), -1)
        features = np.column_stack([np.ones(len(x)), x, second])
        return features, np.vstack([constant, _apply(whitener.mT, white_mean).T, -curvature.T / 2])


def _apply(matrix: Array, vectors: Array) -> Array:
    if matrix.ndim == 3:
        return np.einsum("pij,pj->pi", matrix, vectors)
    return vectors * matrix[0, 0] if matrix.shape == (1, 1) else vectors @ matrix.T


def _squares(vectors: Array) -> Array:
    return np.einsum("pi,pi->p", vectors, vectors)


def _log_diagonal(matrix: Array) -> Array:
    return np.log(np.diagonal(matrix, axis1=-2, axis2=-1)).sum(axis=-1)


@kernel
def _subtract(block: Array, peak: Array) -> None:
    for j in range(block.shape[0]):
        top = peak[j]
        for i in range(block.shape[1]):
            value = block[j, i] - top
            block[j, i] = value if value > _UNDERFLOW else _UNDERFLOW


@kernel
def floored_roots(covariances: Array, floor: Array) -> tuple[Array, int]:
    """Cholesky factors of a stack, with pivots raised to `floor`; and how many needed that."""
    roots = np.zeros(covariances.shape)
    floored = 0
    for p in range(covariances.shape[0]):
        raised = False
        for i in range(covariances.shape[1]):
            for j in range(i + 1):
                rest = covariances[p, i, j]
                for k in range(j):
                    rest -= roots[p, i, k] * roots[p, j, k]
                if j < i:
                    roots[p, i, j] = rest / roots[p, j, j]
                else:
                    raised |= rest < floor[i]
                    roots[p, i, i] = np.sqrt(max(rest, floor[i]))
        floored += raised
    return roots, floored
