"""Seeded runs of every particle method, on models whose symmetries leave ties to rounding.

python -m tests.samplers.particle_draws FILE.npz
"""

import sys
import warnings

import jax.numpy as jnp
import numpy as np
from threadpoolctl import threadpool_info

import epgraph as ep
from epgraph.factors import (
    Interval,
    JointPotential,
    LinearDynamics,
    MultivariateNormal,
    NonlinearDynamics,
    Normal,
    Poisson,
)
from epgraph.solvers import EPBP, NBP, PBP, ParticleFilter, ParticleSmoother
from epgraph.solvers.smc.solver import METHODS
from tests.samplers.models import gaussian_chain


def exchangeable(size, rank):
    """A covariance with repeated eigenvalues and tied pivots, from this BLAS's own products."""
    basis = np.linalg.qr(np.random.default_rng(0).normal(size=(size, size)))[0]
    identity = basis @ basis.T
    return identity + 0.3 if rank == size else identity - 1 / size


def symmetric_chain(rank, static=False):
    g = ep.FactorGraph()
    x, cov = g.variable("x", (5, 4)), exchangeable(4, rank)
    g.add(MultivariateNormal(x[0], np.zeros(4), cov))
    g.add(NonlinearDynamics(x, lambda t, x: jnp.sin(x), cov))
    level = g.variable("level", 4) if static else np.zeros(4)
    if static:
        g.add(MultivariateNormal(level, np.zeros(4), cov))
    g.add(Poisson(x[2:] + level, np.ones((3, 4))))
    return g


def half_survive():
    """Of a few particles, often exactly the half at which resampling sets in."""
    g = ep.FactorGraph()
    x = g.variable("x", (6, 2))
    g.add(Normal(x[0], 0.0, sd=1.0))
    g.add(LinearDynamics(x, 0.0, noise_cov=1.0))
    g.add(Interval(x[:, 0], low=-0.5))
    return g


def sensor():
    """Two ranges leave two mirrored places, so that the belief is split into modes."""
    g = ep.FactorGraph()
    u, v = g.variable("u", 2), g.variable("v", 2)
    g.add(Normal(u, 0.0, sd=5.0))
    for anchor in np.array([[2.0, 0.0], [-2.0, 0.0]]):
        g.add(JointPotential(lambda u: -20 * (jnp.linalg.norm(u) - 4) ** 2, u - anchor))
    g.add(MultivariateNormal(v - u, np.zeros(2), exchangeable(2, 2)))
    return g


def markov():
    """A chain given by its covariance, whose inverse has zeros only up to rounding."""
    g = ep.FactorGraph()
    lags = np.abs(np.arange(7) - np.arange(7)[:, None])
    g.add(MultivariateNormal(g.variable("x", 7), np.zeros(7), 0.6**lags))
    g.add(MultivariateNormal(g.variable("z", 2), np.zeros(2), exchangeable(2, 2)))
    return g


def runs():
    for name, g in [("gaussian", gaussian_chain(5)[0]), ("symmetric", symmetric_chain(4))]:
        for method in METHODS:
            components = 25 if "sub" in method else None
            for proposal in ("bootstrap", "guided"):
                solver = ParticleSmoother(300, method, components, proposal=proposal)
                yield f"{name} {method} {proposal}", g, solver
    yield "singular", symmetric_chain(3), ParticleSmoother(300, "genealogy", proposal="guided")
    yield "static", symmetric_chain(4, static=True), ParticleSmoother(300)
    for seed in range(10):
        yield f"half survive {seed}", half_survive(), ParticleFilter(14, seed)
    for name, g in [("sensor", sensor()), ("markov", markov())]:
        for solver in EPBP(64, sweeps=3), EPBP(64, 8, sweeps=3), PBP(64, sweeps=2), NBP(32, 2):
            yield f"{name} {solver}", g, solver


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    found = {}
    for name, g, solver in runs():
        post = ep.infer(g, solver)
        summaries = [np.ravel(s) for v in post for s in (post[v].mean, post[v].sd)]
        draws = [] if isinstance(solver, ParticleFilter) else post.sample(5, 0).values()
        found[name] = np.concatenate([*summaries, *map(np.ravel, draws)])
    kernels = {library.get("architecture", "") for library in threadpool_info()} - {""}
    np.savez(sys.argv[1], kernels=sorted(kernels), **found)
