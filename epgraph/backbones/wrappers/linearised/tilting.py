"""How far the true dynamics would move the marginals of a linearised chain.

Each step in turn is put back as it is, between the Gaussian messages α from the past and β from the
future. That gives EP's tilted density of two slices (Heskes and Zoeter, 2002):

    p(x, x′) ∝ α(x) N(x′; f(x), Q) β(x′).

The integral over x′ is exact. That over x is by importance sampling, from the marginal and also
from α, which may reach modes that the marginal has left out. To first order the steps' changes to
the moments add up (Opper, Paquet and Winther, 2013), and the chain carries each to the other times.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri, softmax

from epgraph.arrays import Array, variances
from epgraph.backbones.continuous.linear import roots
from epgraph.backbones.continuous.system import Site
from epgraph.compiling.kernels import chunks
from epgraph.linalg.kalman import Smoothed

_FEWEST_POINTS, _POINTS_AN_AXIS = 16, 8  # of each proposal; 8 times as many judged no better
_WIDEST = 100.0  # α's sd over the marginal's, as a proposal: α itself may be improper
_NUMBERS_AT_ONCE = 2**20  # 8 MB for each array of points
_SINGULAR = 1e-10  # an eigenvalue of a correlation matrix below this is rounding


class Change(NamedTuple):
    """To the means and the covariances of some slices."""

    mean: Array
    cov: Array


class Tilting(NamedTuple):
    """A smoothed chain with its backward messages, and the dynamics that it stands in for."""

    smoothed: Smoothed
    observed: Site
    """What the terms and the sites put on each step."""
    f: Callable[[Array, Array], Array]
    """Of times, and of points shaped (times, points, dim)."""
    noise: Array

    def errors(self, sd: Array) -> Array:
        """For each step: the largest change to a mean or an sd, as a share of `sd`."""
        means, covs, gains = self.smoothed[:3]
        size = max(1, _NUMBERS_AT_ONCE // (2 * _nodes(means.shape[1]).size))
        adjoints = self.smoothed.adjoints()
        parts = [self._tilt(np.r_[part], *adjoints) for part in chunks(len(gains), size)]
        before, after = (
            Change(*map(np.concatenate, zip(*side, strict=True)))
            for side in zip(*parts, strict=True)
        )
        scale = sd[1:, :, None] * sd[1:, None]
        inverses = np.linalg.pinv(covs[1:] / scale, _SINGULAR, hermitian=True) / scale
        backward = covs[:-1] @ gains.mT @ inverses
        total = np.zeros((2, *means.shape))
        total[:, 1:] = _carried(gains, *after)
        total[:, :-1] += _carried(backward[::-1], before.mean[::-1], before.cov[::-1])[:, ::-1]
        growth = np.sqrt(np.maximum(1 + total[1] / sd**2, 0))
        return np.abs([total[0] / sd, growth - 1]).max(axis=(0, 2))

    def _tilt(self, t: Array, gradient: Array, hessian: Array) -> tuple[Change, Change]:
        """What the steps `t` change in the slices that they leave, and in those that they reach."""
        means, covs, gains, given = self.smoothed[:4]
        shift, precision = self.observed.shift[t], self.observed.precision[t]
        slope = shift - _times(precision, means[t]) - gradient[t]
        x, log_alpha, log_marginal = _points(covs[t], slope, precision + hessian[t])
        # β, with the noise integrated out, is a Gaussian function of f(x).
        shrink = np.linalg.inv(np.eye(len(self.noise)) - hessian[t + 1] @ self.noise)
        gap = self.f(t, means[t, None] + x) - means[t + 1, None]
        reached = np.isfinite(np.square(gap).sum(axis=2))
        gap[~reached] = 0.0
        pull, bend = _times(shrink, gradient[t + 1])[:, None], gap @ shrink @ hessian[t + 1]
        log_beta = np.where(reached, np.vecdot(gap, pull + 0.5 * bend), -np.inf)
        tilted, plain = softmax(log_alpha + log_beta, axis=1), softmax(log_marginal, axis=1)
        # The same points go through the linear step, so that most of their error cancels.
        after = _change(tilted, gap + (pull + bend) @ self.noise, plain, x @ gains[t].mT)
        after.cov[:] += self.noise @ shrink - given[t] @ given[t].mT
        return _change(tilted, x, plain, x), after


def _points(cov: Array, slope: Array, curvature: Array) -> tuple[Array, Array, Array]:
    """Deviations from the mean, and their log weights under α and under the marginal.

    α is the marginal times exp(slope·x − x·curvature·x / 2).
    """
    root, nodes = roots(cov), _nodes(cov.shape[1])
    precision, axes = np.linalg.eigh(np.eye(cov.shape[1]) + root.mT @ curvature @ root)
    root, precision = root @ axes, precision[:, None]
    shift, sd = slope[:, None] @ root, np.maximum(precision, _WIDEST**-2) ** -0.5
    wide = shift * sd**2 + sd * nodes
    z = np.concatenate([np.broadcast_to(nodes, wide.shape), wide], axis=1)
    log_marginal = -0.5 * np.vecdot(z, z)
    log_wide = -(0.5 * (z / sd - shift * sd) ** 2 + np.log(sd)).sum(axis=2)
    log_proposal = np.logaddexp(log_marginal, log_wide)
    log_alpha = np.vecdot(z, shift - 0.5 * precision * z)
    return z @ root.mT, log_alpha - log_proposal, log_marginal - log_proposal


@functools.cache
def _nodes(dim: int) -> Array:
    """Evenly spread points with the moments of N(0, I). A Gauss rule would leave gaps for modes."""
    count = max(_FEWEST_POINTS, _POINTS_AN_AXIS * dim) // 2
    ranks = np.random.default_rng(0).permuted(np.tile(np.arange(count), (dim, 1)), axis=1).T
    half = ndtri((2 * ranks + 0.5 + ranks % 2) / (2 * count))
    half = np.linalg.solve(np.linalg.cholesky(half.T @ half / count), half.T).T
    return np.vstack([half, -half])


def _change(weights: Array, points: Array, old_weights: Array, old_points: Array) -> Change:
    def moments(w: Array, x: Array) -> tuple[Array, Array]:
        mean = w[:, None] @ x
        return mean[:, 0], (w[..., None] * (x - mean)).mT @ (x - mean)

    return Change(*map(np.subtract, moments(weights, points), moments(old_weights, old_points)))


def _carried(gains: Array, mean: Array, cov: Array) -> Array:
    """The means and variances of d[t] = gains[t] d[t − 1] + (mean[t], cov[t]), by doubling."""
    gains, mean, cov, lag = gains.copy(), mean.copy(), cov.copy(), 1
    while lag < len(gains):
        mean[lag:] += _times(gains[lag:], mean[:-lag])
        cov[lag:] += gains[lag:] @ cov[:-lag] @ gains[lag:].mT
        gains[lag:] = gains[lag:] @ gains[:-lag]
        lag *= 2
    return np.stack([mean, variances(cov)])


def _times(matrices: Array, vectors: Array) -> Array:
    return np.einsum("tij,tj->ti", matrices, vectors)
