"""Diagonal messages: time and memory against the number of steps and of nodes.

Simulated counts on a square mesh, with the node spacing, diffusion and noise of the Afghan model,
so a larger mesh covers more ground. Each fit runs to the default tolerance. Ratios are of the cost
for each state, so 1 is linear; memory is the most that arrays take at once. Where coupling is too
strong for the shortcut, each slice update is a sparse factorisation: the last row is its growth.
"""

import time
import tracemalloc

import numpy as np
import shapely

import epgraph as ep
from benchmarks.harness import Figure, best_time
from epgraph import lgcp
from epgraph.factors import LinearDynamics, Normal, Poisson
from epgraph.solvers import EP


def diffusion(nodes):
    side = np.sqrt(nodes * 62.6 / 9400)
    return lgcp.Mesh(shapely.box(0, 0, side, side), nodes=nodes).diffusion(1e-4)


def simulated(A, steps):
    rng, g = np.random.default_rng(0), ep.FactorGraph()
    path = rng.normal(0, np.sqrt(0.2), (steps, A.shape[0]))
    path[0] = rng.normal(size=A.shape[0])
    for t in range(1, steps):
        path[t] += A @ path[t - 1]
    x = g.variable("x", path.shape)
    g.add(Normal(x[0], 0.0, sd=1.0))
    g.add(LinearDynamics(x, A, noise_cov=0.2))
    g.add(Poisson(x, rng.poisson(0.01 * np.exp(path)), exposure=0.01))
    return g


def cost_for_each_state(A, steps):
    """Seconds for a fit, bytes, and seconds for one exact slice update."""
    g, start = simulated(A, steps), time.perf_counter()
    post = ep.infer(g, EP(messages="diag"))
    seconds = time.perf_counter() - start
    exact = best_time(lambda: post.belief.pair(1).variances, repeats=1)
    tracemalloc.start()
    ep.infer(g, EP(messages="diag", tol=10.0))
    memory = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return np.array([seconds / steps, memory / steps, exact]) / A.shape[0]


def run():
    cost_for_each_state(diffusion(300), 20)
    mesh = diffusion(9400)
    base = cost_for_each_state(mesh, 20)
    yield Figure("9,400 nodes, 20 steps: time for each state", 1e6 * base[0], "µs")
    yield Figure("9,400 nodes, 20 steps: memory for each state", base[1], "bytes")
    longer = cost_for_each_state(mesh, 160) / base
    yield Figure("8 times the steps: time", longer[0], "×", at_most=1.5)
    yield Figure("8 times the steps: memory", longer[1], "×", at_most=1.2)
    wider = cost_for_each_state(diffusion(94_000), 20) / base
    yield Figure("94,000 nodes: time", wider[0], "×", at_most=2)
    yield Figure("94,000 nodes: memory", wider[1], "×", at_most=1.2)
    yield Figure("94,000 nodes: time of an exact slice update", wider[2], "×")
