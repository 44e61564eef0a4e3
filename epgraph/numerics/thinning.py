"""A few weighted points in place of many. Their coordinates are whitened."""

import itertools

import numpy as np
from scipy.special import logsumexp, softmax

from epgraph.arrays import Array

_RIDGE = 1e-7  # lets moments that the points cannot reach go unmatched


def thinned(scores: Array, weights: Array, count: int) -> tuple[Array, Array]:
    """The rows of about `count` points by systematic sampling, and their weights.

    The tails get more than their share, since quantiles and variances are decided there.
    """
    chances = weights * (scores.shape[1] + (scores**2).sum(axis=1)) ** 1.5
    for _ in range(20):
        chances = np.minimum(chances * count / chances.sum(), 1.0)
    totals = np.cumsum(chances)
    rows = np.unique(np.searchsorted(totals, np.arange(0.5, totals[-1])))
    return rows, weights[rows] / chances[rows]


def matching_moments(scores: Array, weights: Array, many: Array, their_weights: Array) -> Array:
    """The weights nearest to these under which `scores` have the mean and covariance of `many`."""
    size = scores.shape[1]
    pairs = [*itertools.combinations_with_replacement(range(size), 2)]
    if len(scores) < 2 * (size + len(pairs)):  # then only the variances
        pairs = [(k, k) for k in range(size)]

    def moments(z: Array) -> Array:
        return np.column_stack([z, *(z[:, i] * z[:, j] for i, j in pairs)])

    return _tilted(weights, moments(scores) - their_weights @ moments(many))


def _tilted(weights: Array, gaps: Array) -> Array:
    """The weights nearest to these, in relative entropy, under which `gaps` average to zero."""
    logs, tilt = np.log(weights), np.zeros(gaps.shape[1])

    def dual(tilt: Array) -> float:
        return float(logsumexp(logs + gaps @ tilt)) + _RIDGE * float(tilt @ tilt) / 2

    for _ in range(30):
        weights = softmax(logs + gaps @ tilt)
        mean = weights @ gaps
        cov = (gaps.T * weights) @ gaps - np.outer(mean, mean) + _RIDGE * np.eye(len(tilt))
        step = -np.linalg.solve(cov, mean + _RIDGE * tilt)
        if step @ cov @ step < 1e-10:
            break
        now = dual(tilt)
        tilt = next((t for t in (tilt + step / 2**k for k in range(30)) if dual(t) < now), tilt)
    return softmax(logs + gaps @ tilt)
