"""The state-space models of Lienart (2017, section 3.3), each with data and its exact means."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy.stats import norm

import epgraph as ep
from epgraph.factors import LinearDynamics, MultivariateNormal, NonlinearDynamics, Normal, Potential


class Case(NamedTuple):
    graph: ep.FactorGraph
    truth: np.ndarray
    y: np.ndarray
    exact: object
    """Call it for the exact smoothed means."""


def linear(A, B, Q, R, steps, rng):
    n = len(A)
    truth = np.empty((steps, n))
    truth[0] = rng.normal(size=n)
    for t in range(1, steps):
        truth[t] = rng.multivariate_normal(A @ truth[t - 1], Q)
    y = truth @ B.T + rng.multivariate_normal(np.zeros(len(R)), R, steps)
    g = ep.FactorGraph()
    x = g.variable("x", truth.shape)
    g.add(Normal(x[0], 0.0, sd=1.0))
    g.add(LinearDynamics(x, A, noise_cov=Q))
    g.add(MultivariateNormal(x @ B.T, y, R))
    return Case(g, truth, y, lambda: ep.infer(g)["x"].mean)


def tracking(rng, state_noise=10.0, observation_noise=1.0, steps=50):
    A, Q = np.array([[1.0, 1], [0, 1]]), state_noise / 6 * np.array([[3.0, 1], [1, 2]])
    return linear(A, np.array([[1.0, 0]]), Q, np.array([[observation_noise]]), steps, rng)


def smooth_tracking(rng):
    return tracking(rng, 1.0, 10.0)


def ten_dimensions(rng):
    def unit(matrix):
        return matrix / np.linalg.norm(matrix, 2)

    def covariance(n):
        root = rng.normal(size=(n, n))
        return unit(root @ root.T + np.eye(n))

    A, B = unit(np.eye(10) + rng.normal(size=(10, 10)) / 5), unit(rng.normal(size=(6, 10)))
    return linear(A, B, covariance(10) / 5, covariance(6) / 20, 50, rng)


def growth_mean(t, x, cos=jnp.cos):
    return x / 2 + 25 * x / (1 + x**2) + 8 * cos(1.2 * t)


def growth_likelihood(x, y):
    return -0.5 * (y - x**2 / 20) ** 2 - 0.5 * np.log(2 * np.pi)


def growth(rng, steps=100):
    truth = rng.normal(0, np.sqrt(10), steps)
    for t in range(1, steps):
        truth[t] += growth_mean(t - 1, truth[t - 1], np.cos)
    y = rng.normal(truth**2 / 20)
    g = ep.FactorGraph()
    x = g.variable("x", steps)
    g.add(Normal(x[0], 0.0, sd=np.sqrt(10)))
    g.add(NonlinearDynamics(x, growth_mean, 10.0))
    g.add(Potential(growth_likelihood, x, data=(y,)))
    return Case(g, truth, y, lambda: growth_on_a_mesh(y))


def growth_on_a_mesh(y):
    mesh = np.linspace(-36, 36, 360)
    likelihoods = np.exp(growth_likelihood(mesh, y[:, None]))
    moves = [
        np.exp(-((mesh - growth_mean(t, mesh, np.cos)[:, None]) ** 2) / 20)
        for t in range(len(y) - 1)
    ]
    beliefs = [norm.pdf(mesh, 0, np.sqrt(10)) * likelihoods[0]]
    for move, likelihood in zip(moves, likelihoods[1:], strict=True):
        beliefs.append(beliefs[-1] / beliefs[-1].sum() @ move * likelihood)
    backward = np.ones(len(mesh))
    for t in reversed(range(len(moves))):
        backward = moves[t] @ (backward / backward.max() * likelihoods[t + 1])
        beliefs[t] = beliefs[t] * backward
    return np.array(beliefs) @ mesh / np.sum(beliefs, axis=1)
