"""Small two-state models with unit noise, and their exact posteriors by enumerating the labels."""

import itertools
from typing import NamedTuple

import numpy as np
from scipy import special, stats

import epgraph as ep
from epgraph.factors import Categorical, Dirichlet, Normal

PRIOR_SD, ALPHA = 1.5, 2.0
Y = np.array([-2.4, -1.1, -2.9, np.nan, 0.2, 2.2, 3.1, 1.4, 2.6, -1.8])


def model(y=Y, centres=(-2.0, 2.0), chain=False, domain="real"):
    """The graph, and its likelihood. `w` has the weights, or with `chain` the transitions."""
    g = ep.FactorGraph()
    w, mu = g.variable("w", (2, 2) if chain else 2, "simplex"), g.variable("mu", 2, domain)
    z = g.variable("z", len(y), domain=2)
    g.add(Dirichlet(w, ALPHA))
    g.add(Normal(mu, np.array(centres), sd=PRIOR_SD))
    g.add(Categorical(z[1:], w[z[:-1]]) if chain else Categorical(z, w))
    return g, g.add(Normal(mu[z], y, sd=1.0))


class Exact(NamedTuple):
    """A row for each setting of the labels, given which all else is conjugate."""

    z: np.ndarray
    weights: np.ndarray
    log_evidence: float
    mean: np.ndarray
    var: np.ndarray
    alpha: np.ndarray

    def moments(self, means, variances):
        mean = np.tensordot(self.weights, means, 1)
        return mean, np.sqrt(np.tensordot(self.weights, variances + (means - mean) ** 2, 1))

    @property
    def mu(self):
        return self.moments(self.mean, self.var)

    @property
    def w(self):
        each = stats.beta(self.alpha, self.alpha[..., ::-1])
        return self.moments(each.mean(), each.var())

    def chosen(self):
        """The mean and sd of mu[z]."""
        return self.moments(*(np.take_along_axis(x, self.z, 1) for x in (self.mean, self.var)))


def exact(y=Y, centres=(-2.0, 2.0), chain=False):
    z = np.array(list(itertools.product((0, 1), repeat=len(y))))
    holds, centres = np.eye(2)[z], np.array(centres)
    counts = np.einsum("sta,stb->sab", holds[:, :-1], holds[:, 1:]) if chain else holds.sum(axis=1)
    alpha = ALPHA + counts
    logs = special.betaln(alpha[..., 0], alpha[..., 1]) - special.betaln(ALPHA, ALPHA)
    logs = logs.reshape(len(z), -1).sum(axis=1)
    holds, seen = holds[:, ~np.isnan(y)], y[~np.isnan(y)]
    var = 1 / (PRIOR_SD**-2 + holds.sum(axis=1))
    mean = var * (centres / PRIOR_SD**2 + seen @ holds)
    at_zero = stats.norm.logpdf(0, centres, PRIOR_SD) - stats.norm.logpdf(0, mean, np.sqrt(var))
    logs += at_zero.sum(axis=1) + stats.norm.logpdf(seen).sum()
    return Exact(z, special.softmax(logs), special.logsumexp(logs), mean, var, alpha)


def exact_loo(y=Y, **settings):
    without = (np.where(np.arange(len(y)) == k, np.nan, y) for k in range(len(y)))
    others = np.array([exact(own, **settings).log_evidence for own in without])
    return np.where(np.isnan(y), np.nan, exact(y, **settings).log_evidence - others)
