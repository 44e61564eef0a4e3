"""Small graphs with labels, and how far a posterior is from a reference."""

import numpy as np

import epgraph as ep
from epgraph import factors as f
from epgraph.solvers import EP

VARIATIONAL = EP(integrate=False)


def with_labels(count, states):
    g = ep.FactorGraph()
    weights, z = g.variable("weights", states, "simplex"), g.variable("z", count, domain=states)
    g.add(f.Dirichlet(weights, 1.0))
    g.add(f.Categorical(z, weights))
    return g, z


def points_on_a_ring(count, states, radius, rng):
    angles = 2 * np.pi * rng.integers(states, size=count) / states
    return radius * np.c_[np.cos(angles), np.sin(angles)] + rng.normal(size=(count, 2))


def gaussian_mixture(y, states):
    g, z = with_labels(len(y), states)
    mu = g.variable("mu", (states, 2))
    precision = g.variable("precision", (states, 2, 2), "covariance")
    g.add(f.Normal(mu, 0.0, sd=10.0))
    g.add(f.Wishart(precision, 4, np.eye(2) / 4))
    g.add(f.MultivariateNormal(mu[z], y, precision=precision[z]))
    return g


def line_mixture(y, states, domain="real", prior_means=0.0):
    g, z = with_labels(len(y), states)
    mu = g.variable("mu", states, domain)
    g.add(f.Normal(mu, prior_means, sd=5.0))
    g.add(f.Normal(mu[z], y, sd=1.0))
    return g


def gaps(marginal, mean, sd):
    """The largest error of a mean in sds, and of an sd as a share."""
    return np.max(np.abs(marginal.mean - mean) / sd), np.max(np.abs(marginal.sd / sd - 1))
