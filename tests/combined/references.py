"""The posterior mean and sd of x in each of `models`, and the log evidence, without epgraph.

Most come from draws of the prior, written out here, weighted by the likelihood.
"""

import itertools

import numpy as np
from scipy import stats

from tests.combined.models import COUNTS, DESIGN, READINGS

DRAWS = 200_000


def weighted(x, log_weights):
    weights = np.exp(log_weights - log_weights.max())
    assert weights.sum() ** 2 / (weights @ weights) > 2000  # an error of 0.02 sd
    mean = np.average(x, 0, weights)
    sd = np.sqrt(np.average((x - mean) ** 2, 0, weights))
    return mean, sd, np.log(weights.mean()) + log_weights.max()


def counted(x, log_rate, counts=COUNTS):
    return weighted(x, stats.poisson.logpmf(counts, np.exp(log_rate)).reshape(len(x), -1).sum(1))


def walk(rng, first, step, variance, length=8):
    path = [first]
    for _ in range(length - 1):
        path.append(rng.normal(step(path[-1]), np.sqrt(variance)))
    return np.stack(path, axis=1)


def regression(rng):
    x = rng.normal(size=(DRAWS, 2))
    return counted(x, x @ DESIGN.T)


shards = regression


def field(rng):
    """Its precision is tridiagonal, so it is a chain: forward-backward on a grid."""
    grid = np.linspace(-3, 4, 141)
    nodes = stats.poisson.pmf(np.tile(COUNTS, 9)[:, None], np.exp(grid)) * np.exp(-1.5 * grid**2)
    edge = np.exp(np.outer(grid, grid)) * 0.05
    forward, backward = (
        np.array(
            list(
                itertools.accumulate(
                    own[:-1], lambda m, node: m * node @ edge, initial=0 * grid + 1
                )
            )
        )
        for own in (nodes, nodes[::-1])
    )
    beliefs = forward * nodes * backward[::-1]
    precision = 3 * np.eye(72) - np.eye(72, k=1) - np.eye(72, k=-1)
    log_z = np.log(beliefs[0].sum() * 0.05) + np.linalg.slogdet(precision / (2 * np.pi))[1] / 2
    beliefs /= beliefs.sum(axis=1, keepdims=True)
    return beliefs @ grid, np.sqrt(beliefs @ grid**2 - (beliefs @ grid) ** 2), log_z


def _series(rng, step, added=0.0):
    x = walk(rng, rng.normal(0.5, 0.7, DRAWS), step, 0.15)
    return counted(x, x + added)


def chain(rng):
    return _series(rng, lambda x: 0.9 * x)


def chain_with_intercept(rng):
    return _series(rng, lambda x: 0.9 * x, rng.normal(0, 0.5, (DRAWS, 1)))


def nonlinear_chain(rng):
    return _series(rng, lambda x: 0.6 * x + 0.4 * np.sin(x))


def nonlinear_chain_with_intercept(rng):
    return _series(rng, lambda x: 0.6 * x + 0.4 * np.sin(x), rng.normal(0, 0.5, (DRAWS, 1)))


def dynamic_field(rng):
    A = 0.6 * np.eye(3) + 0.1 * (np.eye(3, k=1) + np.eye(3, k=-1))
    x = walk(rng, rng.normal(0.5, 0.6, (4 * DRAWS, 3)), lambda x: x @ A, 0.2, length=4)
    return counted(x, x, np.resize(COUNTS, (4, 3)))


def learned_dynamics(rng, added=0.0):
    A = rng.normal(0.8, 0.1, DRAWS)
    return _series(rng, lambda x: A * x, added)


def learned_beside_a_known_chain(rng):
    return learned_dynamics(rng, walk(rng, rng.normal(0, 0.3, DRAWS), lambda z: -0.5 * z, 0.05))


def _path(rng, first, drift, noise):
    """At `TIMES`, by 200 Euler steps."""
    x, seen = first, []
    for step in range(1, 201):
        x = x + 0.01 * drift(x) + np.sqrt(0.01 * noise(x)) * rng.standard_normal(len(x))
        seen += [x] * (step in (50, 100, 200))
    return np.stack(seen, axis=1)


def diffusion(rng):
    x = _path(
        rng, rng.normal(0.5, 0.5, DRAWS // 10), lambda x: 0.5 - x - 0.3 * x * x * x, lambda x: 0.3
    )
    return counted(x, x, COUNTS[:3])


def reaction_network(rng):
    x = _path(rng, rng.normal(40, 4, DRAWS // 5), lambda x: 30 - 0.5 * x, lambda x: 30 + 0.5 * x)
    return weighted(x, stats.norm.logpdf([45.0, 52.0, 50.0], x, 4.0).sum(axis=1))


def unknown_precision(rng):
    x, tau = rng.normal(size=DRAWS), rng.gamma(8.0, 1 / 4.0, DRAWS)
    return weighted(x, stats.norm.logpdf(READINGS[:, None], x, tau**-0.5).sum(axis=0))


def discrete(rng):
    x = np.indices((2, 2, 2)).reshape(3, -1).T
    log_p = x @ [0.5, -0.3, 0.1] + 0.3 + 0.4 * (x[:, 1:] == x[:, :-1]).sum(axis=1)
    mean = np.exp(log_p) @ x / np.exp(log_p).sum()
    return mean, np.sqrt(mean * (1 - mean)), np.log(np.exp(log_p).sum())
