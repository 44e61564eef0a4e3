"""Answers that share no code with the library: dense algebra and brute-force quadrature."""

import itertools

import numpy as np
from scipy import integrate


def dense_posterior(size, terms):
    """Mean, covariance and log evidence, for terms (B, y, cov) that say B x ~ N(y, cov)."""
    precision, shift, constant = np.zeros((size, size)), np.zeros(size), 0.0
    for B, y, cov in terms:
        W = np.linalg.inv(cov)
        precision, shift = precision + B.T @ W @ B, shift + B.T @ W @ y
        constant -= 0.5 * (y @ W @ y + np.linalg.slogdet(2 * np.pi * cov)[1])
    cov = np.linalg.inv(precision)
    mean = cov @ shift
    return mean, cov, constant + 0.5 * (shift @ mean + np.linalg.slogdet(2 * np.pi * cov)[1])


def brute_force(log_factor, mean, sd, points=()):
    """log Z, mean and variance of N(mean, sd²) × factor, by Simpson's rule on graded pieces."""
    offsets = np.concatenate([[0], np.geomspace(1e-9, 1e7, 400)])
    offsets = np.concatenate([-offsets, offsets])

    def log_p(x):
        with np.errstate(all="ignore"):
            return (
                np.nan_to_num(log_factor(x), nan=-np.inf, neginf=-np.inf)
                - 0.5 * ((x - mean) / sd) ** 2
            )

    edges = np.unique(np.concatenate([c + offsets for c in (mean, *points)]))
    for _ in range(8):
        k = np.argmax(log_p(edges))
        edges = np.union1d(edges, np.linspace(edges[max(k - 1, 0)], edges[k + 1], 21))
    mode = edges[np.argmax(log_p(edges))]
    edges = np.union1d(edges, mode + offsets)
    width = np.diff(edges)
    x = edges[:-1, None] + width[:, None] * np.linspace(1e-9, 1 - 1e-9, 41)
    values = log_p(x)
    p = np.exp(values - values.max())
    z, first, second = (width @ integrate.simpson(p * (x - mode) ** k, dx=1 / 40) for k in range(3))
    log_z = np.log(z / (sd * np.sqrt(2 * np.pi))) + values.max()
    return log_z, mode + first / z, second / z - (first / z) ** 2


def grid_posterior(log_density, low, high, dimension, points):
    """log Z, mean and covariance of a density on a box, from a regular grid."""
    axis = np.linspace(low, high, points)
    x = np.array(list(itertools.product(axis, repeat=dimension)))
    p = np.exp(log_density(x))
    mean = p @ x / p.sum()
    cov = (x - mean).T @ (p[:, None] * (x - mean)) / p.sum()
    return np.log(p.sum() * (axis[1] - axis[0]) ** dimension), mean, cov
