"""A few weighted points in place of many. Their coordinates are whitened."""

import itertools

import numpy as np
from scipy.special import logsumexp, softmax

from epgraph.arrays import Array

_FEW, _TRIES = 40, 16  # points; and sets of them
_FAR = 6.0  # sds, beyond which a point counts as no further
_RIDGE = 1e-7  # lets moments that the points cannot reach go unmatched


def thinned(
    scores: Array, weights: Array, count: int, many: Array, their_weights: Array
) -> tuple[Array, Array]:
    """Rows and weights that match the mean and covariance of `many`, and come near their tails.

    Among few points, one that lies far out can decide a variance: so several sets are tried.
    """

    def candidate(phase: float) -> tuple[Array, Array]:
        rows, shares = _thinned(scores, weights, count, phase)
        return rows, matching_moments(scores[rows], shares, many, their_weights)

    def tails(z: Array) -> Array:
        return np.column_stack([z, z**2, np.exp(z.clip(max=_FAR)), np.exp(-z.clip(min=-_FAR))])

    if count >= _FEW:
        return candidate(0.5)
    wanted, candidates = (
        their_weights @ tails(many),
        map(candidate, (np.arange(_TRIES) + 0.5) / _TRIES),
    )
    return min(candidates, key=lambda c: np.abs(c[1] @ tails(scores[c[0]]) - wanted).max())


def _thinned(scores: Array, weights: Array, count: int, phase: float) -> tuple[Array, Array]:
    """The rows of about `count` points by systematic sampling, and their weights.

    The tails get more than their share, since quantiles and variances are decided there.
    """
    chances = weights * (scores.shape[1] + (scores**2).sum(axis=1)) ** 1.5
    for _ in range(20):
        chances = np.minimum(chances * count / chances.sum(), 1.0)
    totals = np.cumsum(chances)
    rows = np.unique(np.searchsorted(totals, np.arange(phase, totals[-1])))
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
