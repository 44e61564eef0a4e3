"""Pareto-smoothed importance weights (Vehtari, Simpson, Gelman, Yao and Gabry, 2024).

A generalised Pareto distribution is fitted to the largest weights, which its quantiles replace.
Its shape k says how far to trust the result: the weights have moments only of orders below 1 / k.
The fit is the empirical Bayes estimate of Zhang and Stephens (2009).
"""

import numpy as np
from scipy.special import exprel, softmax

from epgraph.arrays import Array

_FLAT = 1e-9  # of the largest weight; a tail within this is rounding


def pareto_smoothed(log_weights: Array) -> tuple[Array, float]:
    """Normalised weights, and the shape of their tail."""
    weights = np.exp(log_weights - log_weights.max())
    count = int(min(len(weights) / 5, 3 * np.sqrt(len(weights))))
    cutoff, *tail = np.argsort(weights)[-count - 1 :]
    excess = weights[tail] - weights[cutoff]
    if excess[-1] < _FLAT or not excess[count // 4] > 1e-100:
        return weights / weights.sum(), -np.inf if excess[-1] < _FLAT else np.inf
    shape, scale = _fitted(excess)
    exponential = -np.log1p(-(np.arange(count) + 0.5) / count)
    quantiles = scale * exponential * exprel(shape * exponential)
    weights[tail] = np.minimum(weights[cutoff] + quantiles, 1.0)
    return weights / weights.sum(), shape


def _fitted(excess: Array) -> tuple[float, float]:
    """Shape and scale, from sorted values. θ = −shape / scale is averaged over a grid."""
    points = 30 + int(np.sqrt(len(excess)))
    spread = 1 - np.sqrt(points / (np.arange(points) + 0.5))
    thetas = 1 / excess[-1] + spread / (3 * excess[len(excess) // 4])
    shapes = np.log1p(-thetas[:, None] * excess).mean(axis=1)
    theta = softmax(len(excess) * (np.log(-thetas / shapes) - shapes - 1)) @ thetas
    shape = float(np.log1p(-theta * excess).mean())
    return shape, -shape / theta
