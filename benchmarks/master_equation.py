"""The master equation

The Eyam plague of 1666 (Raggett, 1982) as a stochastic epidemic, with exact counts and vague
priors on its two rates, which are integrated. Then three species that are made, converted and lost,
on about a million states, with two noisy counts. Those are Poisson, so the prior's means are known.
"""

import time

import numpy as np
from scipy import stats

import epgraph as ep
from benchmarks.harness import Figure, best_time, data_folder, peak_memory_gb
from epgraph.factors import MultivariateNormal, Normal, Prior, Reactions
from epgraph.kinetics import Network
from epgraph.solvers import EP

EXACT = EP(closure="exact")


def eyam():
    table = np.loadtxt(data_folder() / "timeseries/eyam_1666.csv", delimiter=",", skiprows=1)
    network = Network({"S + I -> 2 I": "b", "I ->": "a"}, {"b": 0.02, "a": 3.0}, table[0, 1:])
    g = ep.FactorGraph()
    x = g.process("x", 2, 0, table[-1, 0])
    b, a = (g.variable(name, domain="positive") for name in "ba")
    g.add(Prior(b, stats.lognorm(1.5, scale=0.01)))
    g.add(Prior(a, stats.lognorm(1.5, scale=1.0)))
    g.add(Reactions(x, ep.apply(lambda b, a: network.with_parameters(b=b, a=a), b, a)))
    g.add(MultivariateNormal(x.at(table[1:, 0]), table[1:, 1:], np.zeros((2, 2))))
    return ep.infer(g, EXACT)


def cascade(inflow, observed):
    network = Network({"-> A": inflow, "A -> B": 1, "B -> C": 1, "C ->": 1}, initial=[0, 0, 0])
    g = ep.FactorGraph()
    x = g.process("x", 3, 0, 4)
    g.add(Reactions(x, network))
    if observed:
        g.add(Normal(x.at([3, 4])[:, 2], inflow * np.array([0.6, 0.7]), sd=5.0))
    return ep.infer(g, EXACT), x


def run():
    yield Figure("Eyam, both rates integrated", best_time(eyam, repeats=1), "s", at_most=20)
    post = eyam()
    yield Figure("its rate of infection, a month", post["b"].mean)
    yield Figure("its rate of removal, a month", post["a"].mean)

    start = time.perf_counter()
    post, x = cascade(50, observed=False)
    yield Figure("three species, without data", time.perf_counter() - start, "s")
    yield Figure("its states", post.diagnostics.states, digits=7)
    error = np.abs(post[x.at(4)].mean - 50 * stats.gamma.cdf(4, [1, 2, 3])).max()
    yield Figure("error of its last means", error, at_most=1e-6)
    start = time.perf_counter()
    post, x = cascade(50, observed=True)
    yield Figure("three species, with data", time.perf_counter() - start, "s")
    yield Figure("its states", post.diagnostics.states, digits=7)
    yield Figure("its mass lost", post.diagnostics.mass_lost, at_most=1e-6)
    yield Figure("its marginal at one more time", best_time(lambda: post[x.at(2)], 1, False), "s")
    yield Figure("peak memory", peak_memory_gb(), "GB")
