"""Bouncy particle sampler: the cost of an event

The local sampler on a square lattice, with Gaussian factors between neighbours and a Poisson count
at every node. The cost is the time of 3 million events, warm-up included, per event;
reading the graph and finding a starting point are left out. An event *times* each term that shares
a coordinate with it.
"""

import warnings

import numpy as np

import epgraph as ep
from benchmarks.harness import Figure
from epgraph.factors import Normal, Poisson
from epgraph.solvers import BouncyParticle


def lattice(side):
    g = ep.FactorGraph()
    x = g.variable("x", (side, side))
    g.add(Normal(x[1:], x[:-1], sd=1.0))
    g.add(Normal(x[:, 1:], x[:, :-1], sd=1.0))
    g.add(Poisson(x, np.random.default_rng(0).poisson(2.0, x.shape)))
    return g


def run():
    warnings.simplefilter("ignore", ep.ConvergenceWarning)
    ep.infer(lattice(3), BouncyParticle(1000))
    costs = []
    for side in (32, 100, 316):
        details = ep.infer(lattice(side), BouncyParticle(3_000_000, draws=4)).diagnostics.details
        events = details["bounces"] + details["refreshments"]
        costs.append(details["flight_seconds"] / events)
        yield Figure(f"{side**2:,} nodes, time per event", 1e6 * costs[-1], "µs")
        yield Figure(f"{side**2:,} nodes, terms timed per event", details["timings"] / events)
    yield Figure("cost at 100 times the nodes", costs[-1] / costs[0], "×", at_most=1.5)
