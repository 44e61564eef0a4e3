"""Three rules under noisy moments: logistic regression in five shards, by importance sampling.

The setting is that of Lienart, "Inference on Markov Random Fields", section 6.3.
"""

import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from scipy.special import expit

import epgraph as ep
from epgraph.factors import Bernoulli, Normal, Shards
from epgraph.solvers import EP, ImportanceSampling, MeanParameter, MirrorDescent, Natural


def simulate(seed, rows=5000, features=10):
    rng = np.random.default_rng(seed)
    mixing = rng.uniform(-1, 1, (features, features))
    X = rng.uniform(0, 1, features) + rng.standard_normal((rows, features)) @ mixing.T
    weights = rng.normal(0, 10**0.5, features)
    return X, rng.random(rows) < expit(X @ weights), weights


def rmse(X, y, weights):
    return np.sqrt(np.mean((expit(X @ weights) - y) ** 2))


def errors(X, y, rule, moments, stops):
    """The predictive RMSE after each number of sweeps in `stops`, from a cold start."""
    g = ep.FactorGraph()
    w = g.variable("w", X.shape[1])
    g.add(Normal(w, 0.0, sd=10**0.5))
    parts = list(zip(np.split(X, 5), np.split(y, 5), strict=True))
    g.add(Shards(w, lambda w, part: Bernoulli(part[0] @ w, part[1]), parts, moments))
    post, found = None, []
    with warnings.catch_warnings(action="ignore", category=ep.ConvergenceWarning):
        for sweeps in np.diff([0, *stops]):
            post = ep.infer(g, EP(rule, tol=0, max_sweeps=sweeps), start=post)
            found.append(rmse(X, y, post[w].mean))
    return found


if __name__ == "__main__":
    X, y, truth = simulate(seed=0)
    stops = [2, 5, 10, 20, 40, 70, 120]
    figure, axes = plt.subplots(figsize=(7, 3.8), layout="constrained")
    for rule in (Natural(0.001), MeanParameter(0.03), MirrorDescent(0.03)):
        curve = errors(X, y, rule, ImportanceSampling(50), stops)
        print(f"{rule!r:22} RMSE {curve[-1]:.4f} after {stops[-1]} sweeps")
        axes.plot(stops, curve, "o-", label=repr(rule))
    print(f"{'generating weights':22} RMSE {rmse(X, y, truth):.4f}")
    axes.axhline(rmse(X, y, truth), color="black", linewidth=0.8, label="generating weights")
    axes.set(xscale="log", xlabel="sweeps", ylabel="predictive RMSE")
    axes.legend()
    Path("output").mkdir(exist_ok=True)
    figure.savefig("output/distributed_logistic.png", dpi=100)
