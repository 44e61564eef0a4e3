"""What a second core gives

Each figure is the time of a whole fit on two threads over its time on one, for epgraph's pool and
BLAS alike. The two take turns, and the best of each counts. The target allows a tenth for the noise
of timing.
"""

import os
import time
from functools import partial

import numpy as np
import shapely
from threadpoolctl import threadpool_limits

import epgraph as ep
from benchmarks import gp_classification, regression
from benchmarks.harness import Figure, Unavailable, best_time
from epgraph import lgcp
from epgraph.compiling.kernels import cores
from epgraph.factors import GMRF, Bernoulli, LinearDynamics, Normal, Poisson

TURNS = 3
SECONDS_A_TURN = 0.2  # short fits are repeated for about this long
REST = 0.2  # seconds; BLAS's threads spin for a while after their last task


def logistic(rows, features):
    X, y = regression.simulate(0, rows, features)

    def fit():
        g = ep.FactorGraph()
        w = g.variable("w", features)
        g.add(Normal(w, 0.0, sd=1.0))
        g.add(Bernoulli(X @ w, y))
        return ep.infer(g)["w"].sd

    return fit


def process(points, dimensions):
    return partial(gp_classification.fit, *gp_classification.simulate(points, dimensions))


def field(side):
    precision = lgcp.Grid(shapely.box(0, 0, 1, 1), side).matern(1.0, 0.3)
    counts = np.random.default_rng(0).poisson(1.0, side**2)

    def fit():
        g = ep.FactorGraph()
        x = g.variable("x", side**2)
        g.add(GMRF(x, precision))
        g.add(Poisson(x, counts))
        return ep.infer(g)["x"].sd

    return fit


def chain(steps, states):
    rng = np.random.default_rng(0)
    A = 0.9 * np.linalg.qr(rng.normal(size=(states, states)))[0]
    counts = rng.poisson(1.0, (steps, states))

    def fit():
        g = ep.FactorGraph()
        x = g.variable("x", (steps, states))
        g.add(Normal(x[0], 0.0, sd=1.0))
        g.add(LinearDynamics(x, A, noise_cov=0.1))
        g.add(Poisson(x, counts))
        return ep.infer(g)["x"].sd

    return fit


CASES = [
    ("regression, {:,} × {}", logistic, [(500, 5), (20_000, 50), (500_000, 20), (4000, 600)]),
    ("GP, {:,} points in {} dimensions", process, [(100, 4), (600, 4), (2000, 2), (2000, 4)]),
    ("sparse field, {0} × {0}", field, [(16,), (64,), (200,)]),
    ("chain, {:,} steps of {} states", chain, [(200, 2), (500, 30), (100_000, 2), (40, 150)]),
]


def two_over_one(fit):
    repeats = 1 + int(SECONDS_A_TURN / best_time(fit, repeats=1))
    best = {1: np.inf, 2: np.inf}
    for threads in TURNS * [1, 2]:
        os.environ["EPGRAPH_THREADS"] = str(threads)
        with threadpool_limits(threads, "blas"):
            time.sleep(REST)
            best[threads] = min(best[threads], best_time(fit, repeats, warm_up=False))
    return best[2] / best[1]


def run():
    if cores() < 2:
        raise Unavailable("this process may use only one thread")
    for what, make, sizes in CASES:
        for size in sizes:
            yield Figure(what.format(*size), two_over_one(make(*size)), "×", at_most=1.1)
