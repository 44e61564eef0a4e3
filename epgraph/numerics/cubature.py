"""Moments of a Gaussian times a factor on a vector, by a rule that moves onto the product.

The nodes start on a guess, and are moved to the moments that they give until those settle
(Naylor and Smith, 1982). While few nodes carry the weight, the move is tempered.
"""

import functools
from collections.abc import Callable

import numpy as np
from scipy.special import logsumexp, ndtri

from epgraph.arrays import Array

MOST_DIMENSIONS = 100
_ORDERS = {1: 96, 2: 40, 3: 16, 4: 9, 5: 7, 6: 5}
_SOBOL_POINTS = 2**14
_MOVES = 60
_SETTLED = 1e-5


@functools.cache
def standard_rule(dimension: int) -> tuple[Array, Array]:
    """Nodes (count, dimension) and log weights for the standard Gaussian.

    Gauss–Hermite products up to six dimensions; beyond, Sobol points made exact for cubics.
    """
    if dimension in _ORDERS:
        nodes, weights = np.polynomial.hermite_e.hermegauss(_ORDERS[dimension])
        picks = np.indices((len(nodes),) * dimension).reshape(dimension, -1).T
        return nodes[picks], np.log(weights / weights.sum())[picks].sum(axis=1)
    from scipy.stats import qmc

    half = ndtri(qmc.Sobol(dimension, seed=0).random(_SOBOL_POINTS // 2))
    half = np.linalg.solve(np.linalg.cholesky(half.T @ half / len(half)), half.T).T
    return np.vstack([half, -half]), np.full(_SOBOL_POINTS, -np.log(_SOBOL_POINTS))


def tilted_moments(
    log_factor: Callable[[Array, Array], Array], mean: Array, cov: Array, guess: tuple[Array, Array]
) -> tuple[Array, Array, Array]:
    """log Z, mean and covariance of N(mean, cov) × factor, for a batch of problems.

    `log_factor(points, problems)` takes points shaped (nodes, len(problems), dimension).
    A problem whose factor is zero at every node, or whose nodes never settle on it, gets NaN.
    """
    count, dimension = mean.shape
    nodes, log_weights = standard_rule(dimension)
    whiten = np.linalg.inv(np.linalg.cholesky(cov))
    centre, root = guess[0].copy(), np.linalg.cholesky(guess[1])
    log_z, active = np.full(count, np.nan), np.arange(count)
    for _ in range(_MOVES):
        points = centre[active] + np.einsum("nij,kj->kni", root[active], nodes, optimize=True)
        z = np.einsum("nij,knj->kni", whiten[active], points - mean[active], optimize=True)
        log_ratio = log_factor(points, active) + 0.5 * (
            (nodes**2).sum(axis=1)[:, None] - (z**2).sum(axis=2)
        )
        found = np.isfinite(log_ratio).any(axis=0)
        root[active[~found]] *= 2.0
        log_z[active[~found]] = np.nan
        lost, active, log_ratio = active[~found], active[found], log_ratio[:, found]

        weights, exact = _tempered(log_ratio, log_weights, dimension)
        shift = weights.T @ nodes
        spread = np.einsum("kn,ki,kj->nij", weights, nodes, nodes, optimize=True)
        spread -= shift[:, :, None] * shift[:, None, :]
        spread[~exact] += 0.01 * np.eye(dimension)
        spread += 1e-12 * np.eye(dimension)
        volume = np.linalg.slogdet(whiten[active] @ root[active])[1]
        total = logsumexp(log_ratio + log_weights[:, None], axis=0) + volume
        log_z[active] = np.where(exact, total, np.nan)
        centre[active] += np.einsum("nij,nj->ni", root[active], shift)
        root[active] = root[active] @ np.linalg.cholesky(spread)
        move = np.abs(shift).max(axis=1) + np.abs(spread - np.eye(dimension)).max(axis=(1, 2))
        active = np.concatenate([active[move > _SETTLED], lost])
        if not len(active):
            break
    centre[np.isnan(log_z)] = np.nan
    return log_z, centre, root @ root.swapaxes(1, 2)


def _tempered(log_ratio: Array, log_weights: Array, dimension: int) -> tuple[Array, Array]:
    """Normalised weights, flattened until enough nodes share them; and which were left exact."""
    enough = max(0.05 / np.exp(2 * log_weights).sum(), dimension + 1.0)
    log_ratio = log_ratio - log_ratio.max(axis=0)
    power = np.ones(log_ratio.shape[1])
    for _ in range(60):
        log_p = power * log_ratio + log_weights[:, None]
        weights = np.exp(log_p - log_p.max(axis=0))
        weights /= weights.sum(axis=0)
        few = 1 / (weights**2).sum(axis=0) < enough
        if not few.any():
            break
        power[few] *= 0.5
    return weights, power == 1
