"""GP classification against GPy

Probit likelihood, 1,000 points in two dimensions, squared-exponential kernel. Each side starts
from the inputs, so builds the kernel matrix, and runs EP to its own default tolerance. GPy uses
parallel updates, much the faster of its two schedules.
"""

import numpy as np
from scipy.spatial.distance import cdist

import epgraph as ep
from benchmarks.harness import Figure, best_time
from benchmarks.peers import run_peer
from epgraph.factors import Bernoulli, MultivariateNormal

VARIANCE, LENGTHSCALE = 4.0, 1.0
GPY = """
import timeit
import GPy

def fit():
    kernel = GPy.kern.RBF(2, inputs["variance"], inputs["lengthscale"])
    method = GPy.inference.latent_function_inference.EP(parallel_updates=True)
    X, y = inputs["X"], inputs["y"][:, None]
    return GPy.core.GP(X, y, kernel, GPy.likelihoods.Bernoulli(), inference_method=method)

log_evidence = fit().log_likelihood()
result = {"seconds": min(timeit.repeat(fit, number=1, repeat=2)), "log_evidence": log_evidence}
"""


def fit(X, y):
    g = ep.FactorGraph()
    f = g.variable("f", len(y))
    kernel = VARIANCE * np.exp(-0.5 * cdist(X, X, "sqeuclidean") / LENGTHSCALE**2)
    g.add(MultivariateNormal(f, 0.0, kernel))
    g.add(Bernoulli(f, y, link="probit"))
    posterior = ep.infer(g)
    return posterior.log_evidence, posterior["f"].sd


def run():
    rng = np.random.default_rng(0)
    X = rng.uniform(-3, 3, (1000, 2))
    y = 1.0 * (2 * np.sin(1.5 * X[:, 0]) + X[:, 1] + rng.normal(size=len(X)) > 0)
    settings = {"variance": VARIANCE, "lengthscale": LENGTHSCALE}
    peer = run_peer("gpy", ["GPy", "matplotlib"], GPY, {"X": X, "y": y}, **settings)
    ours = best_time(lambda: fit(X, y))
    gap = abs(fit(X, y)[0] - np.squeeze(peer["log_evidence"]))
    yield Figure("GPy", peer["seconds"], "s")
    yield Figure("epgraph", ours, "s")
    yield Figure("speed-up", peer["seconds"] / ours, "×", at_least=5)
    yield Figure("difference in log evidence", gap, at_most=0.01)
