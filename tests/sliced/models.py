"""Small sliced models, and the dense algebra that they are judged by."""

import numpy as np
from scipy import sparse

import epgraph as ep
from benchmarks.space_time import Sliced
from epgraph.factors import GMRF, LinearDynamics
from epgraph.solvers import EP, Banded, Chordal

STRUCTURES = ["diag", "tree", "chordal", Chordal("nd"), Chordal("rcm"), Chordal("none"), Banded(2)]
STRUCTURES += ["full"]


def ring(n, own=0.6, passed=0.3):
    shift = np.roll(np.eye(n), 1, axis=1)
    return sparse.csr_array(own * np.eye(n) + passed * (0.7 * shift + 0.3 * shift.T))


def smooth(n, strength=1.0):
    slopes = np.diff(np.eye(n), axis=0)
    return sparse.csr_array(np.eye(n) + strength * slopes.T @ slopes)


def field(steps=7, n=8, A=None, noise=2.0, **dynamics):
    """A graph with a correlated prior on the first slice, and no data yet."""
    g = ep.FactorGraph()
    x = g.variable("x", (steps, n))
    g.add(GMRF(x[0], smooth(n), mean=0.3))
    g.add(LinearDynamics(x, ring(n) if A is None else A, noise_precision=noise, **dynamics))
    return g, x


def counts(shape, seed=0):
    rng = np.random.default_rng(seed)
    return np.where(rng.random(shape) < 0.15, np.nan, rng.poisson(rng.lognormal(0, 1, shape)))


def fit(g, messages, **options):
    return ep.infer(g, Sliced(messages=messages, **{"tol": 1e-9} | options))


def dense(g, **options):
    return ep.infer(g, EP(backbone="dense", tol=1e-10, **options))
