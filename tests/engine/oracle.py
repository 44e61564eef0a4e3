"""Answers that share no code with the library: dense algebra and brute-force quadrature."""

import itertools

import numpy as np
from scipy import integrate, optimize, special, stats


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


def textbook_ep(mean, cov, B, tilted, sweeps=30):
    """EP, one site at a time, for a prior N(mean, cov) and a factor on each entry of B x.

    `tilted(k, m, v)` is log Z, mean and variance of N(m, v) × factor k. Returns the posterior's
    mean and covariance, and the log evidence.
    """
    m, V = B @ mean, B @ cov @ B.T
    tau, nu, log_scale = np.zeros((3, len(B)))
    for k in sweeps * list(range(len(B))):
        var = 1 / (1 / V[k, k] - tau[k])
        centre = var * (m[k] / V[k, k] - nu[k])
        log_z, new_mean, new_var = tilted(k, centre, var)
        tau[k], nu[k] = 1 / new_var - 1 / var, new_mean / new_var - centre / var
        log_scale[k] = log_z - 0.5 * (
            np.log(new_var / var) + new_mean**2 / new_var - centre**2 / var
        )
        gain = V[k] / V[k, k]
        m, V = m + gain * (new_mean - m[k]), V + np.outer(gain, gain) * (new_var - V[k, k])
    shrink = np.eye(len(mean)) + cov @ B.T @ (tau[:, None] * B)
    posterior_cov, prior = np.linalg.solve(shrink, cov), B @ mean
    shift = B.T @ (nu - tau * prior)
    at_prior = log_scale.sum() + nu @ prior - 0.5 * tau @ prior**2
    log_z = at_prior + 0.5 * (shift @ posterior_cov @ shift - np.linalg.slogdet(shrink)[1])
    return mean + posterior_cov @ shift, posterior_cov, log_z


def probit_classifier(kernel, labels):
    """`textbook_ep` for a Gaussian process whose first entries have these labels."""

    def tilted(k, m, v):
        slope = (2 * labels[k] - 1) / np.sqrt(1 + v)
        z = slope * m
        log_z = special.log_ndtr(z)
        ratio = np.exp(-0.5 * z**2 - log_z) / np.sqrt(2 * np.pi)
        return log_z, m + v * slope * ratio, v - (v * slope) ** 2 * ratio * (z + ratio)

    return textbook_ep(np.zeros(len(kernel)), kernel, np.eye(len(labels), len(kernel)), tilted)


def river(rng, steps=100):
    """A noisy random walk on the Nile's scale, and its two variances by maximum likelihood."""
    flow = 1000 + rng.normal(0, 40, steps).cumsum() + rng.normal(0, 120, steps)
    identity, differences = np.eye(steps - 1), np.diff(np.eye(steps), axis=0)

    def cost(logs):
        cov = np.exp(logs[0]) * differences @ differences.T + np.exp(logs[1]) * identity
        return -stats.multivariate_normal(cov=cov).logpdf(np.diff(flow))

    return flow, *np.exp(optimize.minimize(cost, np.log([120**2, 40**2])).x)
