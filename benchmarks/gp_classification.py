"""GP classification against GPy

Probit likelihood and a squared-exponential kernel, whose length scale grows as the root of the
dimension, so that typical points stay as correlated. Its numerical rank is low in two dimensions,
and about full in more. Each side starts from the inputs, so builds the kernel matrix, and runs EP
to its own default tolerance. GPy uses parallel updates, much the faster of its two schedules; at
4,000 points it is timed once.
"""

import numpy as np
from scipy.spatial.distance import cdist

import epgraph as ep
from benchmarks.harness import Figure, best_time
from benchmarks.peers import run_peer
from epgraph.factors import Bernoulli, MultivariateNormal

VARIANCE = 4.0
GPY = """
import timeit
import GPy

def fit(rows=None):
    X, y = inputs["X"][:rows], inputs["y"][:rows, None]
    kernel = GPy.kern.RBF(X.shape[1], inputs["variance"], inputs["lengthscale"])
    method = GPy.inference.latent_function_inference.EP(parallel_updates=True)
    model = GPy.core.GP(X, y, kernel, GPy.likelihoods.Bernoulli(), inference_method=method)
    result["log_evidence"] = model.log_likelihood()

result = {}
fit(200)
result["seconds"] = min(timeit.repeat(fit, number=1, repeat=inputs["repeats"]))
"""


def simulate(points, dimensions):
    rng = np.random.default_rng(0)
    X = rng.uniform(-3, 3, (points, dimensions))
    return X, 1.0 * (2 * np.sin(1.5 * X[:, 0]) + X[:, 1] + rng.normal(size=points) > 0)


def lengthscale(X):
    return (X.shape[1] / 2) ** 0.5


def fit(X, y):
    g = ep.FactorGraph()
    f = g.variable("f", len(y))
    kernel = VARIANCE * np.exp(-0.5 * cdist(X, X, "sqeuclidean") / lengthscale(X) ** 2)
    g.add(MultivariateNormal(f, 0.0, kernel))
    g.add(Bernoulli(f, y, link="probit"))
    posterior = ep.infer(g)
    return posterior.log_evidence, posterior["f"].sd


def compare(points, dimensions, repeats):
    """Yields the figures of one case, and returns the difference in log evidence."""
    X, y = simulate(points, dimensions)
    settings = {"variance": VARIANCE, "lengthscale": lengthscale(X), "repeats": repeats}
    peer = run_peer("gpy", ["GPy", "matplotlib"], GPY, {"X": X, "y": y}, **settings)
    gap = abs(fit(X, y)[0] - np.squeeze(peer["log_evidence"]))
    ours = best_time(lambda: fit(X, y), repeats, warm_up=False)
    case = f"{points:,} points in {dimensions} dimensions"
    yield Figure(f"{case}: GPy", peer["seconds"], "s")
    yield Figure(f"{case}: speed-up", peer["seconds"] / ours, "×", at_least=5)
    return gap


def run():
    gaps = []
    for points, repeats in (1000, 3), (4000, 1):
        for dimensions in 2, 4, 10:
            gaps.append((yield from compare(points, dimensions, repeats)))
    yield Figure("largest difference in log evidence", max(gaps), at_most=0.01)
