"""Seeded draws from each kind of belief, saved to the file that the argument names.

The models are symmetric or singular on purpose: there, rounding decides eigenvectors and pivots.
"""

import sys

import numpy as np
import scipy.sparse as sp
from threadpoolctl import threadpool_info

import epgraph as ep
from epgraph import factors as f
from epgraph import kinetics, lgcp
from epgraph import solvers as s

SIZE = 14  # large enough for the chain's kernels to call BLAS
ANGLES = 2 * np.pi * np.arange(SIZE) / SIZE
RING = np.exp(np.cos(ANGLES[:, None] - ANGLES))  # circulant, so its eigenvalues come in pairs
CENTRED = np.eye(SIZE) - 1 / SIZE  # a projection: one eigenvalue is 0, and the rest are 1


def counted(cov, scale=1.0):
    g = ep.FactorGraph()
    x = g.variable("x", len(cov))
    g.add(f.MultivariateNormal(x, 0.0, scale * cov))
    g.add(f.Poisson(x, np.full(len(cov), 2)))
    return g


def smooth_kernel():
    """Its rank is a matter of rounding."""
    places = np.linspace(0, 1, 80)
    return counted(np.exp(-8 * (places[:, None] - places) ** 2))


def constrained():
    """The constraints fix the first entry, which is left with a variance of rounding error."""
    g = counted(RING)
    x = g["x"]
    g.add(f.MultivariateNormal(np.array([[1, 0.3, 0.7], [0, 0.3, 0.7]]) @ x[:3], 0.0, np.zeros(2)))
    return g


def intrinsic():
    g = ep.FactorGraph()
    x = g.variable("x", 400)
    steps = sp.eye_array(400) - sp.eye_array(400, k=1) - sp.eye_array(400, k=-399)
    g.add(f.GMRF(x, steps.T @ steps, rank=399))
    g.add(f.Normal(x, 1.0, sd=2.0))
    g.add(f.Normal(np.kron(np.eye(2), np.ones(200)) @ x, 0.0, sd=0.1))
    return g


def chain(first, noise):
    g = ep.FactorGraph()
    x = g.variable("x", (4, SIZE))
    g.add(f.MultivariateNormal(x[0], 0.0, first))
    g.add(f.LinearDynamics(x, 0.9, noise_cov=noise))
    g.add(f.Normal(x, 1.0, sd=1.0))
    return g


def field(learned=False):
    g, identity = ep.FactorGraph(), np.eye(SIZE)
    A = sp.csr_array(0.4 * identity + 0.2 * (np.roll(identity, 1, 0) + np.roll(identity, -1, 0)))
    x = g.variable("x", (5, SIZE))
    if learned:
        A = g.sparse_variable("A", A)
        g.add(f.SpikeAndSlab(A, 0.5, 0.2))
    g.add(f.Normal(x[0], 0.0, sd=1.0))
    g.add(f.LinearDynamics(x, A, noise_cov=0.3))
    g.add(f.Normal(x, 1.0, sd=1.0))
    return g


def other_domains():
    g = counted(RING)
    tau = g.variable("tau", domain="positive")
    g.add(f.Gamma(tau, 3.0, 2.0))
    g.add(f.Normal(g["x"], 0.5, precision=tau))
    g.add(f.Table([0.0, 1.0, 0.5], g.variable("k", domain=3)))
    g.add(f.Beta(g.variable("p", domain="unit"), 1.0, 1.0))
    return g


def conserved():
    """Three species that turn into one another, with a fixed total."""
    g = ep.FactorGraph()
    x = g.process("x", 3, 0, 2)
    rates = {"A -> B": 1, "B -> C": 1, "C -> A": 1}
    g.add(f.Reactions(x, kinetics.Network(rates, initial=dict.fromkeys("ABC", 50))))
    g.add(f.Normal(x.at(1), 50.0, sd=5.0))
    return g


def two_scales(first, second):
    g = ep.FactorGraph()
    for name, variance in ("x", first), ("y", second):
        x = g.variable(name, SIZE)
        g.add(f.MultivariateNormal(x, 0.0, variance * RING))
        g.add(f.Normal(x, 3 * np.cos(3 * ANGLES), sd=0.5))
    return g


def posteriors():
    dense, start = s.EP(backbone="dense"), {"first": 1.0, "second": 1.0}
    return {
        "dense, repeated eigenvalues": ep.infer(counted(RING), dense),
        "dense, singular": ep.infer(counted(CENTRED), dense),
        "dense, nearly singular": ep.infer(smooth_kernel(), dense),
        "dense, constrained": ep.infer(constrained(), dense),
        "sparse, wide rows": ep.infer(intrinsic(), s.EP(backbone="sparse")),
        "chain, repeated eigenvalues": ep.infer(chain(RING, RING), s.EP(backbone="chain")),
        "chain, singular": ep.infer(chain(CENTRED, CENTRED), s.EP(backbone="chain")),
        **{
            f"sliced, {messages}": ep.infer(field(), s.EP(messages=messages))
            for messages in ("diag", "tree", "chordal", "full")
        },
        "learned dynamics": ep.infer(field(learned=True)),
        "other domains": ep.infer(other_domains()),
        "mean field": ep.infer(counted(RING), s.Variational(mean_field=True)),
        "nested Laplace": ep.infer(counted(RING), s.LaplaceApproximation("simplified")),
        "mixture": ep.learn(two_scales, start, list(start), integrate=True).posterior,
        "diffusion": ep.infer(conserved()),
    }


def simulations():
    mesh = lgcp.Mesh((0, 0, 1, 1), nodes=60)
    events = lgcp.simulate(mesh, 5 + mesh.sample_matern(1.0, 0.3, seed=0), seed=0)
    g = lgcp.spatial(events, mesh, 5.0, 1.0, 0.3)
    network = kinetics.Network({"-> X": 5, "X ->": 0.1}, initial={"X": 10})
    return {
        "events": events,
        "posterior events": lgcp.Intensity(g, ep.infer(g)).simulate(seed=0),
        "jump process": network.simulate([1.0, 5.0], runs=5, seed=0),
    }


if __name__ == "__main__":
    draws = {
        name: np.hstack([values.reshape(6, -1) for values in post.sample(6, seed=0).values()])
        for name, post in posteriors().items()
    }
    kernels = {pool.get("architecture", "") for pool in threadpool_info()} - {""}
    np.savez(sys.argv[1], kernels=sorted(kernels), **draws, **simulations())
