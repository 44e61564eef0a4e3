"""Short runs, in models whose symmetries leave a factorisation's choices to rounding.

`test_same_draws.py` runs this under several BLAS kernels. Long runs amplify rounding itself.
"""

import sys
import warnings

import numpy as np
from threadpoolctl import threadpool_info

import epgraph as ep
from epgraph.factors import GMRF, Interval, LinearDynamics, MultivariateNormal, Normal, Poisson
from epgraph.solvers import HMC, BouncyParticle

SHIFT = np.roll(np.eye(6), 1, axis=0)
RING = 2 * np.eye(6) - SHIFT - SHIFT.T  # singular, with repeated eigenvalues
SMOOTH = np.exp(-(np.subtract.outer(*[np.linspace(0, 2, 30)] * 2) ** 2))


def counted(shape, prior):
    g = ep.FactorGraph()
    x = g.variable("x", shape)
    for factor in prior(g, x):
        g.add(factor)
    g.add(Poisson(x, 2))
    return g


def singular_priors(g, x):
    level = g.variable("level")
    yield Normal(level, 0.0, sd=1.0)
    yield MultivariateNormal(x[0], level, RING)
    yield LinearDynamics(x[1:], 0.5, noise_cov=RING)
    yield GMRF(x[1], RING + np.eye(6))


def walled(g, x):
    return GMRF(x, RING + np.eye(6)), Interval(x.sum(), low=9.0)


def runs():
    singular = counted((3, 6), singular_priors)
    smooth = counted(30, lambda g, x: [MultivariateNormal(x, 0.0, SMOOTH)])
    intrinsic = counted((2, 6), lambda g, x: [GMRF(x, RING, rank=5)])
    for whiten in ("prior", "ep"):
        hmc = HMC(8, chains=1, warmup=20, steps=2, target_accept=0.95, whiten=whiten)
        yield f"HMC, singular, {whiten}", singular, hmc
        yield f"HMC, nearly singular, {whiten}", smooth, hmc
    yield "HMC, intrinsic", intrinsic, HMC(8, chains=1, warmup=20, whiten="prior")
    yield "bouncy, estimated bounds", singular, BouncyParticle(50, draws=8)
    for local in (True, False):
        yield f"bouncy, {local=}", counted(6, walled), BouncyParticle(20, local, draws=8)


if __name__ == "__main__":
    warnings.simplefilter("ignore", ep.ConvergenceWarning)
    draws = {name: ep.infer(g, solver).belief.draws()["x"] for name, g, solver in runs()}
    kernels = {pool.get("architecture", "") for pool in threadpool_info()} - {""}
    np.savez(sys.argv[1], kernels=sorted(kernels), **draws)
