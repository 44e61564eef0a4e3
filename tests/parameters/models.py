"""Eight schools (Rubin, 1981), and its posterior by dense algebra on a fine grid of tau."""

from types import SimpleNamespace

import numpy as np
from scipy import special, stats

import epgraph as ep
from epgraph.factors import Normal, Prior

EFFECTS = np.array([28.0, 8, -3, 7, -1, 1, 18, 12])
ERRORS = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])
PRIOR = stats.halfcauchy(scale=5)


def schools(centred=True, y=EFFECTS):
    """The graph, the schools' effects and their likelihood."""
    g = ep.FactorGraph()
    mu, tau = g.variable("mu"), g.variable("tau", domain="positive")
    theta = g.variable("theta", 8, labels="ABCDEFGH")
    g.add(Normal(mu, 0.0, sd=5.0))
    g.add(Prior(tau, PRIOR))
    g.add(Normal(theta, mu, sd=tau) if centred else Normal(theta, 0.0, sd=1.0))
    theta = theta if centred else mu + tau * theta
    return g, theta, g.add(Normal(theta, y, sd=ERRORS))


def exact_schools(seen=slice(None)):
    tau, step = np.linspace(0.01, 99.99, 5000, retstep=True)
    prior = 25 + tau[:, None, None] ** 2 * np.eye(8)
    total, y = (prior + np.diag(ERRORS**2))[:, seen][:, :, seen], EFFECTS[seen]
    gain = prior[:, :, seen] @ np.linalg.inv(total)
    logs = -0.5 * (
        np.linalg.inv(total) @ y @ y + np.linalg.slogdet(2 * np.pi * total)[1]
    ) + PRIOR.logpdf(tau)
    weights, means = special.softmax(logs), gain @ y
    variances = np.einsum("nii->ni", prior - gain @ prior[:, seen])
    mean = weights @ means
    return SimpleNamespace(
        tau=tau,
        weights=weights,
        log_evidence=special.logsumexp(logs) + np.log(step),
        theta=(mean, np.sqrt(weights @ (variances + (means - mean) ** 2))),
        cov_with_tau=weights @ (tau[:, None] * (means - mean)),
        tau_quantiles=lambda q: np.interp(q, np.cumsum(weights) - weights / 2, tau),
        tau_density=lambda x: np.interp(x, tau, weights / step),
    )
