"""Small models whose answers are known by other means."""

import numpy as np
from scipy.stats import multivariate_normal

import epgraph as ep
from epgraph.factors import LinearDynamics, MultivariateNormal, Normal

A = np.array([[0.8, 0.3], [-0.2, 0.7]])
Q = np.array([[0.6, 0.2], [0.2, 0.5]])
FIRST = Q + np.eye(2)


def gaussian_chain(steps=8, noise=Q, first=FIRST):
    """A chain seen through its first component, and its exact answer by dense algebra."""
    y = np.random.default_rng(1).normal(size=steps)
    y[steps // 2] = np.nan
    g = ep.FactorGraph()
    x = g.variable("x", (steps, 2))
    g.add(MultivariateNormal(x[0], [1.0, -1.0], first))
    g.add(LinearDynamics(x, A, noise_cov=noise))
    g.add(Normal(x[:, 0], y, sd=0.8))

    spread = np.linalg.inv(np.eye(2 * steps) - np.kron(np.eye(steps, k=-1), A))
    shocks = np.kron(np.eye(steps), noise)
    shocks[:2, :2] = first
    mean, cov = spread[:, :2] @ [1.0, -1.0], spread @ shocks @ spread.T
    seen = 2 * np.flatnonzero(~np.isnan(y))
    return g, condition(mean, cov, seen, y[seen // 2], 0.8**2)


def condition(mean, cov, seen, y, variance):
    """Mean, covariance and log evidence, given noisy values `y` of the entries `seen`."""
    total = cov[np.ix_(seen, seen)] + variance * np.eye(len(seen))
    gain = np.linalg.solve(total, cov[seen]).T
    evidence = multivariate_normal(mean[seen], total).logpdf(y)
    return mean + gain @ (y - mean[seen]), cov - gain @ cov[seen], evidence


def on_a_mesh(log_density, *axes, cells=401):
    """Means, sds and log normaliser of a density of a few numbers, by the midpoint rule."""
    edges = [np.linspace(low, high, cells + 1) for low, high in axes]
    points = np.meshgrid(*((e[1:] + e[:-1]) / 2 for e in edges), indexing="ij")
    mass = np.exp(log_density(*points)) * np.prod([e[1] - e[0] for e in edges])
    mean = np.array([np.average(p, weights=mass) for p in points])
    var = [np.average((p - m) ** 2, weights=mass) for p, m in zip(points, mean, strict=True)]
    return mean, np.sqrt(var), np.log(mass.sum())


def hidden_markov(mesh, first, transition, likelihoods):
    """Smoothed means, sds and log evidence of a scalar chain, by forward-backward on a mesh."""
    width = mesh[1] - mesh[0]
    forward, evidence = [], 0.0
    for t, likelihood in enumerate(likelihoods):
        mass = (forward[-1] @ transition(t - 1) if t else first) * width * likelihood
        evidence += np.log(mass.sum())
        forward.append(mass / mass.sum())
    backward = np.ones(len(mesh))
    for t in reversed(range(len(forward) - 1)):
        backward = transition(t) @ (backward * likelihoods[t + 1])
        backward /= backward.max()
        forward[t] = forward[t] * backward / (forward[t] @ backward)
    mean = np.array(forward) @ mesh
    return mean, np.sqrt(np.array(forward) @ mesh**2 - mean**2), evidence


def assert_close(marginal, mean, sd, within):
    """Means within so many sds, and sds within that share."""
    np.testing.assert_array_less(np.abs(np.ravel(marginal.mean) - mean) / sd, within)
    np.testing.assert_array_less(np.abs(np.ravel(marginal.sd) / sd - 1), within)
