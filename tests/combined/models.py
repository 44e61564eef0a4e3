"""One small graph of each class of model. All have a variable or a process named x."""

import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp

import epgraph as ep
from epgraph import factors as f
from epgraph import kinetics

COUNTS = np.array([2, 3, 1, 4, 2, 5, 3, 2])
READINGS = np.array([0.9, 0.2, 0.7, -0.4, -0.8, 0.1, 0.6, 1.2])
DESIGN = np.c_[np.ones(8), np.linspace(-1, 1, 8)]
TIMES = [0.5, 1.0, 2.0]


def regression(likelihood=f.Poisson):
    g = ep.FactorGraph()
    x = g.variable("x", 2)
    g.add(f.Normal(x, 0.0, sd=1.0))
    g.add(likelihood(DESIGN @ x, COUNTS))
    return g


def field(likelihood=f.Poisson):
    g = ep.FactorGraph()
    x = g.variable("x", 72)
    g.add(f.GMRF(x, sp.diags_array([-1.0, 3.0, -1.0], offsets=[-1, 0, 1], shape=(72, 72))))
    g.add(likelihood(x, np.tile(COUNTS, 9)))
    return g


def series(dynamics, likelihood=f.Poisson, intercept=False):
    g = ep.FactorGraph()
    x = seen = g.variable("x", 8)
    g.add(f.Normal(x[0], 0.5, sd=0.7))
    g.add(dynamics(x))
    if intercept:
        g.add(f.Normal(level := g.variable("level"), 0.0, sd=0.5))
        seen = x + level
    g.add(likelihood(seen, COUNTS))
    return g


def bending(t, x):
    return 0.6 * x + 0.4 * jnp.sin(x)


def chain(likelihood=f.Poisson, intercept=False):
    return series(lambda x: f.LinearDynamics(x, 0.9, 0.15), likelihood, intercept)


def chain_with_intercept(likelihood=f.Poisson):
    return chain(likelihood, intercept=True)


def nonlinear_chain(likelihood=f.Poisson, intercept=False):
    return series(lambda x: f.NonlinearDynamics(x, bending, 0.15), likelihood, intercept)


def nonlinear_chain_with_intercept(likelihood=f.Poisson):
    return nonlinear_chain(likelihood, intercept=True)


def dynamic_field(likelihood=f.Poisson):
    g, A = ep.FactorGraph(), sp.diags_array([0.1, 0.6, 0.1], offsets=[-1, 0, 1], shape=(3, 3))
    x = g.variable("x", (4, 3))
    g.add(f.Normal(x[0], 0.5, sd=0.6))
    g.add(f.LinearDynamics(x, A, 0.2))
    g.add(likelihood(x, np.resize(COUNTS, (4, 3))))
    return g


def learned_dynamics(likelihood=f.Poisson):
    def dynamics(x):
        x.graph.add(f.Normal(A := x.graph.variable("A"), 0.8, sd=0.1))
        return f.LinearDynamics(x, A, 0.15)

    return series(dynamics, likelihood, intercept=False)


def learned_beside_a_known_chain(likelihood=f.Poisson):
    g = learned_dynamics(lambda x, y: likelihood(x + x.graph.variable("z", 8), y))
    g.add(f.Normal(g["z"][0], 0.0, sd=0.3))
    g.add(f.LinearDynamics(g["z"], -0.5, 0.05))
    return g


def _path(law, likelihood):
    g = ep.FactorGraph()
    x = g.process("x", 1, 0.0, 2.0)
    g.add(f.Normal(x.at(0.0), 0.5, sd=0.5))
    g.add(law(x))
    g.add(likelihood(x.at(TIMES)[:, 0], COUNTS[:3]))
    return g


def diffusion(likelihood=f.Poisson):
    return _path(lambda x: f.Diffusion(x, lambda t, x: 0.5 - x - 0.3 * x**3, 0.3), likelihood)


def reaction_network():
    g = ep.FactorGraph()
    x = g.process("x", 1, 0.0, 2.0)
    g.add(f.Normal(x.at(0.0), 40.0, sd=4.0))
    g.add(f.Reactions(x, kinetics.Network({"-> X": 30.0, "X ->": 0.5})))
    g.add(f.Normal(x.at(TIMES)[:, 0], [45.0, 52.0, 50.0], sd=4.0))
    return g


def shards(likelihood=f.Poisson):
    g = ep.FactorGraph()
    x = g.variable("x", 2)
    g.add(f.Normal(x, 0.0, sd=1.0))
    parts = [(DESIGN[k::2], COUNTS[k::2]) for k in range(2)]
    g.add(f.Shards(x, lambda x, part: likelihood(part[0] @ x, part[1]), parts))
    return g


def unknown_precision():
    g = ep.FactorGraph()
    x, tau = g.variable("x"), g.variable("tau", domain="positive")
    g.add(f.Normal(x, 0.0, sd=1.0))
    g.add(f.Gamma(tau, 8.0, 4.0))
    g.add(f.Normal(x, READINGS, precision=tau))
    return g


def discrete():
    g = ep.FactorGraph()
    x = g.variable("x", 3, domain=2)
    g.add(f.Table([[0.0, 0.5], [0.3, 0.0], [0.0, 0.1]], x))
    g.add(f.Table([[0.4, 0.0], [0.0, 0.4]], x[:-1], x[1:]))
    return g
