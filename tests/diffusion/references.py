"""Answers that share no code with the backbone, and the models that several tests use."""

import numpy as np
import scipy.linalg as la
from scipy.stats import multivariate_normal

import epgraph as ep
from epgraph.factors import Diffusion, MultivariateNormal

A = np.array([[-0.4, 1.3], [-1.0, -0.2]])
DRIVE = np.array([0.3, -0.1])
B = np.array([[0.5, 0.1], [0.1, 0.3]])
MEAN = np.array([1.0, -1.0])
COV = np.array([[0.8, 0.2], [0.2, 0.4]])


def linear_graph(t0=0.0, t1=6.0, A=A, drive=DRIVE, B=B, mean=MEAN, cov=COV, graph=None, name="x"):
    g = graph or ep.FactorGraph()
    x = g.process(name, len(mean), t0, t1)
    g.add(MultivariateNormal(x.at(t0), mean, cov))
    g.add(Diffusion(x, lambda t, x: A @ x + drive, lambda t, x: B))
    return g, x


def linear_prior(times, A=A, drive=DRIVE, B=B, mean=MEAN, cov=COV):
    """The joint Gaussian of a linear SDE at `times`, by matrix exponentials (Van Loan, 1978)."""
    d = len(mean)
    means, covs = [], []
    for t in times:
        affine = la.expm(t * np.block([[A, drive[:, None]], [np.zeros((1, d + 1))]]))
        block = la.expm(t * np.block([[A, B], [0 * A, -A.T]]))
        means.append(affine[:d] @ np.r_[mean, 1])
        covs.append((block[:d, :d] @ cov + block[:d, d:]) @ block[:d, :d].T)

    def cross(i, j):
        return (
            la.expm((times[i] - times[j]) * A) @ covs[j] if times[i] >= times[j] else cross(j, i).T
        )

    index = range(len(times))
    return np.concatenate(means), np.block([[cross(i, j) for j in index] for i in index])


def condition(mean, cov, H, y, noise):
    """The posterior and the log evidence of y = H x + noise."""
    total = H @ cov @ H.T + noise
    gain = np.linalg.solve(total, H @ cov).T
    evidence = multivariate_normal(H @ mean, total).logpdf(y)
    return mean + gain @ (y - H @ mean), cov - gain @ H @ cov, evidence
