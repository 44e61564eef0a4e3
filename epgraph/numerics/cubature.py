"""Rules for averages under a Gaussian in several dimensions, and what is computed with them.

E[f] = Σₖ wₖ f(m + L zₖ), for nodes zₖ and weights wₖ of N(0, I), and LL' the covariance.
`tilted_moments` puts the nodes on a guess at Gaussian × factor, and moves them to the moments that
they give until those converge (Naylor and Smith, 1982). While few nodes carry the weight, the move
is tempered. `averaged_expansion` gets derivatives from values alone, by Stein's identity:

    E[∇f] = L⁻ᵀ E[z f],    E[∇²f] = L⁻ᵀ E[(z z' − I) f] L⁻¹.
"""

import functools
import itertools
from collections.abc import Callable

import numpy as np
from scipy.special import logsumexp, ndtri, softmax

from epgraph.arrays import Array
from epgraph.numerics.weights import effective_size

LogFactor = Callable[[Array, Array], Array]
"""(points, problems) -> log factor. Points are shaped (nodes, len(problems), dimension)."""

MOST_DIMENSIONS = 100  # beyond, the Sobol points are too few to estimate a covariance
# Gauss–Hermite nodes on each axis, by dimension: for a site, which is integrated once a sweep, and
# for dynamics, which are averaged at every step. Both trade accuracy against order ** dimension.
_ORDERS = {"site": (96, 40, 16, 9, 7, 5), "dynamics": (40, 16, 7, 4, 3)}
_SOBOL_POINTS = 2**14  # about as many as the largest product rule has
_MOST_ITERATIONS = 60  # of moving the nodes, and of halving the power: each gains about a bit
_TOLERANCE = 1e-5  # of a move, in the rule's own standard units
_LEAST_SHARE = 0.05  # of a rule's effective nodes that must carry the weight, or it is tempered
_TEMPERED_FLOOR, _JITTER = 0.01, 1e-12  # added to a move's covariance, so that it cannot collapse
_NEGLIGIBLE_WEIGHT = 1e-18  # such a node adds nothing, unless the function overflows there


def _gauss_hermite(dimension: int, order: int) -> tuple[Array, Array]:
    nodes, weights = np.polynomial.hermite_e.hermegauss(order)
    picks = np.indices((order,) * dimension).reshape(dimension, -1).T
    return nodes[picks], (weights / weights.sum())[picks].prod(axis=1)


@functools.cache
def standard_rule(dimension: int) -> tuple[Array, Array]:
    """Nodes (count, dimension) and log weights for the standard Gaussian.

    Gauss–Hermite products up to six dimensions; beyond, Sobol points made exact for cubics.
    """
    if dimension <= len(_ORDERS["site"]):
        nodes, weights = _gauss_hermite(dimension, _ORDERS["site"][dimension - 1])
        return nodes, np.log(weights)
    from scipy.stats import qmc

    half = ndtri(qmc.Sobol(dimension, seed=0).random(_SOBOL_POINTS // 2))
    half = np.linalg.solve(np.linalg.cholesky(half.T @ half / len(half)), half.T).T
    return np.vstack([half, -half]), np.full(_SOBOL_POINTS, -np.log(_SOBOL_POINTS))


@functools.cache
def small_rule(dimension: int) -> tuple[Array, Array]:
    """Fewer nodes, and their weights: Gauss–Hermite, or the symmetric rule of degree five."""
    if dimension <= len(_ORDERS["dynamics"]):
        return _gauss_hermite(dimension, _ORDERS["dynamics"][dimension - 1])
    axes = np.sqrt(3.0) * np.eye(dimension)
    pairs = [a + sign * b for a, b in itertools.combinations(axes, 2) for sign in (1, -1)]
    half = np.vstack([axes, pairs])
    weights = np.r_[np.full(dimension, (4 - dimension) / 18), np.full(len(pairs), 1 / 36)]
    return np.vstack([0 * axes[0], half, -half]), np.r_[1 - 2 * weights.sum(), weights, weights]


def averaged_expansion(
    function: Callable[[Array], Array], mean: Array, cov: Array
) -> tuple[Array, Array, Array]:
    """E[f], E[∇f] and −E[∇²f] under each of a batch of Gaussians.

    `function` takes points shaped (nodes, problems, dimension).
    """
    nodes, log_weights = standard_rule(mean.shape[1])
    kept = log_weights > np.log(_NEGLIGIBLE_WEIGHT)
    nodes, weights, on_a_line = nodes[kept], np.exp(log_weights[kept]), mean.shape[1] == 1
    root = np.sqrt(cov) if on_a_line else np.linalg.cholesky(cov)
    whiten = 1 / root if on_a_line else np.linalg.inv(root)
    values = function(mean + np.tensordot(nodes, root, (1, 2)))
    with np.errstate(invalid="ignore"):
        value = weights @ values
        terms = (values - value)[:, :, None] * (weights[:, None] * nodes)[:, None]
        curvature = whiten.swapaxes(1, 2) @ np.tensordot(terms, nodes, (0, 0)) @ whiten
        return value, np.einsum("nij,ni->nj", whiten, terms.sum(axis=0)), -curvature


def tilted_moments(
    log_factor: LogFactor, mean: Array, cov: Array, guess: tuple[Array, Array]
) -> tuple[Array, Array, Array]:
    """log Z, mean and covariance of N(mean, cov) × factor, for a batch of problems.

    A problem whose factor is zero at every node, or whose nodes do not converge, gets NaN.
    """
    count, dimension = mean.shape
    nodes, log_weights = standard_rule(dimension)
    whiten, squares = np.linalg.inv(np.linalg.cholesky(cov)), (nodes**2).sum(axis=1)[:, None]
    centre, root = guess[0].copy(), np.linalg.cholesky(guess[1])
    log_z, active = np.full(count, np.nan), np.arange(count)
    for _ in range(_MOST_ITERATIONS):
        points = centre[active] + np.einsum("nij,kj->kni", root[active], nodes, optimize=True)
        z = np.einsum("nij,knj->kni", whiten[active], points - mean[active], optimize=True)
        log_ratio = log_factor(points, active) + 0.5 * (squares - (z**2).sum(axis=2))
        found = np.isfinite(log_ratio).any(axis=0)
        root[active[~found]] *= 2.0
        log_z[active[~found]] = np.nan
        lost, active, log_ratio = active[~found], active[found], log_ratio[:, found]

        weights, exact = _tempered(log_ratio, log_weights, dimension)
        shift = weights.T @ nodes
        variance = np.einsum("kn,ki,kj->nij", weights, nodes, nodes, optimize=True)
        variance -= shift[:, :, None] * shift[:, None, :]
        variance[~exact] += _TEMPERED_FLOOR * np.eye(dimension)
        variance += _JITTER * np.eye(dimension)
        volume = np.linalg.slogdet(whiten[active] @ root[active])[1]
        total = logsumexp(log_ratio + log_weights[:, None], axis=0) + volume
        log_z[active] = np.where(exact, total, np.nan)
        centre[active] += np.einsum("nij,nj->ni", root[active], shift)
        root[active] = root[active] @ np.linalg.cholesky(variance)
        move = np.abs(shift).max(axis=1) + np.abs(variance - np.eye(dimension)).max(axis=(1, 2))
        active = np.concatenate([active[move > _TOLERANCE], lost])
        if not len(active):
            break
    centre[np.isnan(log_z)] = np.nan
    return log_z, centre, root @ root.swapaxes(1, 2)


def _tempered(log_ratio: Array, log_weights: Array, dimension: int) -> tuple[Array, Array]:
    """Normalised weights, flattened until enough nodes share them; and which were left exact."""
    enough = max(_LEAST_SHARE / np.exp(2 * log_weights).sum(), dimension + 1.0)
    log_ratio = log_ratio - log_ratio.max(axis=0)
    power = np.ones(log_ratio.shape[1])
    for _ in range(_MOST_ITERATIONS):
        weights = softmax(power * log_ratio + log_weights[:, None], axis=0)
        few = effective_size(weights.T) < enough
        if not few.any():
            break
        power[few] *= 0.5
    return weights, power == 1
